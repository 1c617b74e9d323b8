//! An error response, with the codes of distribution-spec, "Error Codes".

use std::fmt::Display;

use davit_base::{Error, ErrorKind};
use http::{HeaderName, StatusCode};
use serde_json::json;

use super::reply::Reply;
use crate::error::BodyError;

pub type ApiResult<T = Reply> = Result<T, ApiError>;

#[derive(Debug)]
pub struct ApiError {
    pub status: StatusCode,
    code: &'static str,
    pub message: String,
    headers: Vec<(HeaderName, String)>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { status, code, message: message.to_string(), headers: Vec::new() }
    }

    pub fn bad_request(code: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn not_found(code: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, code, message)
    }

    pub fn unsupported(message: impl Display) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "UNSUPPORTED", message)
    }

    pub fn denied(message: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, "DENIED", message)
    }

    pub fn unauthorized(message: impl Display) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", message)
    }

    pub fn header(mut self, name: HeaderName, value: impl Display) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn reply(self) -> Reply {
        let body = json!({"errors": [{"code": self.code, "message": self.message}]});
        let reply = Reply::new(self.status).json("application/json", &body);
        self.headers.into_iter().fold(reply, |reply, (name, value)| reply.header(name, value))
    }
}

/// An error that is not the client's. Its text can name paths and buckets, so it goes to the log alone.
impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        if error.find::<BodyError>().is_some() {
            return Self::bad_request("SIZE_INVALID", error);
        }
        tracing::error!("{error}");
        match error.kind() {
            ErrorKind::DiskFull => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, "UNKNOWN", "the registry's disk is full")
            }
            ErrorKind::Network => {
                let message = "the registry cannot reach its storage or its upstream; its log has the cause";
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", message)
            }
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "UNKNOWN", "the registry failed; its log has the cause"),
        }
    }
}
