//! Range requests (RFC 9110, 14): which bytes a `Range` header asks for, and the framing of several in one response.
//!
//! podman, CRI-O and bootc fetch the changed files of a zstd:chunked layer this way. They match parts to ranges by
//! position, so ranges are never merged or reordered.

use std::ops::Range;

/// The most ranges that podman asks for in one request.
pub const MAX_RANGES: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Single(Range<u64>),
    Multiple(Vec<Range<u64>>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum RangeError {
    /// No range has a byte of the content.
    Unsatisfiable,
    TooMany,
}

impl Selection {
    /// What `header` selects of `size` bytes. A malformed header is ignored, and so are ranges that overlap to more
    /// than the whole: no response is much larger than the content.
    pub fn parse(header: &str, size: u64) -> Result<Self, RangeError> {
        let Some((_, list)) = header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes")) else {
            return Ok(Self::Whole);
        };
        let specs = list.split(',').map(str::trim).filter(|spec| !spec.is_empty());
        let ranges: Option<Vec<_>> = specs.map(|spec| parse_range(spec, size)).collect();
        let Some(mut ranges) = ranges.filter(|ranges| !ranges.is_empty()) else { return Ok(Self::Whole) };
        if ranges.len() > MAX_RANGES {
            return Err(RangeError::TooMany);
        }

        ranges.retain(|range| !range.is_empty());
        let total = ranges.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add);
        match &ranges[..] {
            [] => Err(RangeError::Unsatisfiable),
            [only] => Ok(Self::Single(only.clone())),
            _ if total > size => Ok(Self::Whole),
            _ => Ok(Self::Multiple(ranges)),
        }
    }
}

/// `FIRST-LAST`, `FIRST-` or `-SUFFIX`. The range is empty if it lies beyond the end.
fn parse_range(spec: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| text.parse::<u64>().ok();
    Some(match spec.split_once('-')? {
        ("", suffix) => size.saturating_sub(number(suffix)?)..size,
        (first, "") => number(first)?..size,
        (first, last) => number(first)?..number(last)?.saturating_add(1).min(size),
    })
}

pub fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// The text around the parts of a `multipart/byteranges` body (RFC 9110, 14.6).
pub struct Multipart {
    /// Random, so that no stored content can contain it.
    boundary: String,
    size: u64,
}

impl Multipart {
    pub fn new(size: u64) -> Self {
        Self { boundary: uuid::Uuid::new_v4().simple().to_string(), size }
    }

    pub fn media_type(&self) -> String {
        format!("multipart/byteranges; boundary={}", self.boundary)
    }

    /// What comes before the bytes of the part at `position`.
    pub fn part_header(&self, position: usize, range: &Range<u64>) -> String {
        let line_end = if position == 0 { "" } else { "\r\n" };
        let range = content_range(range, self.size);
        format!(
            "{line_end}--{}\r\nContent-Type: application/octet-stream\r\nContent-Range: {range}\r\n\r\n",
            self.boundary
        )
    }

    pub fn trailer(&self) -> String {
        format!("\r\n--{}--\r\n", self.boundary)
    }

    pub fn body_length(&self, ranges: &[Range<u64>]) -> u64 {
        let part_length = |(position, range)| self.part_header(position, range).len() as u64 + range.end - range.start;
        ranges.iter().enumerate().map(part_length).sum::<u64>() + self.trailer().len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_selects_its_ranges_in_its_own_order() {
        for (header, selection) in [
            ("bytes=2-3", Ok(Selection::Single(2..4))),
            ("Bytes=8-, 0-0 ,,-1", Ok(Selection::Multiple(vec![8..10, 0..1, 9..10]))),
            ("bytes=0-1,2-3", Ok(Selection::Multiple(vec![0..2, 2..4]))),
            ("bytes=0-1,50-60", Ok(Selection::Single(0..2))),
            ("bytes=10-,20-", Err(RangeError::Unsatisfiable)),
            ("bytes=0-,0-", Ok(Selection::Whole)),
            ("bytes=0-1,x", Ok(Selection::Whole)),
            ("bytes=", Ok(Selection::Whole)),
            ("lines=0-1", Ok(Selection::Whole)),
        ] {
            assert_eq!(Selection::parse(header, 10), selection, "{header}");
        }
    }

    #[test]
    fn the_number_of_ranges_is_bounded() {
        let header = |count| format!("bytes={}", "0-0,".repeat(count));
        assert!(Selection::parse(&header(MAX_RANGES), 1 << 20).is_ok());
        assert_eq!(Selection::parse(&header(MAX_RANGES + 1), 1 << 20), Err(RangeError::TooMany));
    }
}
