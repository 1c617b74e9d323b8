//! What a C library and `std` would supply: the entry point, memory, and the functions that the compiler calls.
//!
//! The library build compiles these as ordinary items, so that they are linted and tested. Only the freestanding build
//! gives them their special roles.
#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicUsize, Ordering};

use super::sys;

#[cfg(all(freestanding, target_arch = "x86_64"))]
core::arch::global_asm!(".globl _start", "_start:", "and rsp, -16", "call {}", sym super::main);

#[cfg(all(freestanding, target_arch = "aarch64"))]
core::arch::global_asm!(".globl _start", "_start:", "bl {}", sym super::main);

// The precompiled `alloc` names these two, but with `panic=abort` nothing unwinds.
#[cfg(freestanding)]
core::arch::global_asm!(".globl rust_eh_personality, _Unwind_Resume", "rust_eh_personality:", "_Unwind_Resume:");

/// The kernel panics when process 1 exits, which ends the VM.
#[cfg_attr(freestanding, panic_handler)]
pub fn panic(info: &PanicInfo) -> ! {
    // Formatting the message would need memory, which may be what ran out.
    sys::write_to_console(b"init: panicked, or ran out of memory, in ");
    sys::write_to_console(info.location().map_or("an unknown place", |location| location.file()).as_bytes());
    sys::write_to_console(b"\n");
    sys::exit(crate::Outcome::INIT_FAILED)
}

/// Only the pages that are touched take memory, and an ordinary workload touches about 200 KiB.
#[cfg(freestanding)]
#[global_allocator]
static HEAP: Arena<{ 48 << 20 }> = Arena::empty();

/// An allocator that never reuses memory. The init allocates while it boots, and its main loop reuses its buffers.
pub struct Arena<const BYTES: usize> {
    memory: UnsafeCell<[u8; BYTES]>,
    used: AtomicUsize,
}

// SAFETY: `used` hands out each byte of `memory` only once.
unsafe impl<const BYTES: usize> Sync for Arena<BYTES> {}

impl<const BYTES: usize> Arena<BYTES> {
    pub const fn empty() -> Self {
        Self { memory: UnsafeCell::new([0; BYTES]), used: AtomicUsize::new(0) }
    }
}

// SAFETY: each block is aligned, lies within `memory`, and overlaps no other.
unsafe impl<const BYTES: usize> GlobalAlloc for Arena<BYTES> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let reserved = layout.size() + layout.align() - 1;
        let offset = self.used.fetch_add(reserved, Ordering::Relaxed);
        if offset.saturating_add(reserved) > BYTES {
            return core::ptr::null_mut();
        }
        let start = self.memory.get().cast::<u8>().wrapping_add(offset);
        start.map_addr(|address| address.next_multiple_of(layout.align()))
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

// The accesses below are volatile so that the compiler does not turn each loop back into a call of its own function.

/// # Safety
/// As in C.
#[cfg_attr(freestanding, unsafe(no_mangle))]
pub unsafe extern "C" fn memcpy(to: *mut u8, from: *const u8, length: usize) -> *mut u8 {
    let whole_words = length - length % size_of::<u64>();
    // SAFETY: the caller vouches for `length` bytes at both pointers.
    unsafe {
        for offset in (0..whole_words).step_by(size_of::<u64>()) {
            let word = core::hint::black_box(from.add(offset).cast::<u64>().read_unaligned());
            to.add(offset).cast::<u64>().write_unaligned(word);
        }
        for offset in whole_words..length {
            to.add(offset).write_volatile(from.add(offset).read());
        }
    }
    to
}

/// # Safety
/// As in C.
#[cfg_attr(freestanding, unsafe(no_mangle))]
pub unsafe extern "C" fn memmove(to: *mut u8, from: *const u8, length: usize) -> *mut u8 {
    let is_backwards = to.addr() > from.addr();
    for step in 0..length {
        let offset = if is_backwards { length - 1 - step } else { step };
        // SAFETY: the caller vouches for `length` bytes at both pointers.
        unsafe { to.add(offset).write_volatile(from.add(offset).read()) };
    }
    to
}

/// # Safety
/// As in C.
#[cfg_attr(freestanding, unsafe(no_mangle))]
pub unsafe extern "C" fn memset(to: *mut u8, value: i32, length: usize) -> *mut u8 {
    let [byte, ..] = value.to_le_bytes();
    for offset in 0..length {
        // SAFETY: the caller vouches for `length` bytes.
        unsafe { to.add(offset).write_volatile(byte) };
    }
    to
}

/// # Safety
/// As in C.
#[cfg_attr(freestanding, unsafe(no_mangle))]
pub unsafe extern "C" fn memcmp(left: *const u8, right: *const u8, length: usize) -> i32 {
    for offset in 0..length {
        // SAFETY: the caller vouches for `length` bytes at both pointers.
        let difference = unsafe { i32::from(left.add(offset).read_volatile()) - i32::from(right.add(offset).read()) };
        if difference != 0 {
            return difference;
        }
    }
    0
}

/// # Safety
/// As in C.
#[cfg_attr(freestanding, unsafe(no_mangle))]
pub unsafe extern "C" fn bcmp(left: *const u8, right: *const u8, length: usize) -> i32 {
    // SAFETY: the two functions ask the same of their caller.
    unsafe { memcmp(left, right, length) }
}

/// The optimiser may turn a search for a zero byte into a call of this.
///
/// # Safety
/// As in C.
#[cfg_attr(freestanding, unsafe(no_mangle))]
pub unsafe extern "C" fn strlen(text: *const u8) -> usize {
    let mut length = 0;
    // SAFETY: the caller vouches for every byte up to a zero.
    while unsafe { text.add(length).read_volatile() } != 0 {
        length += 1;
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arena_aligns_its_blocks_and_runs_out() {
        let arena = Arena::<64>::empty();
        // SAFETY: no layout is empty.
        let [byte, word, rest] = [Layout::new::<u8>(), Layout::new::<u64>(), Layout::new::<[u8; 64]>()]
            .map(|layout| unsafe { arena.alloc(layout) });
        assert!(word > byte && word.cast::<u64>().is_aligned());
        assert!(rest.is_null());
    }

    #[test]
    fn copies_handle_odd_lengths_and_overlap() {
        let mut bytes = *b"abcdefghijk-----------";
        let start = bytes.as_mut_ptr();
        // SAFETY: every range lies within `bytes`.
        unsafe {
            memcpy(start.add(11), start, 11);
            memmove(start.add(1), start, 3);
            memmove(start.add(11), start.add(12), 3);
            memset(start.add(21), i32::from(b'.'), 1);
            assert_eq!(strlen(c"abc".as_ptr().cast()), 3);
            assert!(memcmp(start, start.add(11), 2) < 0);
        }
        assert_eq!(&bytes, b"aabcefghijkbcddefghij.");
    }
}
