//! Messages to and from the init. The guest is not trusted: nothing that it sends can take more than one chunk of memory.

use std::io;

use davit_init::protocol::{HEADER_BYTES, Header, Kind, MAX_CHUNK_BYTES};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};

pub struct Channel {
    pub(super) receiver: Receiver,
    pub(super) sender: Sender,
}

pub(super) struct Receiver(OwnedReadHalf);

pub(super) struct Sender(OwnedWriteHalf);

pub(super) struct Message {
    pub kind: Kind,
    pub payload: Vec<u8>,
}

pub(super) fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the guest sent a malformed message")
}

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        let (reader, writer) = stream.into_split();
        Self { receiver: Receiver(reader), sender: Sender(writer) }
    }

    /// Completes once the init runs.
    pub async fn hello(&mut self) -> io::Result<()> {
        match self.receiver.receive().await?.kind {
            Kind::Hello => Ok(()),
            _ => Err(malformed()),
        }
    }
}

impl Receiver {
    pub async fn receive(&mut self) -> io::Result<Message> {
        let mut header = [0; HEADER_BYTES];
        self.0.read_exact(&mut header).await?;
        let header = Header::decode(header).filter(|header| header.payload_bytes <= MAX_CHUNK_BYTES);
        let Header { kind, payload_bytes } = header.ok_or_else(malformed)?;

        let mut payload = vec![0; payload_bytes];
        self.0.read_exact(&mut payload).await?;
        Ok(Message { kind, payload })
    }
}

impl Sender {
    pub async fn send(&mut self, kind: Kind, payload: &[u8]) -> io::Result<()> {
        let header = Header { kind, payload_bytes: payload.len() }.encode();
        self.0.write_all(&[&header, payload].concat()).await
    }
}
