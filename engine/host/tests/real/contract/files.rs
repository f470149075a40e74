//! Files and folders.

use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;

use futures::future::{join_all, try_join_all};
use futures::poll;
use gfs_host::fs::{self, File, OpenMode};
use gfs_host::{ALIGNMENT, buffer_bytes_in_use, is_aligned};

use crate::child::{isolated, open_descriptors};
use crate::{on_host, pattern, scratch, until};

async fn create(folder: &Path, direct: bool) -> Rc<dyn File> {
    fs::open(&folder.join("file"), OpenMode { create: true, direct }).await.unwrap()
}

#[test]
fn a_direct_write_of_thousands_of_parts_reads_back() {
    on_host(async {
        let folder = scratch();
        let file = create(folder.path(), true).await;
        let parts: Vec<_> = (0..2500).map(|i| pattern(i, i % 3 * ALIGNMENT)).collect();
        let expected = [vec![0; ALIGNMENT], parts.concat()].concat();
        file.write_at(ALIGNMENT as u64, parts).await.unwrap();
        file.sync().await.unwrap();

        let read = file.read_at(0, expected.len()).await.unwrap();
        assert!(is_aligned(&read) && *read == *expected);
        assert!(std::fs::read(folder.path().join("file")).unwrap() == expected);
    });
}

#[test]
fn a_durable_write_lands_where_a_plain_one_would() {
    on_host(async {
        for direct in [true, false] {
            let folder = scratch();
            let file = create(folder.path(), direct).await;
            file.write_durably(0, vec![pattern(1, 8192)]).await.unwrap();
            file.write_durably(4096, vec![pattern(2, 4096), pattern(3, 4096)]).await.unwrap();
            let expected = [1, 2, 3].map(|seed| pattern(seed, 4096)).concat();
            assert!(std::fs::read(folder.path().join("file")).unwrap() == expected);
        }
    });
}

#[test]
fn a_read_is_short_only_at_the_end_of_the_file() {
    on_host(async {
        for direct in [true, false] {
            let folder = scratch();
            let file = create(folder.path(), direct).await;
            file.write_at(0, vec![pattern(1, 16384)]).await.unwrap();
            for length in [8192, 4097, 511, 0] {
                file.set_length(length as u64).await.unwrap();
                assert_eq!(file.length().await.unwrap(), length as u64);
                assert_eq!(file.read_at(0, 16384).await.unwrap().freeze(), pattern(1, length));
                assert!(file.read_at(8192, 4096).await.unwrap().is_empty());
            }
        }
    });
}

#[test]
fn bad_offsets_and_misaligned_direct_io_are_refused() {
    on_host(async {
        let folder = scratch();
        let file = create(folder.path(), true).await;
        let errors = [
            file.write_at(512, vec![pattern(0, 4096)]).await.unwrap_err(),
            file.write_at(0, vec![pattern(0, 512)]).await.unwrap_err(),
            file.write_at(0, vec![pattern(0, 8192).slice(512..4608)]).await.unwrap_err(),
            file.read_at(0, 512).await.unwrap_err(),
            // To io_uring this offset would mean the current position.
            create(folder.path(), false).await.read_at(u64::MAX, 1).await.unwrap_err(),
        ];
        assert!(errors.iter().all(|error| error.kind() == ErrorKind::InvalidInput), "{errors:?}");
        assert_eq!(file.length().await.unwrap(), 0);
    });
}

#[test]
fn more_operations_at_once_than_a_ring_holds_all_complete() {
    on_host(async {
        for direct in [true, false] {
            let folder = scratch();
            let file = create(folder.path(), direct).await;
            let offset = |i| (i * ALIGNMENT) as u64;
            let writes = (0..3000).map(|i| file.write_at(offset(i), vec![pattern(i, ALIGNMENT)]));
            try_join_all(writes).await.unwrap();
            let reads = join_all((0..3000).map(|i| file.read_at(offset(i), ALIGNMENT))).await;
            for (i, read) in reads.into_iter().enumerate() {
                assert_eq!(read.unwrap().freeze(), pattern(i, ALIGNMENT));
            }
        }
    });
}

#[test]
fn a_write_that_the_kernel_cuts_short_fails() {
    isolated("trap '' XFSZ; ulimit -f 64", || {
        on_host(async {
            for direct in [true, false] {
                let folder = scratch();
                let file = create(folder.path(), direct).await;
                let error = file.write_at(0, vec![pattern(0, 1 << 20)]).await.unwrap_err();
                assert_eq!(error.kind(), ErrorKind::FileTooLarge);
                assert!(file.length().await.unwrap() > 0);
            }
        });
    });
}

#[test]
fn abandoned_operations_give_back_their_buffers_and_descriptors() {
    isolated("", || {
        on_host(async {
            let (folder, idle) = (scratch(), open_descriptors());
            for round in 0..20 {
                let file = create(folder.path(), true).await;
                for i in 0..100 {
                    let _ = poll!(file.write_at(i << 14, vec![pattern(round, 16384)]));
                    let _ = poll!(file.read_at(i << 14, 16384));
                }
            }
            until(|| buffer_bytes_in_use() == 0 && open_descriptors() == idle).await;
        });
    });
}

#[test]
fn allocating_grows_a_file_with_zeros_and_never_shrinks_it() {
    on_host(async {
        let folder = scratch();
        let file = create(folder.path(), false).await;
        file.write_at(0, vec![pattern(3, 100)]).await.unwrap();
        for length in [5000, 10, 0] {
            file.allocate(length).await.unwrap();
        }
        let reopened = create(folder.path(), false).await;
        let expected = [&pattern(3, 100)[..], &[0; 4900]].concat();
        assert_eq!(*reopened.read_at(0, 9000).await.unwrap(), *expected);
    });
}

#[test]
fn names_are_made_listed_moved_and_removed() {
    on_host(async {
        let root = scratch();
        let folder = root.path().join("a/b");
        fs::create_dir(&folder.join("inner")).await.unwrap();
        create(&folder, false).await;
        fs::rename(&folder.join("file"), &folder.join("moved")).await.unwrap();
        fs::sync_dir(&folder).await.unwrap();
        assert_eq!(fs::list(&folder).await.unwrap(), ["inner", "moved"]);
        let absent = fs::open(&folder.join("file"), OpenMode::default()).await;
        assert_eq!(absent.err().map(|error| error.kind()), Some(ErrorKind::NotFound));

        assert_eq!(fs::remove(&folder).await.unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
        fs::remove(&folder.join("inner")).await.unwrap();
        fs::remove(&folder.join("moved")).await.unwrap();
        assert!(fs::list(&folder).await.unwrap().is_empty());
        let space = fs::space(&folder).await.unwrap();
        assert!(0 < space.available_bytes && space.available_bytes <= space.capacity_bytes);
    });
}

#[test]
fn a_folder_has_one_lock_at_a_time() {
    on_host(async {
        let folder = scratch();
        let lock = fs::lock(folder.path()).await.unwrap();
        assert_eq!(fs::lock(folder.path()).await.unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(lock);
        fs::lock(folder.path()).await.unwrap();
    });
}

#[test]
fn a_mapping_holds_the_whole_file_and_outlives_it() {
    on_host(async {
        for length in [0, 1, 9 << 20] {
            let folder = scratch();
            let file = create(folder.path(), false).await;
            file.write_at(0, vec![pattern(1, length)]).await.unwrap();
            let mapped = file.map().await.unwrap();
            drop((file, folder));
            assert!(mapped == pattern(1, length));
        }
    });
}
