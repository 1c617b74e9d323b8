//! A TCP stream with two things that hyper lacks: a timeout for a client that stops reading, and a lingering close, so
//! that a client whose upload is refused still gets the response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::{net::TcpStream, time::Sleep};

pub struct WriteTimeoutStream {
    socket: TcpStream,
    timeout: Duration,
    /// Runs while a write is blocked, or a refused body is being drained.
    stalled: Option<Pin<Box<Sleep>>>,
    draining: bool,
}

impl WriteTimeoutStream {
    pub fn new(socket: TcpStream, timeout: Duration) -> Self {
        Self { socket, timeout, stalled: None, draining: false }
    }

    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.stalled.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.timeout))).as_mut().poll(cx)
    }
}

impl AsyncRead for WriteTimeoutStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, into)
    }
}

impl AsyncWrite for WriteTimeoutStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        ready!(self.poll_timeout(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    /// Closing with unread input resets the connection, and a client that is still sending a blob would see that in
    /// place of the answer, which may be that the disk is full. So input that is waiting is read to its end first.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.draining {
            ready!(Pin::new(&mut self.socket).poll_shutdown(cx))?;
        }
        let mut discarded = [0; 16 << 10];
        while !self.draining || self.poll_timeout(cx).is_pending() {
            let mut into = ReadBuf::new(&mut discarded);
            match Pin::new(&mut self.socket).poll_read(cx, &mut into) {
                Poll::Ready(Ok(())) if !into.filled().is_empty() => self.draining = true,
                Poll::Pending if self.draining => return Poll::Pending,
                _ => break,
            }
        }
        Poll::Ready(Ok(()))
    }
}
