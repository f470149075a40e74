//! Searches at the master.

use futures::future::join_all;
use gfs_client::{Bytes, Client, ErrorKind, RemoveOptions};
use gfs_tests::sim::Layout;

use crate::rig::*;

/// The matches, and the number of calls that they took.
async fn search(client: &Client, glob: &str, limit: u32) -> (Vec<String>, usize) {
    let (mut found, mut calls, mut next) = (Vec::new(), 0, Some(Bytes::new()));
    while let Some(after) = next {
        let page = client.find_page(glob, after, limit).await.unwrap();
        found.extend(page.entries.iter().map(|it| String::from_utf8_lossy(&it.name).into_owned()));
        (calls, next) = (calls + 1, page.next);
    }
    (found, calls)
}

#[test]
fn globs_match_the_same_paths_whatever_the_size_of_a_page() {
    play(0, &Layout::default(), async |_, client| {
        client.create_dir_all("/a/b/c").await.unwrap();
        for path in ["/a.log", "/a/b/c/x.log", "/a/b/y.txt", "/a/bb", "/a/x.log", "/b*"] {
            client.put(path, b"").await.unwrap();
        }
        let cases = [
            ("/", "/"),
            ("/*", "/a /a.log /b*"),
            ("/**/*.log", "/a/b/c/x.log /a/x.log /a.log"),
            ("/a/**", "/a/b /a/b/c /a/b/c/x.log /a/b/y.txt /a/bb /a/x.log"),
            ("/a/b*", "/a/b /a/bb"),
            ("/a/b", "/a/b"),
            ("/?/[a-c]/*.{txt,log}", "/a/b/y.txt"),
            ("/{a/b/c,a}/x.log", "/a/b/c/x.log /a/x.log"),
            ("/b\\*", "/b*"),
            ("/a.log/*", ""),
            ("/none/*", ""),
        ];
        for (glob, expected) in cases {
            for limit in [1, 2, 1000] {
                assert_eq!(search(client, glob, limit).await.0.join(" "), expected, "{glob}");
            }
        }
        for glob in ["", "*.log", "/[a", "/{a", &"/a".repeat(600)] {
            assert_eq!(client.find(glob).await.unwrap_err().kind(), ErrorKind::InvalidInput);
        }

        let next = client.find_page("/**", "", 3).await.unwrap().next.unwrap();
        client.remove_with("/a/b", RemoveOptions::new().recursive(true)).await.unwrap();
        assert_eq!(client.find_page("/**", next, 1).await.unwrap().entries[0].name, "/a/bb");
    });
}

#[test]
fn one_call_does_bounded_work_and_a_literal_prefix_spares_the_rest() {
    play(0, &Layout::default(), async |_, client| {
        client.create_dir("/d").await.unwrap();
        for first in (0..5000).step_by(200) {
            let store = async |number| client.put(format!("/d/{number:04}"), b"").await.unwrap();
            join_all((first..first + 200).map(store)).await;
        }
        assert_eq!(search(client, "/d/*4999", 1000).await, (vec!["/d/4999".into()], 2));
        assert_eq!(search(client, "/d/4999*", 1000).await, (vec!["/d/4999".into()], 1));
        assert_eq!(search(client, "/*", 1000).await, (vec!["/d".into()], 1));
    });
}
