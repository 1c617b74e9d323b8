//! Whether a chain is revoked: by OCSP where a certificate offers it, else by CRL.
//!
//! A certificate that names neither cannot be revoked. One that names either and gets no sound answer is refused.
//! The addresses come from certificates, so they are used only once the chain is known to be trusted.

use std::time::Duration;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_remote::Client;
use der::Decode;
use der::asn1::GeneralizedTime;
use der::oid::db::rfc5280;
use jiff::Timestamp;
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::name::GeneralName;

use super::{Certificate, crl, instant, ocsp};
use crate::rule::CLOCK_SKEW;

/// For one address, retries included; then the next one gets its turn.
const PATIENCE: Duration = Duration::from_secs(10);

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

/// Checks every certificate of `path` but the last. A signature that was `stamped` before its key became unsafe stands.
pub async fn check(client: &Client, path: &[Certificate], stamped: Option<Timestamp>) -> Result<()> {
    for (certificate, issuer) in path.iter().zip(&path[1..]).rev() {
        let subject = certificate.subject();
        match status(client, certificate, issuer).await {
            Ok(Status::Good) => {}
            Ok(Status::Revoked(Some(unsafe_from))) if stamped.is_some_and(|time| time < unsafe_from) => {}
            Ok(Status::Revoked(_)) => {
                return Err(Error::verification(format!("the certificate of {subject} is revoked")));
            }
            Err(cause) => {
                return Err(Error::verification(format!("the revocation status of {subject} is unknown: {cause}"))
                    .hint(
                        "let this host reach the authority's OCSP or CRL address, or relax revocation in the policy",
                    ));
            }
        }
    }
    Ok(())
}

async fn status(client: &Client, certificate: &Certificate, issuer: &Certificate) -> Result<Status> {
    let by_ocsp = ocsp::status(client, certificate, issuer).await;
    if let Ok(Some(status)) = by_ocsp {
        return Ok(status);
    }
    match (by_ocsp, crl::status(client, certificate, issuer).await) {
        (_, Ok(Some(status))) => Ok(status),
        (Ok(_), Ok(None)) => Ok(Status::Good),
        (Err(first), Err(second)) => Err(second.context(first)),
        (Err(cause), _) | (_, Err(cause)) => Err(cause),
    }
}

/// The address in a name, if davit can fetch it.
pub fn http_url(name: &GeneralName) -> Result<String> {
    match name {
        GeneralName::UniformResourceIdentifier(uri) if uri.as_str().starts_with("http") => Ok(uri.to_string()),
        _ => Err(Error::verification("its address is not HTTP")),
    }
}

pub async fn in_time(request: impl Future<Output = Result<Bytes>>) -> Result<Bytes> {
    let late = || Error::network(format!("there is no answer after {} s", PATIENCE.as_secs()));
    tokio::time::timeout(PATIENCE, request).await.map_err(|_| late())?
}

/// Refuses an answer that is not current. An old "good" could be replayed for ever otherwise.
pub fn check_current(this_update: Duration, next_update: Duration) -> Result<()> {
    let (now, from, until) = (Timestamp::now(), instant(this_update), instant(next_update));
    match now.duration_until(from) <= CLOCK_SKEW && now <= until {
        true => Ok(()),
        false => Err(Error::verification(format!("it holds only from {from} to {until}"))),
    }
}
