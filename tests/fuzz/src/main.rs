//! The entry for libFuzzer. `GFS_FUZZ_TARGET` names the parser, and its samples are saved in the folder
//! that `GFS_FUZZ_CORPUS` names.
#![no_main]
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::path::PathBuf;
use std::sync::LazyLock;

use gfs_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("GFS_FUZZ_TARGET").unwrap_or_default();
    let names = TARGETS.each_ref().map(|it| it.name);
    let found = TARGETS.iter().find(|it| it.name == name);
    found.unwrap_or_else(|| panic!("set GFS_FUZZ_TARGET to one of {names:?}"))
});

fn save_samples() {
    let Some(corpus) = std::env::var_os("GFS_FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (number, sample) in (TARGET.samples)().iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{number}")), sample)
            .expect("the corpus is a folder");
    }
}

libfuzzer_sys::fuzz_target!(init: save_samples(), |input: &[u8]| {
    (TARGET.feed)(input);
});
