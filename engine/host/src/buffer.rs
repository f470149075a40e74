//! Pooled buffers, aligned for O_DIRECT.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

/// The sector size that all direct I/O assumes.
pub const ALIGNMENT: usize = 4096;

/// Sizes are powers of two from 4 KiB; those up to 4 MiB are pooled.
const POOLED_CLASSES: usize = 11;
/// What one thread's pool may keep idle, and the least that this can be lowered to.
const IDLE_BYTES_MAX: usize = 32 << 20;
const IDLE_BYTES_MIN: usize = 4 << 20;
/// From this size memory comes straight from the kernel, and goes back to it. The allocator would
/// keep freed aligned blocks, and soon hold more than any budget allows.
const MAPPED_BYTES_MIN: usize = 128 << 10;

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

/// Whether `bytes` can go to an O_DIRECT file as they lie.
pub fn is_aligned(bytes: &[u8]) -> bool {
    bytes.as_ptr().addr().is_multiple_of(ALIGNMENT) && bytes.len().is_multiple_of(ALIGNMENT)
}

/// An aligned allocation. Only a [`Buffer`] knows how much of it is initialised.
struct Memory {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: `Memory` owns its allocation alone, like a `Box<[u8]>`.
unsafe impl Send for Memory {}
// SAFETY: as above, and nothing is changed through a shared reference.
unsafe impl Sync for Memory {}

impl Memory {
    fn allocate(size: usize) -> Self {
        let layout = Layout::from_size_align(size, ALIGNMENT).expect("buffer sizes are bounded");
        let start = if size >= MAPPED_BYTES_MIN {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            // SAFETY: a new anonymous mapping overlaps nothing. Pages are multiples of ALIGNMENT.
            let mapped = unsafe { mmap_anonymous(null_mut(), size, access, MapFlags::PRIVATE) };
            mapped.map_or(null_mut(), <*mut _>::cast)
        } else {
            // SAFETY: callers ask for at least ALIGNMENT bytes, so the size is not zero.
            unsafe { alloc::alloc(layout) }
        };
        Self {
            start: NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout)),
            layout,
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if self.layout.size() >= MAPPED_BYTES_MIN {
            // SAFETY: `start` is a mapping of this size, and nothing refers to it any more.
            let _ = unsafe { munmap(self.start.as_ptr().cast(), self.layout.size()) };
        } else {
            // SAFETY: `start` came from `alloc` with this layout.
            unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
        }
    }
}

#[derive(Default)]
struct Idle {
    by_class: [Vec<Memory>; POOLED_CLASSES],
    bytes: usize,
    /// By how much the limit has been lowered.
    forgone: usize,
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
        match idle.by_class[class].pop() {
            Some(memory) => {
                idle.bytes -= memory.layout.size();
                memory
            }
            None => Memory::allocate(ALIGNMENT << class),
        }
    }

    fn give_back(&self, memory: Memory) {
        let size = memory.layout.size();
        let class = Self::class(size);
        let mut idle = self.idle();
        if class >= POOLED_CLASSES {
            return;
        }
        // Other sizes make room, or those of an earlier workload would stay for ever.
        while idle.bytes + size > IDLE_BYTES_MAX - idle.forgone {
            let mut others = (0..POOLED_CLASSES).rev().filter(|&other| other != class);
            let Some(evicted) = others.find_map(|other| idle.by_class[other].pop()) else { return };
            idle.bytes -= evicted.layout.size();
        }
        idle.bytes += size;
        idle.by_class[class].push(memory);
    }
}

/// Aligned bytes with a fixed capacity. It needs no host, so any thread may make one.
pub struct Buffer {
    /// Present until the buffer is dropped.
    memory: Option<Memory>,
    length: usize,
    home: Arc<Pool>,
}

impl Buffer {
    /// An empty buffer with room for at least `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        let home = POOL.try_with(Arc::clone).unwrap_or_default();
        let memory = home.take(capacity);
        BYTES_IN_USE.fetch_add(memory.layout.size(), Ordering::Relaxed);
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
        self.memory().layout.size()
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
        self.memory().start.as_ptr().wrapping_add(self.length)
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
        unsafe { std::slice::from_raw_parts(self.memory().start.as_ptr(), self.length) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the first `length` bytes are initialised, and `&mut self` is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.memory().start.as_ptr(), self.length) }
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
            BYTES_IN_USE.fetch_sub(memory.layout.size(), Ordering::Relaxed);
            self.home.give_back(memory);
        }
    }
}
