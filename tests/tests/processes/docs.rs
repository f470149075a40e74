//! What the docs point at must exist.

use std::path::{Path, PathBuf};

use gfs_tests::cluster::read_tree;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn text(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

#[test]
fn the_table_of_the_paper_names_real_files_and_tests() {
    let trees = ["control", "engine", "perf", "tests/tests"].map(|it| read_tree(&root().join(it)));
    let source = String::from_utf8_lossy(
        &trees.into_iter().flat_map(|it| it.into_values().flatten()).collect::<Vec<_>>().concat(),
    )
    .into_owned();
    let page = text(&root().join("docs/paper.md"));
    let table = page
        .lines()
        .take_while(|line| !line.starts_with("##"))
        .filter(|line| line.starts_with('|'));
    let names: Vec<&str> = table.flat_map(|row| row.split('`').skip(1).step_by(2)).collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(root().join(name).is_file() || source.contains(&format!("fn {name}()")), "{name}");
    }
}

/// As a page's headings are named in links.
fn anchors(page: &str) -> Vec<String> {
    let headings = page.lines().filter_map(|line| line.strip_prefix('#'));
    let words =
        headings.map(|it| it.trim_start_matches('#').trim().to_lowercase().replace(' ', "-"));
    words
        .map(|it| it.chars().filter(|it| it.is_alphanumeric() || "-_".contains(*it)).collect())
        .collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let docs = read_tree(&root().join("docs")).into_keys().map(|it| root().join("docs").join(it));
    let pages = docs.chain(["README.md", "BENCHMARKS.md"].map(|it| root().join(it)));
    let mut links = 0;
    for page in pages.filter(|it| it.extension().is_some_and(|it| it == "md")) {
        for link in text(&page).split("](").skip(1).filter_map(|it| it.split(')').next()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_there = target.exists()
                && (anchor.is_empty() || anchors(&text(&target)).iter().any(|it| it == anchor));
            assert!(is_there, "{}: {link}", page.display());
            links += 1;
        }
    }
    assert!(links > 50);
}
