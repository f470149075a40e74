//! The memory of buffers.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::{NonNull, null_mut};
use std::sync::Once;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

use crate::{ALIGNMENT, Logged};

/// From this size memory comes straight from the kernel, and goes back to it. The allocator would
/// keep freed aligned blocks, and soon hold more than any budget allows.
const MAPPED_BYTES_MIN: usize = 128 << 10;
/// Memory in one of these goes to a disk as one segment, instead of one for every 4 KiB.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// An aligned allocation. Only its owner knows how much of it is initialised.
pub struct Memory {
    start: NonNull<u8>,
    size: usize,
}

// SAFETY: `Memory` owns its allocation alone, like a `Box<[u8]>`.
unsafe impl Send for Memory {}
// SAFETY: as above, and nothing is changed through a shared reference.
unsafe impl Sync for Memory {}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGNMENT).expect("buffer sizes are bounded")
}

/// A kernel without huge pages refuses the advice for every buffer, so only the first is logged.
fn note_refused_advice(advised: rustix::io::Result<()>) {
    static LOGGED: Once = Once::new();
    if advised.is_err() {
        LOGGED.call_once(|| advised.or_debug("the kernel refuses advice about huge pages"));
    }
}

impl Memory {
    /// `size` is a multiple of [`ALIGNMENT`], and not zero.
    pub fn allocate(size: usize) -> Self {
        assert!(size > 0 && size.is_multiple_of(ALIGNMENT));
        let start = if size >= MAPPED_BYTES_MIN {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            // SAFETY: a new anonymous mapping overlaps nothing. Pages are multiples of ALIGNMENT.
            let mapped = unsafe { mmap_anonymous(null_mut(), size, access, MapFlags::PRIVATE) };
            mapped.map_or(null_mut(), <*mut _>::cast)
        } else {
            // SAFETY: the size is not zero.
            unsafe { alloc::alloc(layout(size)) }
        };
        Self {
            start: NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout(size))),
            size,
        }
    }

    /// Takes a large `size`, which is a power of two, from huge pages if the kernel has any. What is
    /// left of the page goes to `spare`, in pieces of the same size.
    pub fn allocate_among(size: usize, mut spare: impl FnMut(Self)) -> Self {
        assert!(size.is_power_of_two());
        if size < MAPPED_BYTES_MIN {
            return Self::allocate(size);
        }
        // Linux aligns such a mapping to a huge page from 6.7 on.
        let mut rest = Self::allocate(size.max(HUGE_PAGE_BYTES));
        // SAFETY: the range is this mapping, and the advice changes none of its bytes.
        let advised = unsafe { madvise(rest.start().cast(), rest.size, Advice::LinuxHugepage) };
        note_refused_advice(advised);
        while rest.size > size {
            rest.size -= size;
            // SAFETY: the piece lies within the mapping, and `rest` has given it up. Both are still
            // large enough to be unmapped when they are dropped, each by itself.
            spare(Self { start: unsafe { rest.start.add(rest.size) }, size });
        }
        rest
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn size(&self) -> usize {
        self.size
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if self.size >= MAPPED_BYTES_MIN {
            if self.size < HUGE_PAGE_BYTES {
                // This splits a huge page. The kernel would keep all of it while any part is mapped.
                // SAFETY: this range is mapped, and the advice changes none of its bytes.
                let advised = unsafe { madvise(self.start().cast(), self.size, Advice::LinuxCold) };
                note_refused_advice(advised);
            }
            // SAFETY: this range is mapped, and nothing refers to it any more.
            unsafe { munmap(self.start().cast(), self.size) }.or_warn("cannot free a buffer");
        } else {
            // SAFETY: `start` came from `alloc` with this layout.
            unsafe { alloc::dealloc(self.start(), layout(self.size)) }
        }
    }
}

/// Has the processor start to fetch all of `items`, so that their cache misses overlap.
#[inline]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub fn prefetch<T>(items: &[T]) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..size_of_val(items)).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: it is only a hint, and every such processor has it.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().cast::<i8>().wrapping_add(offset)) };
    }
}

#[cfg(test)]
mod tests {
    use crate::Buffer;

    #[test]
    fn buffers_that_share_a_page_keep_their_own_bytes_while_others_are_freed() {
        crate::limit_idle_buffers(0);
        crate::buffer::expect_many_buffers();
        let size = |number: usize| (64 << 10) << (number % 7);
        let make = |number: usize| (number, Buffer::copy_of(&vec![number as u8; size(number)]));
        let mut buffers: Vec<_> = (0..70).map(make).collect();
        buffers.retain(|(number, _)| number % 3 == 0);
        buffers.extend((70..140).map(make));
        for (number, buffer) in buffers {
            assert!(crate::is_aligned(&buffer) && *buffer == *vec![number as u8; size(number)]);
        }
    }
}
