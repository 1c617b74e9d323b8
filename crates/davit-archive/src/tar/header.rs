//! The 512-byte header of the v7, ustar, GNU and star formats (POSIX pax, "ustar Interchange Format").

use std::ops::Range;

use davit_base::{Error, Result};

pub const BLOCK: usize = 512;

pub const NAME: Range<usize> = 0..100;
pub const MODE: Range<usize> = 100..108;
pub const UID: Range<usize> = 108..116;
pub const GID: Range<usize> = 116..124;
pub const SIZE: Range<usize> = 124..136;
pub const MTIME: Range<usize> = 136..148;
pub const CHECKSUM: Range<usize> = 148..156;
pub const KIND: usize = 156;
pub const LINK: Range<usize> = 157..257;
pub const MAJOR: Range<usize> = 329..337;
pub const MINOR: Range<usize> = 337..345;
/// In the old GNU sparse form: four pairs of numbers, and a flag that more follow.
pub const SPARSE_MAP: Range<usize> = 386..483;
/// In the old GNU sparse form: the file's length with its holes.
pub const REAL_SIZE: Range<usize> = 483..495;

pub struct Header(pub [u8; BLOCK]);

pub fn until_nul(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or(field)
}

/// Octal text, or GNU's big-endian two's complement, which the top bit marks.
pub fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from(first & 0x3f) - i128::from(first & 0x40);
            Some(rest.iter().fold(top, |value, byte| value << 8 | i128::from(*byte)))
        }
        _ => {
            let start = field.iter().take_while(|byte| matches!(byte, 0 | b' ')).count();
            let mut digits = until_nul(&field[start..]).trim_ascii_end().iter();
            digits
                .try_fold(0, |value, digit| matches!(digit, b'0'..=b'7').then(|| value * 8 + i128::from(digit - b'0')))
        }
    };
    value.and_then(|value| value.try_into().ok()).ok_or_else(|| Error::invalid("a tar header has a bad number"))
}

impl Header {
    /// Accepts the sum of unsigned bytes, and the sum of signed bytes that old writers made.
    pub fn has_valid_checksum(&self) -> bool {
        let sum = |value: fn(u8) -> i32| {
            let total = |bytes: &[u8]| bytes.iter().copied().map(value).sum::<i32>();
            total(&self.0) - total(&self.0[CHECKSUM]) + total(b"        ")
        };
        self.number::<i32>(CHECKSUM)
            .is_ok_and(|stated| stated == sum(i32::from) || stated == sum(|byte| byte.cast_signed().into()))
    }

    pub fn number<T: TryFrom<i128>>(&self, field: Range<usize>) -> Result<T> {
        number(&self.0[field])
    }

    pub fn text(&self, field: Range<usize>) -> &[u8] {
        until_nul(&self.0[field])
    }

    pub fn path(&self) -> Vec<u8> {
        let prefix = match (&self.0[257..263], &self.0[508..]) {
            (b"ustar\0", b"tar\0") => self.text(345..476),
            (b"ustar\0", _) => self.text(345..500),
            _ => b"",
        };
        if prefix.is_empty() { self.text(NAME).to_vec() } else { [prefix, b"/", self.text(NAME)].concat() }
    }
}
