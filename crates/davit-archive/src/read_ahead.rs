//! Reads a stream on a thread of its own, a little ahead of the code that uses the bytes.
//!
//! A gzip stream cannot be split between cores, so a large layer takes as long as the thread that inflates it. This
//! leaves that thread nothing else to do.

use std::io::{self, BufRead, Read};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, PoisonError};
use std::thread::Builder;

/// Together these stay in a core's second-level cache.
const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS: usize = 4;

/// A buffer, of which the first `length` bytes were read.
#[derive(Default)]
struct Chunk {
    buffer: Vec<u8>,
    length: usize,
}

/// Gives `consume` the bytes of `input`. Where no thread can be started, it reads `input` itself.
///
/// If `consume` stops early, this returns only when the read that is under way has.
pub fn read_ahead<T>(input: impl BufRead + Send, consume: impl FnOnce(&mut dyn BufRead) -> T) -> T {
    let input = Mutex::new(input);
    let lock_input = || input.lock().unwrap_or_else(PoisonError::into_inner);
    let (send_filled, filled) = mpsc::channel();
    let (emptied, receive_emptied) = mpsc::channel();

    std::thread::scope(|scope| {
        let fill = move || fill_chunks(&mut *lock_input(), &receive_emptied, &send_filled);
        match Builder::new().spawn_scoped(scope, fill) {
            Ok(_) => consume(&mut Chunks { filled, emptied, current: Chunk::default(), position: 0, has_ended: false }),
            Err(_) => consume(&mut *lock_input()),
        }
    })
}

/// Ends after sending an empty chunk or an error, or when the consumer has gone.
fn fill_chunks(input: &mut impl Read, emptied: &Receiver<Vec<u8>>, filled: &Sender<io::Result<Chunk>>) {
    let new_buffers = std::iter::repeat_with(|| vec![0; CHUNK_BYTES]).take(CHUNKS);
    for mut buffer in new_buffers.chain(emptied) {
        let chunk = input.read(&mut buffer).map(|length| Chunk { buffer, length });
        let has_more = chunk.as_ref().is_ok_and(|chunk| chunk.length > 0);
        if filled.send(chunk).is_err() || !has_more {
            break;
        }
    }
}

/// The consumer's side.
struct Chunks {
    filled: Receiver<io::Result<Chunk>>,
    emptied: Sender<Vec<u8>>,
    current: Chunk,
    position: usize,
    /// Only the input's own end sets this, so a failure never reads as the end.
    has_ended: bool,
}

impl BufRead for Chunks {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.current.length && !self.has_ended {
            let used = std::mem::take(&mut self.current);
            self.position = 0;
            if used.length > 0 {
                // The thread has ended if it has sent its last chunk.
                let _ = self.emptied.send(used.buffer);
            }
            self.current = self.filled.recv().map_err(|_| io::Error::other("reading has failed before"))??;
            self.has_ended = self.current.length == 0;
        }
        Ok(&self.current.buffer[self.position..self.current.length])
    }

    fn consume(&mut self, count: usize) {
        self.position += count;
    }
}

impl Read for Chunks {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::io::BufReader;

    use super::*;

    struct Failing;

    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the digest differs"))
        }
    }

    #[test]
    fn every_byte_arrives_in_order() {
        let bytes: Vec<u8> = (0..=250).cycle().take(3 * CHUNKS * CHUNK_BYTES + 7).collect();
        let mut copy = Vec::new();
        read_ahead(&bytes[..], |input| input.read_to_end(&mut copy)).unwrap();
        assert!(copy == bytes);
    }

    #[test]
    fn a_failure_comes_after_the_bytes_before_it_and_never_reads_as_the_end() {
        read_ahead(BufReader::new((&b"start"[..]).chain(Failing)), |input| {
            let mut start = Vec::new();
            assert_eq!(input.read_to_end(&mut start).unwrap_err().to_string(), "the digest differs");
            assert_eq!(start, b"start");
            assert!(input.fill_buf().is_err());
        });
    }

    #[test]
    fn a_consumer_can_leave_an_endless_input() {
        assert_eq!(read_ahead(BufReader::new(io::repeat(7)), |input| input.fill_buf().unwrap()[0]), 7);
    }
}
