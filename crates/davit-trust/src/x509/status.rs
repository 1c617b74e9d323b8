//! What OCSP and CRLs share: the status of a certificate, and the rules for fetching it and for its freshness.

use std::time::Duration;

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result};
use der::Decode;
use der::asn1::GeneralizedTime;
use der::oid::db::rfc5280;
use jiff::Timestamp;
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::name::GeneralName;

use super::instant;
use crate::time::MAX_CLOCK_SKEW;

/// How long one address may take, retries included, before the next one is tried.
const TIMEOUT: Duration = Duration::from_secs(10);

pub enum Status {
    Good,
    /// With the time from which the key was unsafe, if the authority states one.
    Revoked(Option<Timestamp>),
}

impl Status {
    pub fn revoked(extensions: Option<&Extensions>) -> Self {
        let stated = extensions.into_iter().flatten().find(|one| one.extn_id == rfc5280::ID_CE_INVALIDITY_DATE);
        let date = stated.and_then(|stated| GeneralizedTime::from_der(stated.extn_value.as_bytes()).ok());
        Self::Revoked(date.map(|date| instant(date.to_unix_duration())))
    }
}

/// The address in a name, if davit can fetch it.
pub fn http_url(name: &GeneralName) -> Result<String> {
    match name {
        GeneralName::UniformResourceIdentifier(uri) if uri.as_str().starts_with("http") => Ok(uri.to_string()),
        _ => Err(Error::verification("its address is not HTTP")),
    }
}

/// Whatever keeps a server from answering is a network error: it says nothing of the certificate, and may pass.
pub async fn with_timeout(request: impl Future<Output = Result<Bytes>>) -> Result<Bytes> {
    let late = || Error::network(format!("there is no answer after {} s", TIMEOUT.as_secs()));
    let outcome = tokio::time::timeout(TIMEOUT, request).await.map_err(|_| late())?;
    outcome.map_err(|cause| cause.with_kind(ErrorKind::Network))
}

/// Refuses an answer that is not current. An old "good" could be replayed for ever otherwise.
pub fn check_current(this_update: Duration, next_update: Duration) -> Result<()> {
    let now = Timestamp::now();
    let from = instant(this_update);
    let until = instant(next_update);
    if now.duration_until(from) > MAX_CLOCK_SKEW || now > until {
        return Err(Error::verification(format!("it holds only from {from} to {until}")));
    }
    Ok(())
}

/// Of two failures to learn a status, the later one, as a network error if either was.
pub fn later_failure(earlier: &Error, later: Error) -> Error {
    if earlier.kind() == ErrorKind::Network { later.with_kind(ErrorKind::Network) } else { later }
}
