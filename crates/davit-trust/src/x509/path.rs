//! The path from a certificate to a trusted authority.
//!
//! webpki finds it, and checks signatures, times, purposes and constraints along it. It takes an anchor on faith
//! and ignores key usage, so those are checked here.

use std::time::Duration;

use davit_base::{Error, Result};
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5280;
use jiff::Timestamp;
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};
use webpki::EndEntityCert;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, SubjectAltName};

use super::Certificate;
use super::subject::common_name;

pub static CODE_SIGNING: ObjectIdentifier = rfc5280::ID_KP_CODE_SIGNING;
pub static TIME_STAMPING: ObjectIdentifier = rfc5280::ID_KP_TIME_STAMPING;

/// The path from `leaf`, through some of `others`, to one of `anchors`, with each one valid at `time`.
/// A leaf that is itself among the anchors is a whole path.
pub fn build(
    leaf: &Certificate,
    others: &[Certificate],
    anchors: &[Certificate],
    purpose: &'static ObjectIdentifier,
    time: Timestamp,
) -> Result<Vec<Certificate>> {
    leaf.check_valid_at(time)?;
    let signs = leaf.extension::<KeyUsage>()?.is_none_or(|(_, usage)| usage.digital_signature());
    if !signs || leaf.purposes()?.is_some_and(|purposes| !purposes.contains(purpose)) {
        return Err(Error::verification(format!("the certificate of {} is not meant for this use", leaf.subject())));
    }
    if anchors.contains(leaf) {
        return Ok(vec![leaf.clone()]);
    }

    // An authority that was renewed has several certificates, and only one of them need hold.
    let mut first_fault = None;
    for anchor in anchors {
        match to_anchor(leaf, others, anchor, purpose, time) {
            Ok(Some(path)) => return Ok(path),
            Ok(None) => {}
            Err(fault) => first_fault = first_fault.or(Some(fault)),
        }
    }
    Err(first_fault.unwrap_or_else(|| untrusted(leaf)))
}

/// The path for code signing from the first certificate of `chain` to its last, at a time when all have become valid.
pub fn along(chain: &[Certificate]) -> Result<Vec<Certificate>> {
    let ends = chain.first().zip(chain.last());
    let (leaf, anchor) = ends.ok_or_else(|| Error::verification("there is no certificate"))?;
    let all_valid = chain.iter().map(Certificate::not_before).max().unwrap_or_default();
    build(leaf, &chain[1..], std::slice::from_ref(anchor), &CODE_SIGNING, all_valid)
}

/// Goes on from the anchor of `path` through its issuers among `trusted`, and then by one issuer among `others`. With
/// its issuer behind it, a trusted certificate can be checked for revocation too.
pub fn with_issuers(mut path: Vec<Certificate>, trusted: &[Certificate], others: &[Certificate]) -> Vec<Certificate> {
    let next_issuer = |path: &[Certificate], among: &[Certificate]| {
        let top = path.last().filter(|top| !top.is_issued_by(top))?;
        among.iter().find(|issuer| !path.contains(issuer) && top.is_issued_by(issuer)).cloned()
    };
    while let Some(issuer) = next_issuer(&path, trusted) {
        path.push(issuer);
    }
    path.extend(next_issuer(&path, others));
    path
}

pub fn untrusted(leaf: &Certificate) -> Error {
    Error::verification(format!("the certificate of {} does not lead to a trusted authority", leaf.subject()))
}

fn explain(cause: webpki::Error) -> String {
    use webpki::Error as Cause;
    match cause {
        Cause::CertExpired { .. } => "an issuer's certificate has expired".into(),
        Cause::CertNotValidYet { .. } => "an issuer's certificate is not valid yet".into(),
        Cause::InvalidSignatureForPublicKey => "the issuer that a certificate names did not sign it".into(),
        Cause::EndEntityUsedAsCa => "an issuer is not a CA".into(),
        Cause::CaUsedAsEndEntity => "it is the certificate of a CA".into(),
        Cause::UnsupportedCertVersion => "a certificate is not X.509 version 3".into(),
        other => other.to_string(),
    }
}

