//! The plain HTTP transport: each message is a POST, and its response is the server's only way to send one.

use std::io::Read;

use reqwest::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{Method, StatusCode};
use uuid::Uuid;

use super::endpoint::{Endpoint, check_size};
use super::error::ConnectionError;

pub enum Response {
    Message(Vec<u8>),
    /// The server will not take this message, so sending it again is pointless.
    Rejected(StatusCode),
}

pub async fn post(endpoint: &Endpoint, uid: Uuid, message: Vec<u8>) -> Result<Response, ConnectionError> {
    let request = endpoint.request(Method::POST, uid).header(CONTENT_TYPE, "application/x-protobuf");
    let mut response = endpoint.send(request.header(ACCEPT_ENCODING, "gzip").body(message)).await?;
    match response.status() {
        status @ (StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE) => return Ok(Response::Rejected(status)),
        status if !status.is_success() => return Err(ConnectionError::from_status(&response)),
        _ => {}
    }

    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        check_size(body.len() + chunk.len(), endpoint.size_limit)?;
        body.extend(chunk);
    }

    if response.headers().get(CONTENT_ENCODING).is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"gzip")) {
        let compressed = std::mem::take(&mut body);
        let mut inflated = flate2::read::MultiGzDecoder::new(&compressed[..]).take(endpoint.size_limit as u64 + 1);
        inflated.read_to_end(&mut body).map_err(|cause| ConnectionError::new(format!("damaged gzip: {cause}")))?;
        check_size(body.len(), endpoint.size_limit)?;
    }
    Ok(Response::Message(body))
}
