//! Why a connection to the server ended.

use std::{fmt::Display, time::Duration};

use davit_remote::raw;

#[derive(Debug)]
pub struct ConnectionError {
    pub cause: String,
    /// The least wait before the next attempt, if the server names one.
    pub retry_after: Option<Duration>,
    /// The server closed a WebSocket because a message was too large for it.
    pub message_too_large: bool,
}

impl ConnectionError {
    pub fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), retry_after: None, message_too_large: false }
    }

    pub fn from_status(response: &reqwest::Response) -> Self {
        let cause = format!("the server answered {}", response.status());
        Self { retry_after: raw::retry_after(response.headers()), ..Self::new(cause) }
    }
}

impl From<reqwest::Error> for ConnectionError {
    fn from(cause: reqwest::Error) -> Self {
        Self::new(raw::explain("the connection failed", cause))
    }
}
