//! The init's end of the [`protocol`](crate::protocol). It never blocks on its own, and reuses its buffers.

use alloc::vec::Vec;
use alloc::{format, vec};

use super::error::{Context, Failure, Result};
use super::files;
use super::sys::{self, Errno, Fd, PollFd};
use crate::protocol::{HEADER_BYTES, Header, Kind};

const VIRTIO_PORTS: &str = "/sys/class/virtio-ports";

pub struct Channel {
    stream: Fd,
    /// The message that is arriving, of which `received` bytes are there.
    inbox: Vec<u8>,
    received: usize,
    /// Messages to send, of which `sent` bytes are gone.
    outbox: Vec<u8>,
    sent: usize,
}

pub struct Message<'a> {
    pub kind: Kind,
    pub payload: &'a [u8],
}

impl Channel {
    /// QEMU gives the guest one port.
    pub fn over_virtio_serial() -> Result<Self> {
        files::require_virtio_driver("virtio_console")?;
        let name = files::wait_until("the virtio-serial port", || files::list(VIRTIO_PORTS).pop())?;
        let path = format!("/dev/{name}");
        let port = files::wait_until(&path, || sys::open(&path, sys::O_RDWR).ok())?;

        // Until the driver learns that the host is there, a read gives the end of the file.
        files::wait_until("the host's end of the virtio-serial port", || {
            let mut state = [PollFd::new(Some(&port), sys::POLLOUT)];
            sys::poll(&mut state, Some(0)).ok()?;
            (state[0].returned & sys::POLLHUP == 0).then_some(())
        })?;
        Self::new(port)
    }

    pub fn over_vsock() -> Result<Self> {
        Self::new(sys::connect_to_vsock_host(crate::VSOCK_PORT).context("reach the host over", "vsock")?)
    }

    fn new(stream: Fd) -> Result<Self> {
        stream.set_nonblocking().context("set up", "the channel to the host")?;
        Ok(Self { stream, inbox: vec![0; HEADER_BYTES], received: 0, outbox: Vec::new(), sent: 0 })
    }

    /// Queues a message.
    pub fn send(&mut self, kind: Kind, payload: &[u8]) {
        self.outbox.extend_from_slice(&Header { kind, payload_bytes: payload.len() }.encode());
        self.outbox.extend_from_slice(payload);
    }

    pub fn has_unsent(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// What to wait for before the next [`Channel::flush`] and [`Channel::receive`].
    pub fn interest(&self) -> PollFd {
        let events = if self.has_unsent() { sys::POLLIN | sys::POLLOUT } else { sys::POLLIN };
        PollFd::new(Some(&self.stream), events)
    }

    pub fn wait(&self) -> Result<()> {
        sys::poll(&mut [self.interest()], None).context("wait for", "the host")
    }

    /// Sends as much as the host takes now.
    pub fn flush(&mut self) -> Result<()> {
        while self.sent < self.outbox.len() {
            match self.stream.write(&self.outbox[self.sent..]) {
                Err(Errno::AGAIN) => return Ok(()),
                written => self.sent += written.context("write to", "the host")?,
            }
        }
        self.outbox.clear();
        self.sent = 0;
        Ok(())
    }

    /// The next message, if all of it has arrived.
    pub fn receive(&mut self) -> Result<Option<Message<'_>>> {
        if !self.fill_to(HEADER_BYTES)? {
            return Ok(None);
        }
        let header = self.inbox.first_chunk().copied().and_then(Header::decode);
        let header = header.ok_or_else(|| Failure::new("the host sent a malformed message"))?;

        let length = HEADER_BYTES + header.payload_bytes;
        if !self.fill_to(length)? {
            return Ok(None);
        }
        self.received = 0;
        Ok(Some(Message { kind: header.kind, payload: &self.inbox[HEADER_BYTES..length] }))
    }

    /// Returns whether `length` bytes of the current message are there.
    fn fill_to(&mut self, length: usize) -> Result<bool> {
        if self.inbox.len() < length {
            self.inbox.resize(length, 0);
        }
        while self.received < length {
            match self.stream.read(&mut self.inbox[self.received..length]) {
                Ok(0) => return Err(Failure::new("the host has gone")),
                Err(Errno::AGAIN) => return Ok(false),
                read => self.received += read.context("read from", "the host")?,
            }
        }
        Ok(true)
    }

    /// Waits for the host's first message.
    pub fn receive_workload(&mut self) -> Result<Vec<u8>> {
        loop {
            self.flush()?;
            match self.receive()? {
                Some(Message { kind: Kind::Workload, payload }) => return Ok(payload.to_vec()),
                Some(_) => return Err(Failure::new("the host did not begin with the workload")),
                None => self.wait()?,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_arrives_byte_by_byte_is_received_once_and_whole() {
        let pipe = sys::pipe().unwrap();
        let mut channel = Channel::new(pipe.reader).unwrap();
        let header = Header { kind: Kind::Stdin, payload_bytes: 2 }.encode();
        for byte in header.iter().chain(b"hi") {
            assert!(channel.receive().unwrap().is_none());
            pipe.writer.write_all(&[*byte]).unwrap();
        }
        assert_eq!(channel.receive().unwrap().unwrap().payload, b"hi");
        assert!(channel.receive().unwrap().is_none());

        drop(pipe.writer);
        assert!(channel.receive().is_err());
    }
}
