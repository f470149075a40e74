//! Which look-ups the kernel can be made to repeat.
//!
//! If a look-up fails with `ESTALE`, the kernel drops the name and looks it up again. It may start the
//! whole system call again for that, which it does only once. So each call may be refused only once.
//!
//! Only regular files are refused. They end a path, which shows where the second attempt ends. And
//! dropping the name of a directory would unmount whatever is mounted below it. `file_entries` has a further condition.

use std::collections::BTreeMap;
use std::sync::Mutex;

use gfs_client::FileId;

use crate::shared::locked;

/// A thread that has ended leaves its state behind.
const THREADS_MAX: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Its look-up was refused, and it is on its way to the file again.
    Refused,
    /// It has reached this file. In a `rename`, the look-up of the other name comes next.
    Repeated(FileId),
}

/// The state of each thread that may be in the second attempt at a call.
#[derive(Default)]
pub struct Repeats(Mutex<BTreeMap<u32, State>>);

impl Repeats {
    /// Records a look-up that has found a regular `file`, or something else. Returns whether it may be refused.
    pub fn note_lookup(&self, thread: u32, file: Option<FileId>) -> bool {
        let mut threads = locked(&self.0);
        match threads.remove(&thread) {
            Some(State::Refused) => {
                threads.insert(thread, file.map_or(State::Refused, State::Repeated));
                false
            }
            Some(State::Repeated(last)) => file == Some(last),
            // All threads outside this mount's namespace have the id 0.
            None => file.is_some() && thread != 0,
        }
    }

    pub fn note_refusal(&self, thread: u32) {
        let mut threads = locked(&self.0);
        if threads.len() >= THREADS_MAX {
            threads.retain(|_, state| *state == State::Refused);
        }
        if threads.len() >= THREADS_MAX {
            threads.clear();
        }
        threads.insert(thread, State::Refused);
    }
}
