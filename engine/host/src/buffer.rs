//! Pooled buffers, aligned for O_DIRECT.
#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use crate::memory::{HUGE_PAGE_BYTES, Memory};

/// The sector size that all direct I/O assumes.
pub const ALIGNMENT: usize = 4096;

/// Sizes are powers of two from 4 KiB; those up to 4 MiB are pooled.
const POOLED_CLASSES: usize = 11;
/// What one thread's pool may keep idle, and the least that this can be lowered to.
const IDLE_BYTES_MAX: usize = 32 << 20;
const IDLE_BYTES_MIN: usize = 4 << 20;

static BYTES_IN_USE: AtomicUsize = AtomicUsize::new(0);

/// The capacity of all live buffers of the process.
pub fn buffer_bytes_in_use() -> usize {
    BYTES_IN_USE.load(Ordering::Relaxed)
}

/// Has this thread keep no more idle buffers than `bytes`, within 4 to 32 MiB.
pub fn limit_idle_buffers(bytes: usize) {
    POOL.with(|pool| {
        pool.idle().forgone = IDLE_BYTES_MAX - bytes.clamp(IDLE_BYTES_MIN, IDLE_BYTES_MAX)
    });
}

/// Lets this thread take a whole huge page for a buffer that is much smaller. A program's own threads
/// do not, since there may be thousands of them with one buffer each.
pub(crate) fn expect_many_buffers() {
    POOL.with(|pool| pool.idle().expects_many = true);
}

/// Frees the buffers that have lain idle in this thread's pool ever since the last call.
pub fn free_unwanted_buffers() {
    POOL.with(|pool| {
        let Idle { by_class, bytes, unwanted, .. } = &mut *pool.idle();
        for (idle, unwanted) in by_class.iter_mut().zip(unwanted) {
            *bytes -= idle.drain(..*unwanted).map(|memory| memory.size()).sum::<usize>();
            *unwanted = idle.len();
        }
    });
}

/// Whether `bytes` can go to an O_DIRECT file as they lie.
pub fn is_aligned(bytes: &[u8]) -> bool {
    bytes.as_ptr().addr().is_multiple_of(ALIGNMENT) && bytes.len().is_multiple_of(ALIGNMENT)
}

#[derive(Default)]
struct Idle {
    by_class: [Vec<Memory>; POOLED_CLASSES],
    bytes: usize,
    /// How many at the bottom of each class have not been taken since buffers were last freed.
    unwanted: [usize; POOLED_CLASSES],
    /// By how much the limit has been lowered.
    forgone: usize,
    expects_many: bool,
}

impl Idle {
    fn pop(&mut self, class: usize) -> Option<Memory> {
        let memory = self.by_class[class].pop()?;
        self.bytes -= memory.size();
        self.unwanted[class] = self.unwanted[class].min(self.by_class[class].len());
        Some(memory)
    }
}

/// One thread's idle memory. A buffer returns to the pool that it came from, whoever drops it.
#[derive(Default)]
struct Pool(Mutex<Idle>);

thread_local! {
    static POOL: Arc<Pool> = Arc::default();
}

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn class(size: usize) -> usize {
        (size / ALIGNMENT).next_power_of_two().trailing_zeros() as usize
    }

    fn take(&self, capacity: usize) -> Memory {
        let size = capacity.max(1).next_multiple_of(ALIGNMENT);
        let class = Self::class(size);
        if class >= POOLED_CLASSES {
            return Memory::allocate(size);
        }
        let mut idle = self.idle();
        if let Some(memory) = idle.pop(class) {
            return memory;
        }
        let (size, expects_many) = (ALIGNMENT << class, idle.expects_many);
        drop(idle);
        if expects_many || size >= HUGE_PAGE_BYTES / 2 {
            Memory::allocate_among(size, |spare| self.give_back(spare))
        } else {
            Memory::allocate(size)
        }
    }

    fn give_back(&self, memory: Memory) {
        let size = memory.size();
        let class = Self::class(size);
        let mut idle = self.idle();
        if class >= POOLED_CLASSES {
            return;
        }
        // Other sizes make room, or those of an earlier workload would stay for ever.
        while idle.bytes + size > IDLE_BYTES_MAX - idle.forgone {
            let mut others = (0..POOLED_CLASSES).rev().filter(|&other| other != class);
            if others.find_map(|other| idle.pop(other)).is_none() {
                return;
            }
        }
        idle.bytes += size;
        idle.by_class[class].push(memory);
    }
}

