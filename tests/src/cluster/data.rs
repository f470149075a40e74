//! Making, comparing and damaging bytes.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// A generator for a test's choices. `GFS_TEST_SEED` is added to `seed`, to try others.
pub fn seeded(seed: u64) -> StdRng {
    let extra = std::env::var("GFS_TEST_SEED").map_or(0, |text| text.parse().expect("a number"));
    StdRng::seed_from_u64(seed.wrapping_add(extra))
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same(actual: &[u8], expected: &[u8], what: &str) {
    if actual != expected {
        let first = actual.iter().zip(expected).position(|(left, right)| left != right);
        panic!(
            "{what}: {} bytes, expected {}; first difference: {first:?}",
            actual.len(),
            expected.len()
        );
    }
}

pub fn flip_byte(path: &Path, offset: u64) {
    let file = fs::OpenOptions::new().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
    file.sync_all().unwrap();
}

/// All that is below `top`: each file with its bytes, and each folder with `None`.
pub fn read_tree(top: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let (mut tree, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let bytes = (!path.is_dir()).then(|| fs::read(&path).unwrap());
            folders.extend(bytes.is_none().then(|| path.clone()));
            tree.insert(path.strip_prefix(top).unwrap().to_owned(), bytes);
        }
    }
    tree
}
