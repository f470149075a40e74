//! The handles work from real threads and other executors, over real sockets and disks.

use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::mpsc;
use std::thread;

use futures::channel::oneshot;
use gfs_chunkserver::Chunkserver;
use gfs_client::{Client, Config, OpenOptions, blocking, records};
use gfs_control::Master;
use gfs_tests::sim::{eventually, pattern};

use crate::{KIB, MIB, get, open};

/// Runs `script` against a master and three chunkservers in this process.
fn with_cluster(script: impl FnOnce(Config)) {
    let folder = tempfile::tempdir().unwrap();
    let ((ready, config), (stop, stopped)) = (mpsc::channel(), oneshot::channel::<()>());
    thread::scope(|scope| {
        scope.spawn(|| {
            let serve = async {
                let ready = ready;
                ready.send(start_servers(folder.path()).await).unwrap();
                let _ = stopped.await;
            };
            gfs_host::real::run(serve).unwrap();
        });
        let _stop = stop;
        script(config.recv().unwrap());
    });
}

async fn start_servers(folder: &Path) -> Config {
    let (any_port, log) = ("127.0.0.1:0".to_owned(), folder.join("master"));
    let id = gfs_control::format(&log, 4 * MIB as u64).await.unwrap();
    let master = Master::start(gfs_control::Config::new(log, any_port.clone())).await.unwrap();
    let config = Config::new([master.address()]);
    gfs_host::spawn(async { panic!("the master stopped: {}", master.run().await) });
    for index in 0..3 {
        let disk = folder.join(format!("disk{index}"));
        gfs_store::format(&disk, id).await.unwrap();
        let mut settings =
            gfs_chunkserver::Config::new(any_port.clone(), config.masters.clone(), vec![disk]);
        (settings.shards, settings.store.journal_bytes) = (Some(1), 4 * MIB as u64);
        let server = Chunkserver::start(settings).await.unwrap();
        gfs_host::spawn(async { panic!("a chunkserver stopped: {}", server.run().await) });
    }
    let client = Client::connect_on_host(config.clone()).await.unwrap();
    eventually("three servers are up", async || {
        let status = client.status().await.unwrap();
        (status.writable && status.servers.len() == 3).then_some(())
    })
    .await;
    config
}

#[test]
fn a_blocking_file_behaves_like_a_cursor() {
    with_cluster(|config| {
        let client = blocking::Client::connect(config).unwrap();
        let (mut file, mut model) = (client.create("/f").unwrap(), io::Cursor::new(Vec::new()));
        let mut dice = fastrand::Rng::with_seed(1);
        for step in 0..300 {
            let longest = (2 * MIB) >> dice.usize(..16);
            let length = dice.usize(1..=longest);
            let (mut got, mut expected) = (Vec::new(), Vec::new());
            match dice.u8(..6) {
                0 => {
                    let (far, near) = (dice.u64(..9 << 20), dice.i64(-5000..100));
                    let ways = [SeekFrom::Start(far), SeekFrom::Current(near), SeekFrom::End(near)];
                    let to = dice.choice(ways).unwrap();
                    assert_eq!(file.seek(to).ok(), model.seek(to).ok());
                }
                1 | 2 => {
                    (&mut file).take(length as u64).read_to_end(&mut got).unwrap();
                    (&mut model).take(length as u64).read_to_end(&mut expected).unwrap();
                }
                3 => {
                    file.read_until(b'\n', &mut got).unwrap();
                    model.read_until(b'\n', &mut expected).unwrap();
                }
                _ => {
                    file.write_all(&pattern(step, length)).unwrap();
                    model.write_all(&pattern(step, length)).unwrap();
                }
            }
            assert!(got == expected, "step {step}");
        }
        file.close().unwrap();
        let mut whole = Vec::new();
        client.open("/f").unwrap().read_to_end(&mut whole).unwrap();
        assert!(whole == model.into_inner());
    });
}

#[test]
fn threads_share_one_open_file() {
    with_cluster(|config| {
        let client = blocking::Client::connect(config).unwrap();
        let file = client.open_with("/log", OpenOptions::new().create(true)).unwrap();
        thread::scope(|scope| {
            for producer in 0..4 {
                let mut writer = records::Writer::new(file.as_async().clone(), producer, 0);
                scope.spawn(move || {
                    for number in 0..500 {
                        writer.blocking_start_append(&pattern(number, 5 * KIB)).unwrap();
                    }
                    writer.blocking_close().unwrap();
                });
            }
        });
        let (mut reader, mut next) = (records::Reader::new(file.as_async().clone(), 0), [0; 4]);
        while let Some(record) = reader.blocking_next().unwrap() {
            assert!(record.data == pattern(next[record.producer as usize], 5 * KIB));
            next[record.producer as usize] += 1;
        }
        assert_eq!((next, reader.duplicates()), ([500; 4], 0));
    });
}

#[test]
fn async_and_blocking_calls_work_inside_tokio_tasks() {
    with_cluster(|config| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let task = runtime.spawn(async move {
            // So little memory that most writes wait, more often than tokio lets a task in one turn.
            let client = Client::connect(config.with_memory_bytes(64 << 10)).await.unwrap();
            let (data, mut file) =
                (pattern(1, 3 * MIB), blocking::File::from(open(&client, "/f").await));
            data.chunks(8 * KIB).for_each(|part| file.write_all(part).unwrap());
            file.close().unwrap();
            assert_eq!(open(&client, "/f").await.append(b"!").await, Ok(data.len() as u64));
            assert!(get(&client, "/f").await == [&data[..], b"!"].concat());
        });
        runtime.block_on(task).unwrap();
    });
}
