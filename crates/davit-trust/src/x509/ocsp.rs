//! Asks an OCSP responder about one certificate (RFC 6960).

use std::time::Duration;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use davit_base::{Error, ErrorKind, Result};
use davit_remote::Client;
use der::asn1::OctetString;
use der::oid::db::{rfc5280, rfc5912, rfc6960};
use der::{Any, Decode, Encode};
use jiff::Timestamp;
use x509_cert::ext::pkix::AuthorityInfoAccessSyntax;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_ocsp::{
    BasicOcspResponse, CertId, CertStatus, OcspRequest, OcspResponse, OcspResponseStatus, Request, TbsRequest,
};

use super::status::{Status, check_current, http_url, later_failure, with_timeout};
use super::{Certificate, crl};
use crate::encoding::malformed;

/// An answer with its responder's chain has a few KiB.
const MAX_RESPONSE_BYTES: u64 = 64 << 10;

/// An answer with no `nextUpdate` says that newer ones can be had at any time, so it must be fresh.
const LIFE_IF_UNSTATED: Duration = Duration::from_secs(600);

fn damaged(cause: der::Error) -> Error {
    malformed("the answer", cause)
}

/// Returns `None` if the certificate names no responder.
pub async fn status(client: &Client, certificate: &Certificate, issuer: &Certificate) -> Result<Option<Status>> {
    let access = certificate.extension::<AuthorityInfoAccessSyntax>()?.map(|(_, all)| all.0).unwrap_or_default();
    let mut outcome = Ok(None);
    for responder in access.iter().filter(|one| one.access_method == rfc5280::ID_AD_OCSP) {
        match ask(client, &responder.access_location, certificate, issuer).await {
            Ok(status) => return Ok(Some(status)),
            Err(cause) => {
                let cause = cause.context("OCSP");
                outcome = Err(match outcome {
                    Err(earlier) => later_failure(&earlier, cause),
                    Ok(_) => cause,
                });
            }
        }
    }
    outcome
}

/// SHA-1 only names the issuer here, and it is the one hash that every responder knows (RFC 5019, 2.1.1).
fn identify(certificate: &Certificate, issuer: &Certificate) -> der::Result<CertId> {
    let hash = |bytes: &[u8]| OctetString::new(digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes).as_ref());
    Ok(CertId {
        hash_algorithm: AlgorithmIdentifierOwned { oid: rfc5912::ID_SHA_1, parameters: Some(Any::null()) },
        issuer_name_hash: hash(&issuer.content().subject.to_der()?)?,
        issuer_key_hash: hash(issuer.content().subject_public_key_info.subject_public_key.raw_bytes())?,
        serial_number: certificate.content().serial_number.clone(),
    })
}

async fn ask(client: &Client, at: &GeneralName, certificate: &Certificate, issuer: &Certificate) -> Result<Status> {
    let url = http_url(at)?;
    let id = identify(certificate, issuer).map_err(damaged)?;
    let request_list = vec![Request { req_cert: id.clone(), single_request_extensions: None }];
    let request =
        OcspRequest { tbs_request: TbsRequest { request_list, ..Default::default() }, optional_signature: None };
    let body = request.to_der().map_err(damaged)?.into();
    let response = with_timeout(client.post(&url, "application/ocsp-request", body, MAX_RESPONSE_BYTES)).await?;

    let response = OcspResponse::from_der(&response).map_err(damaged)?;
    let Some(content) = response.response_bytes.filter(|content| content.response_type == rfc6960::ID_PKIX_OCSP_BASIC)
    else {
        let status = response.response_status;
        let is_down = matches!(status, OcspResponseStatus::TryLater | OcspResponseStatus::InternalError);
        let kind = if is_down { ErrorKind::Network } else { ErrorKind::Verification };
        return Err(Error::new(kind, format!("the responder says {status:?}")));
    };
    let basic = BasicOcspResponse::from_der(content.response.as_bytes()).map_err(damaged)?;
    check_responder(client, &basic, content.response.as_bytes(), issuer).await?;

    let names = |id: &CertId| (id.issuer_name_hash.clone(), id.issuer_key_hash.clone(), id.serial_number.clone());
    let single = basic.tbs_response_data.responses.iter().find(|single| names(&single.cert_id) == names(&id));
    let single = single.ok_or_else(|| Error::verification("the answer is about another certificate"))?;
    let this_update = single.this_update.0.to_unix_duration();
    let next_update = single.next_update.map_or(this_update + LIFE_IF_UNSTATED, |next| next.0.to_unix_duration());
    check_current(this_update, next_update).map_err(|error| error.context("the answer"))?;
    match single.cert_status {
        CertStatus::Good(_) => Ok(Status::Good),
        CertStatus::Revoked(_) => Ok(Status::revoked(single.single_extensions.as_ref())),
        CertStatus::Unknown(_) => Err(Error::verification("the responder does not know the certificate")),
    }
}

/// The issuer signs the answer, or a responder that it appointed for that purpose (section 4.2.2.2).
async fn check_responder(client: &Client, basic: &BasicOcspResponse, der: &[u8], issuer: &Certificate) -> Result<()> {
    let signed = |by: &Certificate| by.signed(der, basic.signature_algorithm.oid, &basic.signature);
    if signed(issuer) {
        return Ok(());
    }

    let appointed = |responder: &Certificate| {
        let purposes = responder.purposes().ok().flatten().unwrap_or_default();
        purposes.contains(&rfc5280::ID_KP_OCSP_SIGNING) && responder.is_issued_by(issuer) && signed(responder)
    };
    let responder = basic.certs.iter().flatten().filter_map(|one| Certificate::from_parsed(one).ok()).find(appointed);
    let responder = responder.ok_or_else(|| Error::verification("the answer is not signed for the issuer"))?;
    responder.check_valid_at(Timestamp::now())?;
    let exempt =
        responder.content().extensions.iter().flatten().any(|one| one.extn_id == rfc6960::ID_PKIX_OCSP_NOCHECK);
    if !exempt && let Some(Status::Revoked(_)) = crl::status(client, &responder, issuer).await? {
        return Err(Error::verification("the responder's certificate is revoked"));
    }
    Ok(())
}
