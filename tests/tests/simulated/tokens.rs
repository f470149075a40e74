//! Tokens grow old and lose their masters, and clients carry on.

use std::time::Duration;

use gfs_control::Timers;
use gfs_tests::sim::{Inspector, Layout, events, pattern};

use crate::rig::*;

#[test]
fn a_writer_and_a_reader_outlast_their_tokens_and_no_version_changes() {
    let timers = Timers { token_lifetime: Duration::from_secs(1), ..Layout::default().timers };
    scenario(Layout { timers, ..Layout::default() }, async |_, client| {
        let old = put(client, "/old", 3 * CHUNK).await;
        let (reader, log) =
            (client.open("/old").await.unwrap(), client.create("/log").await.unwrap());
        let mut expected = pattern(0, SMALL);
        log.append(&expected).await.unwrap();
        let version = first_chunk(client, "/log").await.chunk.version;
        for number in 1..=12 {
            gfs_host::sleep(Duration::from_millis(400)).await;
            let record = pattern(number, if number % 3 == 0 { 40 * KIB } else { 100 });
            assert_eq!(log.append(&record).await.unwrap(), expected.len() as u64);
            expected.extend(record);
        }
        let while_writing = events::count("token_expired");
        assert!(while_writing >= 2);
        assert_eq!(first_chunk(client, "/log").await.chunk.version, version);
        assert!(reader.read_bytes_at(0, old.len()).await.unwrap().concat() == old);
        assert!(events::count("token_expired") > while_writing);
        assert_holds(client, "/log", &expected).await;
    });
}

#[test]
fn a_reader_needs_no_master_until_its_token_expires_whatever_the_wall_clocks_say() {
    scenario(Layout::default(), async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        let reader =
            impatient_client(cluster, Duration::from_secs(5)).await.open("/f").await.unwrap();
        cluster.master.process().unwrap().pause();
        for (days, node) in (-400..).step_by(400).zip(cluster.nodes()) {
            node.machine.shift_wall_clock(days * 86_400);
        }
        idle(300).await;
        assert!(
            reader.read_bytes_at(CHUNK as u64 - 9, 9).await.unwrap().concat() == bytes[CHUNK - 9..]
        );
        idle(301).await;
        assert!(reader.read_bytes_at(1, 9).await.unwrap_err().to_string().contains("expired"));
    });
}

#[test]
fn a_token_opens_only_the_part_of_a_shared_chunk_that_its_file_has() {
    play(0, &Layout::default(), async |_, client| {
        let bytes = put(client, "/whole", CHUNK).await;
        client.snapshot("/whole", "/cut").await.unwrap();
        client.open("/cut").await.unwrap().set_len(10).await.unwrap();
        let (mut location, inspector) = (first_chunk(client, "/cut").await, Inspector::default());
        assert_eq!(inspector.read(&location, &location.replicas[0]).await.unwrap(), bytes[..10]);
        location.length += 1;
        let refusal = inspector.read(&location, &location.replicas[0]).await.unwrap_err();
        assert_eq!(refusal.code, gfs_schema::ErrorCode::LayoutChanged);
    });
}
