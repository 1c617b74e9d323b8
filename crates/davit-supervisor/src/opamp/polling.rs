//! The plain HTTP transport: each message is a POST, and its answer is the server's only chance to speak.

use std::io::Read;

use bytes::Bytes;
use reqwest::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{Method, StatusCode};
use uuid::Uuid;

use super::endpoint::{Endpoint, Fault};

pub enum Answer {
    Message(Vec<u8>),
    /// The server will not take this message, so sending it again is pointless.
    Rejected(StatusCode),
}

pub async fn post(endpoint: &Endpoint, uid: Uuid, message: Bytes) -> Result<Answer, Fault> {
    let request = endpoint.request(Method::POST, uid).header(CONTENT_TYPE, "application/x-protobuf");
    let mut response = endpoint.send(request.header(ACCEPT_ENCODING, "gzip").body(message)).await?;
    match response.status() {
        status @ (StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE) => return Ok(Answer::Rejected(status)),
        status if !status.is_success() => return Err(Fault::refusal(&response)),
        _ => {}
    }
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await? {
        endpoint.check_size(body.len() + piece.len())?;
        body.extend(piece);
    }
    if response.headers().get(CONTENT_ENCODING).is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"gzip")) {
        let packed = std::mem::take(&mut body);
        let mut inflated = flate2::read::MultiGzDecoder::new(&packed[..]).take(endpoint.size_limit as u64 + 1);
        inflated.read_to_end(&mut body).map_err(|cause| Fault::new(format!("damaged gzip: {cause}")))?;
        endpoint.check_size(body.len())?;
    }
    Ok(Answer::Message(body))
}