/// None if no path leads to this anchor.
fn to_anchor(
    leaf: &Certificate,
    others: &[Certificate],
    anchor: &Certificate,
    purpose: &'static ObjectIdentifier,
    time: Timestamp,
) -> Result<Option<Vec<Certificate>>> {
    let fault =
        |cause| Error::verification(format!("the chain of {} is not valid: {}", leaf.subject(), explain(cause)));
    let leaf_der = CertificateDer::from(leaf.der());
    let anchor_der = CertificateDer::from(anchor.der());
    let others: Vec<CertificateDer> = others.iter().map(|other| other.der().into()).collect();
    let Ok(anchors) = webpki::anchor_from_trusted_cert(&anchor_der).map(|anchor| [anchor]) else { return Ok(None) };
    let at = UnixTime::since_unix_epoch(Duration::from_secs(time.as_second().try_into().unwrap_or(0)));
    let usage = webpki::KeyUsage::required_if_present(purpose.as_bytes());
    let entity = EndEntityCert::try_from(&leaf_der).map_err(fault)?;
    let found = match entity.verify_for_usage(webpki::ALL_VERIFICATION_ALGS, &anchors, &others, at, usage, None, None) {
        Err(webpki::Error::UnknownIssuer) => return Ok(None),
        found => found.map_err(fault)?,
    };

    let mut path = vec![leaf.clone()];
    for intermediate in found.intermediate_certificates() {
        path.push(Certificate::from_der(intermediate.der().to_vec())?);
    }
    path.push(anchor.clone());

    anchor.check_valid_at(time)?;
    for (beneath, issuer) in path[1..].iter().enumerate() {
        let constraints = issuer.extension::<BasicConstraints>()?.map(|(_, constraints)| constraints);
        let reaches = |limit: u8| beneath <= limit.into();
        if !constraints.is_some_and(|stated| stated.ca && stated.path_len_constraint.is_none_or(reaches))
            || !issuer.extension::<KeyUsage>()?.is_none_or(|(_, usage)| usage.key_cert_sign())
        {
            return Err(Error::verification(format!("{} may not issue the certificates beneath it", issuer.subject())));
        }
    }
    Ok(Some(path))
}

/// Whether a certificate names a registry's host, whatever its port. The Common Name counts only if no alternative
/// name is a DNS name (RFC 6125, 6.4.4).
pub fn covers_host(certificate: &Certificate, host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name);
    if !has_dns_names(certificate) && common_name(certificate).is_some_and(|common| name_matches(&common, name)) {
        return true;
    }

    let der = CertificateDer::from(certificate.der());
    let pair = EndEntityCert::try_from(&der).ok().zip(ServerName::try_from(name.trim_matches(['[', ']'])).ok());
    pair.is_some_and(|(certificate, name)| certificate.verify_is_valid_for_subject_name(&name).is_ok())
}

/// True also if the extension cannot be read.
fn has_dns_names(certificate: &Certificate) -> bool {
    match certificate.extension::<SubjectAltName>() {
        Ok(Some((_, names))) => names.0.iter().any(|name| matches!(name, GeneralName::DnsName(_))),
        Ok(None) => false,
        Err(_) => true,
    }
}

/// A wildcard stands for the first label alone.
fn name_matches(stated: &str, host: &str) -> bool {
    match (stated.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, parent))) => domain.contains('.') && domain.eq_ignore_ascii_case(parent),
        _ => stated.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use davit_testkit::pki::{self, Cert, HOUR};

    use super::*;
    use crate::testing::{assert_fails, chain};

    #[test]
    fn the_common_name_names_a_host_only_without_dns_names() {
        let root = Cert::root("Root");
        let covers = |leaf: &Cert, host| covers_host(&chain(&[leaf])[0], host);
        let leaf = root.issue("R.example", pki::signer(pki::CODE_SIGNING));
        assert!(covers(&leaf, "r.example:5000") && !covers(&leaf, "a.r.example"));
        assert!(covers(&leaf.clone().with(pki::named("me@example.com")), "r.example"));
        assert!(!covers(&leaf.with(pki::named("other.example")), "r.example"));

        let wildcard = root.issue("*.r.example", pki::signer(pki::CODE_SIGNING));
        assert!(
            covers(&wildcard, "a.r.example") && !covers(&wildcard, "b.a.r.example") && !covers(&wildcard, "r.example")
        );
    }

    #[test]
    fn a_path_needs_the_purpose_the_time_and_issuers_that_are_authorities() {
        let root = Cert::root("Root");
        let middle = root.issue("Middle", pki::authority());
        let signer = || pki::signer(pki::CODE_SIGNING);
        let build_via = |leaf: &Cert, via: &Cert| {
            build(&chain(&[leaf])[0], &chain(&[via]), &chain(&[&root]), &CODE_SIGNING, Timestamp::now())
        };
        assert_eq!(build_via(&middle.issue("Leaf", signer()), &middle).unwrap().len(), 3);

        let server = middle.issue("Server", pki::signer(pki::SERVER_AUTH));
        assert_fails(build_via(&server, &middle), "not meant for this use");
        assert_fails(build_via(&Cert::new("Old", Some(&middle), -2 * HOUR..-HOUR, signer()), &middle), "expired");
        let no_authority = root.issue("Leaf", signer());
        assert_fails(build_via(&no_authority.issue("Below", signer()), &no_authority), "is not a CA");
        let impostor = Cert::root("Middle");
        assert!(build_via(&impostor.issue("Leaf", signer()), &middle).is_err());
    }
}
