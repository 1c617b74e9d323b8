//! Making a call, and reading its result.

use alloc::vec::Vec;
use core::fmt;

use super::arch;

pub type Result<T> = core::result::Result<T, Errno>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(usize);

impl Errno {
    pub const NOENT: Self = Self(2);
    const INTR: Self = Self(4);
    pub const AGAIN: Self = Self(11);
    pub const ACCES: Self = Self(13);
    pub const EXIST: Self = Self(17);
    pub const NODEV: Self = Self(19);
    pub const NOTDIR: Self = Self(20);
    pub const INVAL: Self = Self(22);
    pub const FBIG: Self = Self(27);
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self.0 {
            1 => "operation not permitted",
            2 => "no such file or directory",
            5 => "input/output error",
            7 => "argument list too long",
            8 => "wrong executable format",
            12 => "out of memory",
            13 => "permission denied",
            16 => "device or resource busy",
            19 => "no such device or driver",
            20 => "not a directory",
            21 => "is a directory",
            22 => "invalid argument",
            27 => "file too large",
            28 => "no space left on device",
            30 => "read-only file system",
            _ => "failed",
        };
        write!(f, "{text} (os error {})", self.0)
    }
}

/// Makes a call with up to five arguments, again if a signal interrupts it.
///
/// # Safety
/// As for [`arch::syscall`].
pub unsafe fn call<const N: usize>(number: usize, arguments: [usize; N]) -> Result<usize> {
    let mut registers = [0; 5];
    registers[..N].copy_from_slice(&arguments);
    loop {
        // SAFETY: the caller vouches for the arguments.
        let result = unsafe { arch::syscall(number, registers) };
        if result >= 0 {
            return Ok(result as usize);
        }
        let errno = Errno(result.unsigned_abs());
        if errno != Errno::INTR {
            return Err(errno);
        }
    }
}

/// The address of something that the kernel reads.
pub fn input<T: ?Sized>(value: &T) -> usize {
    core::ptr::from_ref(value).cast::<u8>().expose_provenance()
}

/// The address of something that the kernel writes.
pub fn output<T: ?Sized>(value: &mut T) -> usize {
    core::ptr::from_mut(value).cast::<u8>().expose_provenance()
}

/// A string with a zero byte at its end.
pub struct CText(Vec<u8>);

impl CText {
    pub fn new(text: &str) -> Self {
        Self([text.as_bytes(), &[0]].concat())
    }

    pub fn address(&self) -> usize {
        input(self.0.as_slice())
    }
}

/// A string for a field of fixed size, cut short if need be so that a zero byte ends it.
pub fn padded<const N: usize>(text: &str) -> [u8; N] {
    let mut field = [0; N];
    let length = text.len().min(N - 1);
    field[..length].copy_from_slice(&text.as_bytes()[..length]);
    field
}
