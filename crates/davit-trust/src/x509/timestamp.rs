//! RFC 3161 timestamps from any authority beneath a trusted root, as Notary uses them, and the request for one.

use cms::cert::CertificateChoices;
use cms::content_info::ContentInfo;
use cms::signed_data::{SignedData, SignerInfo};
use davit_base::{Error, Result};
use der::asn1::{AnyRef, OctetString};
use der::oid::ObjectIdentifier;
use der::oid::db::{rfc5911, rfc5912};
use der::{Any, Decode, Encode, Sequence, Tag, Tagged};
use jiff::{SignedDuration, Timestamp, civil, tz::TimeZone};
use x509_cert::ext::pkix::ExtendedKeyUsage;
use x509_cert::spki::AlgorithmIdentifierOwned;

use super::{Certificate, path, schemes};
use crate::encoding::malformed;
use crate::key::{Hash, Scheme};

const TST_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.1.4");
const SIGNING_CERTIFICATE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.47");

/// RFC 3628, 5.2: it promises an accuracy of one second, even where a token states none.
const BASELINE_POLICY: ObjectIdentifier = ObjectIdentifier::new_unwrap("0.4.0.2023.1.1");

/// The signature existed at some moment from `earliest` to `latest`.
pub struct Stamp {
    pub time: Timestamp,
    pub earliest: Timestamp,
    pub latest: Timestamp,
    /// From the authority's certificate to the trusted root.
    pub path: Vec<Certificate>,
}

#[derive(Sequence)]
struct Imprint {
    algorithm: AlgorithmIdentifierOwned,
    hash: OctetString,
}

/// RFC 3161, 2.4.1. It needs no nonce: no older token can be about a signature that was just made.
#[derive(Sequence)]
struct Request {
    version: u8,
    imprint: Imprint,
    wants_certificate: bool,
}

#[derive(Default, Sequence)]
struct Accuracy {
    seconds: Option<u32>,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT", optional = "true")]
    millis: Option<u16>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    micros: Option<u16>,
}

/// RFC 5035, section 4.
#[derive(Sequence)]
struct CertificateId {
    algorithm: Option<AlgorithmIdentifierOwned>,
    hash: OctetString,
    issuer_and_serial: Option<Vec<Any>>,
}

fn refused(why: &str) -> Error {
    Error::verification(format!("its timestamp {why}"))
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    malformed("its timestamp", cause)
}

fn hash_of(algorithm: &AlgorithmIdentifierOwned) -> Result<Hash> {
    match algorithm.oid {
        rfc5912::ID_SHA_256 => Ok(Hash::Sha256),
        rfc5912::ID_SHA_384 => Ok(Hash::Sha384),
        rfc5912::ID_SHA_512 => Ok(Hash::Sha512),
        _ => Err(refused("uses a hash that is weak or unknown")),
    }
}

/// A request to stamp `signature`.
pub fn request(signature: &[u8]) -> Result<Vec<u8>> {
    let algorithm = AlgorithmIdentifierOwned { oid: Hash::Sha256.oid(), parameters: Some(Any::null()) };
    let hash = OctetString::new(Hash::Sha256.of(signature)).map_err(damaged)?;
    Request { version: 1, imprint: Imprint { algorithm, hash }, wants_certificate: true }.to_der().map_err(damaged)
}

/// The token in an authority's response, once it is known to be about `signature`. Who made it is not checked.
pub fn token_in(response: &[u8], signature: &[u8]) -> Result<Vec<u8>> {
    // A response that refuses has a status alone (RFC 3161, 2.4.2).
    let [_status, token] = Vec::<AnyRef>::from_der(response).map_err(damaged)?[..] else {
        return Err(Error::verification("it refused the request"));
    };
    let token = token.to_der().map_err(damaged)?;
    let data: SignedData = ContentInfo::from_der(&token).and_then(|info| info.content.decode_as()).map_err(damaged)?;
    let info = data.encap_content_info.econtent.ok_or_else(|| refused("is empty"))?;
    read_info(info.value(), signature)?;
    Ok(token)
}

