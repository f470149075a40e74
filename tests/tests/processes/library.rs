//! The client library, from plain threads and from tokio.

use std::io::{BufRead, Read, Seek, SeekFrom, Write};

use gfs_client::records::{Reader, Writer};
use gfs_client::{Client, ErrorKind, OpenOptions};
use gfs_tests::cluster::{assert_same, random_bytes};

use crate::{KIB, setup};

#[test]
fn threads_share_a_blocking_client_and_use_the_io_traits() {
    let cluster = setup().chunk_bytes(64 * KIB).start();
    let client = cluster.client();
    let log = client.create("/log").unwrap();
    let work = |thread: u64| {
        let mut bytes = random_bytes(thread, 200 * KIB);
        let mut file = client.create(format!("/{thread}")).unwrap();
        std::io::copy(&mut &bytes[..], &mut file).unwrap();
        file.seek(SeekFrom::End(-2)).unwrap();
        file.write_all(b"last").unwrap();
        bytes.splice(200 * KIB - 2.., *b"last");
        let mut read = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut read)).unwrap();
        assert_same(&read, &bytes, "a thread's file");
        file.close().unwrap();
        (log.append(format!("{thread}\n").as_bytes()).unwrap(), thread.to_string())
    };
    let mut appended = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..8).map(|thread| scope.spawn(move || work(thread))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
    });
    appended.sort();
    let lines = client.open("/log").unwrap().lines().map(Result::unwrap);
    assert_eq!((0..).step_by(2).zip(lines).collect::<Vec<_>>(), appended);
}

async fn produce(client: Client, producer: u64) {
    let file = client.open("/queue").await.unwrap();
    // The second run sends half of the first again, as after a crash.
    for run in [0..60, 30..100] {
        let mut writer = Writer::new(file.clone(), producer, run.start);
        for sequence in run {
            writer.start_append(&random_bytes(sequence, 1000)).await.unwrap();
        }
        writer.flush().await.unwrap();
    }
}

#[test]
fn tokio_tasks_produce_records_while_another_follows_them() {
    let cluster = setup().chunk_bytes(64 * KIB).start();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    runtime.block_on(async {
        let client = Client::connect(cluster.config()).await.unwrap();
        let queue = client.open_with("/queue", OpenOptions::new().create_new(true)).await.unwrap();
        let consumer = tokio::spawn(async move {
            let (mut reader, mut next) = (Reader::new(queue, 0), [0; 4]);
            while next != [100; 4] {
                let record = reader.follow().await.unwrap();
                let expected = &mut next[record.producer as usize - 1];
                assert_eq!(record.sequence, *expected);
                assert_same(&record.data, &random_bytes(*expected, 1000), "a record");
                *expected += 1;
            }
            reader.duplicates()
        });
        let producers: Vec<_> =
            (1..=4).map(|producer| tokio::spawn(produce(client.clone(), producer))).collect();
        futures::future::try_join_all(producers).await.unwrap();
        assert_eq!(consumer.await.unwrap(), 4 * 30);
    });
}

#[test]
fn the_blocking_client_works_inside_a_tokio_task() {
    let cluster = setup().start();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        let client = cluster.client();
        assert_eq!(client.open("/log").unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(client.create("/log").unwrap().append(b"record").unwrap(), 0);
        assert_eq!(client.as_async().stat("/log").await.unwrap().size, 6);
    });
}

#[test]
fn reads_in_a_row_never_join_the_old_file_to_the_new_one() {
    // More chunks than one look-up gives, so that the reader must ask the master again.
    let cluster = setup().chunkservers(1).chunk_bytes(4 * KIB).start();
    let (client, old) = (cluster.client(), cluster.put_random("/file", 400 * KIB));
    let mut readers = [(); 2].map(|()| client.open("/file").unwrap());
    readers.iter_mut().for_each(|reader| reader.read_exact(&mut [0]).unwrap());
    let (new, mut writer) = (random_bytes(1, old.len()), client.create("/file").unwrap());
    writer.write_all(&new).unwrap();
    writer.close().unwrap();
    let [mut copied, mut whole] = readers;
    let mut read = Vec::new();
    for failure in [std::io::copy(&mut copied, &mut read).err(), whole.read_to_end(&mut read).err()]
    {
        assert_eq!(
            failure.unwrap().downcast::<gfs_client::Error>().unwrap().kind(),
            ErrorKind::Changed
        );
    }
    read.clear();
    copied.rewind().and_then(|()| copied.read_to_end(&mut read)).unwrap();
    assert_same(&read, &new, "after a seek");
}