/// Aligned bytes with a fixed capacity. It needs no host, so any thread may make one.
pub struct Buffer {
    /// This is `None` only while the buffer is being dropped.
    memory: Option<Memory>,
    length: usize,
    home: Arc<Pool>,
}

impl Buffer {
    /// An empty buffer with room for at least `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        let home = POOL.try_with(Arc::clone).unwrap_or_default();
        let memory = home.take(capacity);
        BYTES_IN_USE.fetch_add(memory.size(), Ordering::Relaxed);
        Self { memory: Some(memory), length: 0, home }
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    fn memory(&self) -> &Memory {
        self.memory.as_ref().expect("a live buffer has memory")
    }

    /// A multiple of [`ALIGNMENT`].
    pub fn capacity(&self) -> usize {
        self.memory().size()
    }

    pub fn room(&self) -> usize {
        self.capacity() - self.length
    }

    /// Panics if there is too little room.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.room(), "buffer overflow");
        // SAFETY: the room was checked, and `bytes` cannot overlap memory that we hold mutably.
        unsafe { self.room_start().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        self.length += bytes.len();
    }

    /// Cuts the buffer to `length`, or pads it with zeros. Panics beyond its capacity.
    pub fn resize(&mut self, length: usize) {
        assert!(length <= self.capacity(), "buffer overflow");
        // SAFETY: the bytes written end at `length`, inside the allocation.
        unsafe { self.room_start().write_bytes(0, length.saturating_sub(self.length)) };
        self.length = length;
    }

    /// Shares the bytes. The memory returns to its pool with the last clone or slice.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// Where the next byte goes. The address does not change when the buffer is moved.
    pub(crate) fn room_start(&mut self) -> *mut u8 {
        self.memory().start().wrapping_add(self.length)
    }

    /// # Safety
    /// `count` bytes must have been written at [`Self::room_start`].
    pub(crate) unsafe fn advance(&mut self, count: usize) {
        assert!(count <= self.room(), "buffer overflow");
        self.length += count;
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        // SAFETY: the first `length` bytes are initialised.
        unsafe { std::slice::from_raw_parts(self.memory().start(), self.length) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the first `length` bytes are initialised, and `&mut self` is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.memory().start(), self.length) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Buffer({} of {} bytes)", self.length, self.capacity())
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(memory) = self.memory.take() {
            BYTES_IN_USE.fetch_sub(memory.size(), Ordering::Relaxed);
            self.home.give_back(memory);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn idle_bytes() -> usize {
        POOL.with(|pool| pool.idle().bytes)
    }

    #[test]
    fn only_a_thread_that_expects_many_buffers_takes_a_huge_page_for_a_small_one() {
        let _lone = Buffer::with_capacity(128 << 10);
        assert_eq!(idle_bytes(), 0);
        expect_many_buffers();
        let first = Buffer::with_capacity(128 << 10);
        assert_eq!(idle_bytes(), HUGE_PAGE_BYTES - first.capacity());
    }

    #[test]
    fn only_as_many_idle_buffers_stay_as_are_asked_for() {
        drop([8192, 8192, 8192, 1 << 20].map(Buffer::with_capacity));
        free_unwanted_buffers();
        assert_eq!(idle_bytes(), 3 * 8192 + (2 << 20));
        drop(Buffer::with_capacity(8192));
        free_unwanted_buffers();
        assert_eq!(idle_bytes(), 8192);
    }
}