/// Verifies that `token` stamps `signature`, and comes from an authority beneath one of `roots`.
pub fn verify(token: &[u8], signature: &[u8], roots: &[Certificate]) -> Result<Stamp> {
    super::check_timestamp_size(token)?;
    let data: SignedData = ContentInfo::from_der(token).and_then(|info| info.content.decode_as()).map_err(damaged)?;
    let content =
        data.encap_content_info.econtent.as_ref().filter(|_| data.encap_content_info.econtent_type == TST_INFO);
    let (Some(content), [signer]) = (content, data.signer_infos.0.as_slice()) else {
        return Err(refused("is not one authority's token"));
    };
    let certificates = data.certificates.iter().flat_map(|set| set.0.iter()).filter_map(|choice| match choice {
        CertificateChoices::Certificate(certificate) => Certificate::from_parsed(certificate).ok(),
        CertificateChoices::Other(_) => None,
    });
    let certificates: Vec<Certificate> = certificates.collect();
    let authority = signer_of(signer, content.value(), &certificates)?;
    // RFC 3161, 2.3: this is its only purpose, and a critical one.
    if !authority
        .extension::<ExtendedKeyUsage>()?
        .is_some_and(|(critical, all)| critical && all.0 == [path::TIME_STAMPING])
    {
        return Err(refused("is signed with a certificate that is not meant for timestamps"));
    }

    let (time, accuracy) = read_info(content.value(), signature)?;
    let path = path::build(authority, &certificates, roots, &path::TIME_STAMPING, time);
    let earliest = time.checked_sub(accuracy).map_err(damaged)?;
    let latest = time.checked_add(accuracy).map_err(damaged)?;
    Ok(Stamp { time, earliest, latest, path: path.map_err(|error| error.context("its timestamp"))? })
}

/// The certificate that the signed attributes name, once its key is known to have signed them (RFC 5652, 5.4).
fn signer_of<'a>(signer: &SignerInfo, content: &[u8], certificates: &'a [Certificate]) -> Result<&'a Certificate> {
    let attributes = signer.signed_attrs.as_ref().ok_or_else(|| refused("has no signed attributes"))?;
    let attribute = |oid| {
        let values: Vec<&Any> =
            attributes.iter().filter(|one| one.oid == oid).flat_map(|one| one.values.iter()).collect();
        <[&Any; 1]>::try_from(values).map(|[value]| value).map_err(|_| refused(&format!("lacks the attribute {oid}")))
    };
    let hash = hash_of(&signer.digest_alg)?;
    if attribute(rfc5911::ID_CONTENT_TYPE)?.decode_as::<ObjectIdentifier>() != Ok(TST_INFO)
        || attribute(rfc5911::ID_MESSAGE_DIGEST)?.value() != hash.of(content)
    {
        return Err(refused("was altered"));
    }

    let lists: Vec<Any> = attribute(SIGNING_CERTIFICATE)?.decode_as().map_err(damaged)?;
    let ids: Vec<CertificateId> = lists.first().map(Any::decode_as).transpose().map_err(damaged)?.unwrap_or_default();
    let id = ids.first().ok_or_else(|| refused("names no certificate"))?;
    let id_hash = id.algorithm.as_ref().map_or(Ok(Hash::Sha256), hash_of)?;
    let named = certificates.iter().find(|certificate| id_hash.of(certificate.der()) == id.hash.as_bytes());
    let certificate = named.ok_or_else(|| refused("lacks its authority's certificate"))?;

    let schemes = match signer.signature_algorithm.oid {
        rfc5912::RSA_ENCRYPTION => vec![Scheme::Pkcs1(hash)],
        rfc5912::ID_EC_PUBLIC_KEY => vec![Scheme::Ecdsa(hash)],
        other => schemes(other),
    };
    if !certificate.verifies(&schemes, attributes.to_der().map_err(damaged)?, signer.signature.as_bytes()) {
        return Err(refused("has a signature that does not verify"));
    }
    Ok(certificate)
}

/// The time and the accuracy in a TSTInfo about `signature`. It is read by position, because the DER library refuses
/// the fractions of a second that RFC 3161 allows.
fn read_info(info: &[u8], signature: &[u8]) -> Result<(Timestamp, SignedDuration)> {
    let parts = Vec::<AnyRef>::from_der(info).map_err(damaged)?;
    let [_version, policy, imprint, _serial, time, rest @ ..] = parts.as_slice() else {
        return Err(damaged("fields are missing"));
    };
    let imprint: Imprint = imprint.decode_as().map_err(damaged)?;
    if hash_of(&imprint.algorithm)?.of(signature) != imprint.hash.as_bytes() {
        return Err(refused("is about another signature"));
    }

    let time = civil::DateTime::strptime("%Y%m%d%H%M%S%.fZ", time.value()).map_err(damaged)?;
    let accuracy = match rest.first().filter(|next| next.tag() == Tag::Sequence) {
        Some(stated) => stated.decode_as().map_err(damaged)?,
        None if policy.decode_as() == Ok(BASELINE_POLICY) => Accuracy { seconds: Some(1), ..Accuracy::default() },
        None => Accuracy::default(),
    };
    let micros = 1_000_000 * i64::from(accuracy.seconds.unwrap_or(0))
        + 1000 * i64::from(accuracy.millis.unwrap_or(0))
        + i64::from(accuracy.micros.unwrap_or(0));
    Ok((TimeZone::UTC.to_timestamp(time).map_err(damaged)?, SignedDuration::from_micros(micros)))
}
