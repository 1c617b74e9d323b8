//! The WebSocket transport. The handshake is an ordinary HTTP request, so TLS, proxies and headers work as they do
//! for polling.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use reqwest::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use reqwest::{Method, StatusCode, Upgraded};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Bytes, Error, Message, error::CapacityError};
use uuid::Uuid;

use super::endpoint::{Endpoint, check_size};
use super::error::ConnectionError;

/// Every OpAMP message starts with a varint that must be zero. No protobuf message can start with that byte.
const HEADER: u8 = 0;
/// How long to look for a close frame after a write has failed.
const CLOSE_FRAME_TIMEOUT: Duration = Duration::from_secs(1);

pub fn frame(message: &[u8]) -> Message {
    Message::binary([&[HEADER], message].concat())
}

/// Peers from before the header was specified leave it out.
pub fn strip_header(frame: &Bytes) -> Bytes {
    frame.slice(usize::from(frame.first() == Some(&HEADER))..)
}

pub struct Socket {
    stream: WebSocketStream<Upgraded>,
    size_limit: usize,
}

impl Socket {
    pub async fn open(endpoint: &Endpoint, uid: Uuid) -> Result<Self, ConnectionError> {
        let key = generate_key();
        let request = endpoint.request(Method::GET, uid).header(CONNECTION, "Upgrade").header(UPGRADE, "websocket");
        let response =
            endpoint.send(request.header(SEC_WEBSOCKET_VERSION, "13").header(SEC_WEBSOCKET_KEY, &key)).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(ConnectionError::from_status(&response));
        }
        if response.headers().get(SEC_WEBSOCKET_ACCEPT).is_none_or(|proof| *proof != derive_accept_key(key.as_bytes()))
        {
            return Err(ConnectionError::new("the answer is not a WebSocket handshake"));
        }

        let limit = Some(endpoint.size_limit + 1);
        let config = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
        let stream = WebSocketStream::from_raw_socket(response.upgrade().await?, Role::Client, Some(config)).await;
        Ok(Self { stream, size_limit: endpoint.size_limit })
    }

    pub async fn send(&mut self, message: &[u8]) -> Result<(), ConnectionError> {
        let Err(cause) = self.stream.send(frame(message)).await else { return Ok(()) };
        // A server closes as soon as it has read the length of a message that is too large, and says why.
        match tokio::time::timeout(CLOSE_FRAME_TIMEOUT, self.receive()).await {
            Ok(Err(error)) if error.message_too_large => Err(error),
            _ => Err(ConnectionError::new(cause)),
        }
    }

    pub async fn ping(&mut self) -> Result<(), ConnectionError> {
        self.stream.send(Message::Ping(Bytes::new())).await.map_err(ConnectionError::new)
    }

    /// Returns the next message, or `None` for a ping or a pong. Cancel safe.
    pub async fn receive(&mut self) -> Result<Option<Bytes>, ConnectionError> {
        match self.stream.next().await {
            Some(Ok(Message::Binary(bytes))) => Ok(Some(strip_header(&bytes))),
            Some(Ok(Message::Close(Some(frame)))) if frame.code == CloseCode::Size => Err(ConnectionError {
                message_too_large: true,
                ..ConnectionError::new("the server found a message too large")
            }),
            Some(Ok(Message::Close(_))) | None => Err(ConnectionError::new("the server closed the connection")),
            Some(Ok(_)) => Ok(None),
            Some(Err(Error::Capacity(CapacityError::MessageTooLong { size, .. }))) => {
                check_size(size, self.size_limit).map(|()| None)
            }
            Some(Err(cause)) => Err(ConnectionError::new(cause)),
        }
    }

    /// Waits for the server's own close frame, because closing with unread data would reset the connection and could
    /// take the last message with it.
    pub async fn close(mut self) -> Result<(), ConnectionError> {
        let frame = CloseFrame { code: CloseCode::Normal, reason: "".into() };
        self.stream.close(Some(frame)).await.map_err(ConnectionError::new)?;
        while self.receive().await.is_ok() {}
        Ok(())
    }
}
