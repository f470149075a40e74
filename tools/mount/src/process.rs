//! What `/proc` tells of the thread that has made a request.
//!
//! The links in `fd` are never read, and `stat` is read only for a thread that exits. Reading either can
//! wait for an `exec`, which may itself be waiting for this mount.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};

/// Enough for the usual `status` file, which is read at each opening and at each request of an ordinary user.
const STATUS_BYTES: usize = 4096;
/// Deeper trees of processes are cut off here.
const ANCESTORS_MAX: usize = 256;
/// The index of `exit_code` among the fields of `stat` that follow the name.
const EXIT_CODE_PLACE: usize = 49;
/// The signals that do not end a process by default.
const HARMLESS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];

#[derive(Clone, Copy)]
pub struct Ancestor {
    pub process: u32,
    /// Whether it is in the same session as the thread, in the sense of `setsid`.
    pub shares_session: bool,
}

/// A thread's `status` file. It is empty for a thread that has ended, or that has no id in this mount's namespace.
pub struct Status {
    thread: u32,
    text: String,
}

impl Status {
    pub fn of(thread: u32) -> Self {
        let bytes = read_whole(format!("/proc/{thread}/status")).unwrap_or_default();
        Self { thread, text: String::from_utf8_lossy(&bytes).into_owned() }
    }

    fn field(&self, name: &str) -> &str {
        field(&self.text, name)
    }

    fn signals(&self, name: &str) -> u64 {
        u64::from_str_radix(self.field(name), 16).unwrap_or_default()
    }

    pub fn groups(&self) -> Vec<u32> {
        self.field("Groups").split_whitespace().filter_map(|it| it.parse().ok()).collect()
    }

    pub fn process(&self) -> u32 {
        self.field("Tgid").parse().unwrap_or(self.thread)
    }

    /// Returns the thread's process, and then that process's ancestors.
    pub fn ancestry(self) -> Vec<Ancestor> {
        let parent = |it: &Self| it.field("PPid").parse().ok().filter(|id| *id != 0).map(Self::of);
        let session = self.field("NSsid").to_owned();
        let all = std::iter::successors(Some(self), parent).take(ANCESTORS_MAX);
        all.map(|it| Ancestor {
            process: it.process(),
            shares_session: it.field("NSsid") == session,
        })
        .collect()
    }

    pub fn ignores(&self, signal: i32) -> bool {
        self.signals("SigIgn") & bit(signal) != 0
    }

    /// Whether a signal will end it, or has done so and it is closing its files.
    pub fn is_killed(&self) -> bool {
        let pending = self.signals("SigPnd") | self.signals("ShdPnd");
        let handled = self.signals("SigBlk") | self.signals("SigIgn") | self.signals("SigCgt");
        pending & !handled & !HARMLESS.into_iter().map(bit).sum::<u64>() != 0
            || self.exit_status().is_some_and(|it| libc::WIFSIGNALED(it))
    }

    /// The status of a thread that is exiting. Such a thread gives up its memory before it closes its files.
    fn exit_status(&self) -> Option<i32> {
        if !self.field("VmSize").is_empty() {
            return None;
        }
        let facts = std::fs::read(format!("/proc/{}/stat", self.thread)).ok()?;
        let facts = String::from_utf8_lossy(&facts);
        // The name before them can hold any character.
        facts.rsplit_once(") ")?.1.split_whitespace().nth(EXIT_CODE_PLACE)?.parse().ok()
    }
}

/// These files report a size of 0, so `std::fs::read` would take them in many small pieces.
fn read_whole(path: String) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(STATUS_BYTES);
    // `take` keeps the file from being asked for its size and position.
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn field<'a>(text: &'a str, name: &str) -> &'a str {
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_default().trim()
}

fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// How many descriptors the process has of each inode of the file system `device`, which is given as
/// `major:minor`. Before Linux 5.14 their inodes are not known.
pub fn descriptors(process: u32, device: &str) -> io::Result<BTreeMap<Option<u64>, usize>> {
    let table = std::fs::read(format!("/proc/{process}/mountinfo"))?;
    let table = String::from_utf8_lossy(&table);
    let own = table.lines().filter(|line| line.split(' ').nth(2) == Some(device));
    let mounts: Vec<_> = own.filter_map(|line| line.split(' ').next()).collect();
    let mut counts = BTreeMap::new();
    for entry in std::fs::read_dir(format!("/proc/{process}/fdinfo"))? {
        // A descriptor that cannot be read was closed meanwhile.
        let facts = std::fs::read_to_string(entry?.path()).unwrap_or_default();
        if mounts.contains(&field(&facts, "mnt_id")) {
            *counts.entry(field(&facts, "ino").parse().ok()).or_default() += 1;
        }
    }
    Ok(counts)
}
