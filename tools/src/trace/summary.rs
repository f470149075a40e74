//! The breakdowns of §6.3: operations and bytes by size, and the master's requests by kind.

use std::collections::BTreeMap;

use anyhow::Result;
use gfs_wire::requests::Line;
use serde_json::{Value, json};

use crate::output::Output;
use crate::units::show_size;

const KINDS: [&str; 3] = ["read", "write", "append"];
/// The paper's classes, each with the first size that is beyond it.
const SIZES: [(&str, u64); 9] = [
    ("0", 1),
    ("1B..1K", 1 << 10),
    ("1K..8K", 8 << 10),
    ("8K..64K", 64 << 10),
    ("64K..128K", 128 << 10),
    ("128K..256K", 256 << 10),
    ("256K..512K", 512 << 10),
    ("512K..1M", 1 << 20),
    ("1M..inf", u64::MAX),
];
/// What a chunkserver is asked, besides [`KINDS`]. Those of a master are all the rest.
const OTHERS_AT_CHUNKSERVERS: [&str; 20] = [
    "length",
    "reserve",
    "push",
    "recall",
    "apply",
    "fetch",
    "discard",
    "confirm",
    "stage",
    "lastWrite",
    "describe",
    "createReplica",
    "fence",
    "adopt",
    "grant",
    "seal",
    "surrender",
    "verify",
    "addDisk",
    "requests",
];

type Table = [[u64; SIZES.len()]; KINDS.len()];

#[derive(Default)]
pub struct Summary {
    operations: Table,
    bytes: Table,
    at_master: BTreeMap<String, u64>,
}

fn total(counts: &[u64]) -> u64 {
    counts.iter().fold(0, |sum, count| sum.saturating_add(*count))
}

fn percent(part: u64, whole: u64) -> String {
    if part == 0 { "-".into() } else { format!("{:.1}", 100.0 * part as f64 / whole as f64) }
}

impl Summary {
    pub fn count(&mut self, line: &Line) {
        match KINDS.iter().position(|kind| *kind == line.op) {
            Some(kind) if line.outcome == "ok" => {
                let size =
                    SIZES.iter().position(|size| line.bytes < size.1).unwrap_or(SIZES.len() - 1);
                self.operations[kind][size] += 1;
                self.bytes[kind][size] = self.bytes[kind][size].saturating_add(line.bytes);
            }
            None if !OTHERS_AT_CHUNKSERVERS.contains(&&*line.op) => {
                *self.at_master.entry(line.op.to_string()).or_default() += 1;
            }
            _ => {}
        }
    }

    pub fn show(&self, out: &mut Output) -> Result<()> {
        if out.wants_json() {
            let sizes = |kind: usize| -> Value {
                let class = |(at, size): (usize, &(&str, u64))| json!({ "min_bytes": SIZES[..at].last().map_or(0, |it| it.1), "label": size.0, "operations": self.operations[kind][at], "bytes": self.bytes[kind][at] });
                SIZES.iter().enumerate().map(class).collect()
            };
            return out.json(&json!({ "read": sizes(0), "write": sizes(1), "append": sizes(2), "master": self.at_master }));
        }
        show_by_size("OPERATIONS, %", &self.operations, |count| count.to_string(), out)?;
        show_by_size("BYTES, %", &self.bytes, show_size, out)?;
        let (all, mut kinds) = (self.at_master.values().sum(), Vec::from_iter(&self.at_master));
        kinds.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        let mut rows = vec![["AT THE MASTER", "REQUESTS", "%"].map(String::from)];
        rows.extend(
            kinds
                .into_iter()
                .map(|(kind, &count)| [kind.clone(), count.to_string(), percent(count, all)]),
        );
        out.table(&rows)
    }
}

fn show_by_size(
    title: &str,
    table: &Table,
    show: fn(u64) -> String,
    out: &mut Output,
) -> Result<()> {
    let row = |label: &str, cell: &dyn Fn(&[u64]) -> String| {
        let [reads, writes, appends] = table.each_ref().map(|counts| cell(counts));
        [label.into(), reads, writes, appends]
    };
    let mut rows = vec![[title, "READ", "WRITE", "APPEND"].map(String::from)];
    rows.extend(
        SIZES.iter().enumerate().map(|(at, size)| row(size.0, &|it| percent(it[at], total(it)))),
    );
    rows.push(row("in all", &|counts| show(total(counts))));
    out.table(&rows)?;
    out.line("")
}
