//! Tests that hold this crate's source to the map in docs/architecture.md.
#![allow(clippy::disallowed_methods)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A module may use only those before it.
const ORDER: [&str; 21] = [
    "config",
    "visitor",
    "table",
    "packed",
    "state",
    "log",
    "jobs",
    "tokens",
    "page_logins",
    "fleet",
    "office",
    "chunks",
    "view",
    "repair",
    "names",
    "admin",
    "leader",
    "member",
    "rpc",
    "console",
    "master",
];
/// The files that the methods of one type may lie in.
const FILES_MAX: usize = 6;

/// Each file of a module that is not a test's, with its text.
fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    let own = path.with_extension("rs");
    let mut found = Vec::from_iter(fs::read_to_string(&own).map(|text| (own, text)));
    if path.is_dir() {
        let children =
            fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path().with_extension(""));
        let children: BTreeSet<_> = children.filter(|it| !it.ends_with("tests")).collect();
        found.extend(children.iter().flat_map(|child| sources(child)));
    }
    found
}

fn module(name: &str) -> Vec<(PathBuf, String)> {
    let found = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name));
    assert!(!found.is_empty(), "there is no module {name}");
    found
}

fn first_word(text: &str) -> &str {
    text.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
}

#[test]
fn dependencies_run_one_way() {
    let declared = include_str!("lib.rs")
        .lines()
        .filter_map(|line| line.split_once("mod ")?.1.strip_suffix(';'));
    assert_eq!(Vec::from_iter(declared.filter(|it| !ORDER.contains(it))), ["layering"]);
    for (place, name) in ORDER.iter().enumerate() {
        for (file, text) in module(name) {
            for used in text.split("crate::").skip(1).map(first_word) {
                assert!(!ORDER[place + 1..].contains(&used), "{} uses {used}", file.display());
            }
        }
    }
}

#[test]
fn the_methods_of_a_type_lie_in_few_files() {
    for name in ORDER.iter().filter(|name| **name != "state") {
        let mut files = BTreeMap::<String, BTreeSet<PathBuf>>::new();
        for (file, text) in module(name) {
            for line in
                text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "))
            {
                let kind = first_word(line.split_once(' ').unwrap().1);
                files.entry(kind.into()).or_default().insert(file.clone());
            }
        }
        for (kind, files) in files {
            assert!(files.len() <= FILES_MAX, "{kind} has methods in {files:#?}");
        }
    }
}
