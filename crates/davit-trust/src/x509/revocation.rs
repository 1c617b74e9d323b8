//! Whether a chain is revoked: by OCSP where a certificate offers it, else by CRL.
//!
//! A certificate that names neither cannot be revoked. One that names either and gets no sound answer is refused,
//! with a network error if a server could not be reached.
//! The addresses come from certificates, so they are used only once the chain is known to be trusted.

use davit_base::{Error, ErrorKind, Result};
use davit_remote::Client;
use jiff::Timestamp;

use super::status::{Status, later_failure};
use super::{Certificate, crl, ocsp};

/// The cause of a refusal for want of a sound answer.
#[derive(Debug, thiserror::Error)]
#[error("the revocation status is unknown")]
pub struct UnknownStatus(#[source] Error);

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
                let kind =
                    if cause.kind() == ErrorKind::Network { ErrorKind::Network } else { ErrorKind::Verification };
                return Err(Error::new(kind, format!("the revocation status of {subject} is unknown: {cause}"))
                    .hint("let this host reach the authority's OCSP or CRL address, or relax revocation in the policy")
                    .with_source(UnknownStatus(cause)));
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
        (Err(first), Err(second)) => Err(later_failure(&first, second.context(&first))),
        (Err(cause), _) | (_, Err(cause)) => Err(cause),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::{Arc, Mutex};

    use davit_testkit::mock::{Mock, reply};
    use davit_testkit::pki::{self, Cert, HOUR};
    use jiff::SignedDuration;

    use super::*;
    use crate::testing::{assert_fails, chain};

    #[tokio::test]
    async fn a_server_that_is_down_is_a_network_error() {
        let server = Mock::new(|_| reply(404, ""));
        let url = format!("http://{}/", server.address);
        let ca = Cert::root("Root");
        for pointer in [pki::list_at("2.5.29.31", &url), pki::ocsp_at(&url)] {
            let leaf = ca.issue("Leaf", pki::signer(pki::CODE_SIGNING)).with(pointer);
            let client = Client::new(Default::default(), BTreeMap::new());
            assert_eq!(check(&client, &chain(&[&leaf, &ca]), None).await.unwrap_err().kind(), ErrorKind::Network);
        }
    }

    #[tokio::test]
    async fn a_list_counts_only_if_it_is_current_and_the_issuers() {
        let list = Arc::<Mutex<Vec<u8>>>::default();
        let served = list.clone();
        let server = Mock::new(move |_| reply(200, served.lock().unwrap().clone()));
        let ca = Cert::root("Root");
        let points = pki::list_at("2.5.29.31", &format!("http://{}/ca.crl", server.address));
        let leaf = ca.issue("Leaf", pki::signer(pki::CODE_SIGNING)).with(points);
        let path = chain(&[&leaf, &ca]);
        let client = Client::new(Default::default(), BTreeMap::new());
        let check_with = |crl: Vec<u8>, stamped| {
            *list.lock().unwrap() = crl;
            check(&client, &path, stamped)
        };

        check_with(ca.crl(1, -HOUR..HOUR, &[], &[]), None).await.unwrap();
        assert_fails(check_with(ca.crl(1, -2 * HOUR..-HOUR, &[], &[]), None).await, "holds only from");
        assert!(crate::is_inconclusive(&check_with(b"<html>".to_vec(), None).await.unwrap_err()));
        assert_fails(check_with(Cert::root("Root").crl(1, -HOUR..HOUR, &[], &[]), None).await, "not signed by");

        let compromised = ca.crl(1, -HOUR..HOUR, &[(&leaf, 1)], &[]);
        assert!(!crate::is_inconclusive(&check_with(compromised.clone(), None).await.unwrap_err()));
        assert_fails(check_with(compromised.clone(), None).await, "is revoked");
        assert_fails(check_with(compromised.clone(), Some(Timestamp::now())).await, "is revoked");
        check_with(compromised, Some(Timestamp::now() - SignedDuration::from_mins(30))).await.unwrap();
    }
}
