//! A change of `gfs put`'s source at an exact point, which a test of the whole command cannot time.

#![expect(clippy::disallowed_types, reason = "the source is a local file")]

#[path = "../src/transfer/unchanged.rs"]
mod unchanged;

use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use unchanged::Unchanged;

/// Reads `old old`, with a write after the first three bytes.
fn read_around(write: &[u8], offset: u64) -> io::Result<Vec<u8>> {
    let file = tempfile::tempfile()?;
    file.write_all_at(b"old old", 0)?;
    file.set_modified(SystemTime::UNIX_EPOCH)?;
    let mut source = Unchanged::new(file.try_clone()?, file.metadata()?);
    let mut bytes = vec![0; 3];
    source.read_exact(&mut bytes)?;
    file.write_all_at(write, offset)?;
    source.read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[test]
fn the_source_may_grow() {
    assert_eq!(read_around(b" new", 7).unwrap(), b"old old new");
}

#[test]
fn a_rewrite_fails_whatever_its_size() {
    for rewrite in [&b"new new"[..], b"new new new"] {
        let error = read_around(rewrite, 0).unwrap_err();
        assert!(error.to_string().contains("changed while"), "{error}");
    }
}
