//! The buffers that local data is read into and sent from.
//!
//! All threads draw on one list. With a pool or an allocator's arena for each, every thread of
//! `put -r` would keep as much as it ever had under way.

use std::sync::Mutex;

pub const CAPACITY_BYTES: usize = 1 << 20;

/// No longer than the most that were in use at once, which the client's budget bounds.
static IDLE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub struct Buffer(pub Vec<u8>);

impl Buffer {
    pub fn empty() -> Self {
        let idle = IDLE.lock().expect("a thread panicked").pop();
        Self(idle.unwrap_or_else(|| Vec::with_capacity(CAPACITY_BYTES)))
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.0.clear();
        IDLE.lock().expect("a thread panicked").push(std::mem::take(&mut self.0));
    }
}
