//! A reader that goes from end to end notices what others do to the file meanwhile.

use gfs_client::records::{Reader, Writer};
use gfs_client::{ErrorKind, File, Followed, Follower, Result};
use gfs_tests::sim::pattern;

use crate::{KIB, MIB, open, put, simulate};

/// Scans the file, and has `disturb` change it after the first part.
async fn scan(file: &File, disturb: impl Future<Output = ()>) -> Result<Vec<u8>> {
    let mut scan = file.scan(0..u64::MAX).await?;
    let mut bytes = scan.next_part().await?.unwrap().to_vec();
    disturb.await;
    while let Some(part) = scan.next_part().await? {
        bytes.extend(part);
    }
    Ok(bytes)
}

#[test]
fn a_scan_gives_one_state_of_the_file_or_an_error() {
    simulate(1, 256 * KIB, async |scene| {
        let (client, data) = (&scene.client, pattern(1, 2 * MIB + 5));
        for case in ["append", "cut", "rewrite", "overwrite", "overwrite and close"] {
            put(client, "/f", &data).await;
            let (file, other) = (open(client, "/f").await, open(client, "/f").await);
            let disturb = async {
                match case {
                    "append" => drop(other.append(b"more").await.unwrap()),
                    "cut" => other.set_len(MIB as u64).await.unwrap(),
                    "rewrite" => put(client, "/f", &pattern(2, data.len())).await,
                    _ => other.write_at(0, &pattern(2, data.len())).await.unwrap(),
                }
                match case {
                    "overwrite and close" => other.clone().close().await.unwrap(),
                    _ => other.flush().await.unwrap(),
                }
            };
            let got = scan(&file, disturb).await.map(|got| got == data).map_err(|it| it.kind());
            assert_eq!(
                got,
                if case == "append" { Ok(true) } else { Err(ErrorKind::Changed) },
                "{case}"
            );
        }
    });
}

/// All that the follower finds now, with each cut as its offset in brackets.
async fn catch_up(follower: &mut Follower) -> String {
    follower.wait().await.unwrap();
    let mut text = String::new();
    while let Some(found) = follower.next().await.unwrap() {
        text += &match found {
            Followed::Bytes(parts) => String::from_utf8(parts.concat()).unwrap(),
            Followed::CutTo(size) => format!("[{size}]"),
        };
    }
    text
}

#[test]
fn a_follower_notices_a_cut_although_the_file_has_grown_again() {
    simulate(2, MIB, async |scene| {
        scene.client.put("/log", b"old").await.unwrap();
        let writer = open(&scene.client, "/log").await;
        let mut follower = open(&scene.client, "/log").await.follow(0).await.unwrap();
        assert_eq!(catch_up(&mut follower).await, "old");
        writer.set_len(0).await.unwrap();
        writer.write_at(0, b"tiny").await.unwrap();
        writer.flush().await.unwrap();
        assert_eq!(catch_up(&mut follower).await, "[0]tiny");
        for (cut, record, expected) in [
            (None, "+one", "+one"),
            (Some(5), "second", "[5]second"),
            (Some(0), "the very last", "[0]the very last"),
        ] {
            if let Some(size) = cut {
                writer.set_len(size).await.unwrap();
            }
            writer.append(record.as_bytes()).await.unwrap();
            assert_eq!(catch_up(&mut follower).await, expected);
        }
    });
}

#[test]
fn a_follower_takes_no_copy_on_write_for_a_cut() {
    simulate(4, MIB, async |scene| {
        let writer = open(&scene.client, "/log").await;
        writer.append(b"old").await.unwrap();
        let mut follower = open(&scene.client, "/log").await.follow(3).await.unwrap();
        scene.client.snapshot("/log", "/copy").await.unwrap();
        let shared = scene.client.locate("/log").await.unwrap()[0].chunk.handle;
        writer.write_at(2, b"dnew").await.unwrap();
        writer.flush().await.unwrap();
        assert_ne!(scene.client.locate("/log").await.unwrap()[0].chunk.handle, shared);
        assert_eq!(catch_up(&mut follower).await, "new");
    });
}

#[test]
fn a_record_reader_fails_after_a_cut_although_the_file_has_grown_again() {
    simulate(3, MIB, async |scene| {
        let file = open(&scene.client, "/log").await;
        let mut writer = Writer::new(file.clone(), 1, 0);
        let mut reader = Reader::new(open(&scene.client, "/log").await, 0);
        writer.append(b"first").await.unwrap();
        assert_eq!(reader.follow().await.unwrap().data, "first");
        file.set_len(0).await.unwrap();
        for data in [b"other", b"later"] {
            writer.append(data).await.unwrap();
        }
        for _ in 0..2 {
            assert_eq!(reader.follow().await.unwrap_err().kind(), ErrorKind::Changed);
        }
    });
}
