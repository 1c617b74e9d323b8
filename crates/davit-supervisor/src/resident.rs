//! Keeps an idle supervisor small.
//!
//! Its own data is about 2 MiB. The rest of its resident memory is the binary's code, which the kernel maps in large
//! pieces around whatever ran once, at the start or in an upgrade. Unmapped, those pages are ordinary page cache: the
//! first to go when the host is short, and mapped again when they are needed.

use std::fs;
use std::ops::Range;
use std::time::Duration;

const EVERY: Duration = Duration::from_secs(5);

/// Below this many resident KiB, nothing is done.
const ENOUGH: u64 = 16 << 10;

/// Never ends.
pub async fn keep_small() {
    loop {
        tokio::time::sleep(EVERY).await;
        if resident_kib().is_some_and(|kib| kib > ENOUGH) {
            unmap_code();
        }
    }
}

fn resident_kib() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()
}

fn unmap_code() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let here = (unmap_code as *const ()).addr();
    if let Some(code) = maps.lines().filter_map(code_of_a_file).find(|code| code.contains(&here)) {
        // SAFETY: the range is a read-only mapping of a file, so each page comes back with the bytes that it had.
        #[allow(unsafe_code)]
        unsafe {
            libc::madvise(std::ptr::without_provenance_mut(code.start), code.len(), libc::MADV_DONTNEED);
        }
    }
}

/// The addresses in a line of `/proc/self/maps`. Code with no file behind it, as in a packed binary, would be lost.
fn code_of_a_file(line: &str) -> Option<Range<usize>> {
    let [range, "r-xp", _offset, _device, inode, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let (start, end) = range.split_once('-').filter(|_| inode != "0")?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_code_that_a_file_backs_is_unmapped() {
        assert_eq!(code_of_a_file("1000-3000 r-xp 00001000 fe:00 77 /usr/bin/davit (deleted)"), Some(0x1000..0x3000));
        assert_eq!(code_of_a_file("1000-3000 r-xp 00000000 00:00 0"), None);
        assert_eq!(code_of_a_file("1000-3000 rw-p 00001000 fe:00 77 /usr/bin/davit"), None);
    }

    #[test]
    fn the_program_runs_on_afterwards() {
        unmap_code();
        assert!(resident_kib().unwrap() > 0);
    }
}
