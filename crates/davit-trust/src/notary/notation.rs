//! What notation's two envelopes share: the payload, the headers, and the rules for algorithm and chain
//! (the Notary Project's `signature-specification.md`).

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, Manifest, Target, media};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, KeyUsages};

use super::{Evidence, SigningScheme, cose, jws, same_descriptor};
use crate::encoding::from_json;
use crate::key::{Hash, Kind, PublicKey, Scheme};
use crate::signature::{self, Claims, Signature};
use crate::x509::{Certificate, path};

pub const JWS: &str = "application/jose+json";
pub const COSE: &str = "application/cose";
pub const CONTENT_TYPE: &str = "application/vnd.cncf.notary.payload.v1+json";

pub const SCHEME: &str = "io.cncf.notary.signingScheme";
pub const SIGNING_TIME: &str = "io.cncf.notary.signingTime";
pub const AUTHENTIC_TIME: &str = "io.cncf.notary.authenticSigningTime";
pub const EXPIRY: &str = "io.cncf.notary.expiry";
pub const TIMESTAMP: &str = "io.cncf.notary.timestampSignature";
pub const X509_SCHEME: &str = "notary.x509";

/// An envelope, taken apart and not yet checked.
pub struct Envelope {
    /// By its JOSE name.
    pub algorithm: String,
    pub content_type: String,
    pub critical: Vec<String>,
    pub scheme: String,
    pub signing_time: Option<Timestamp>,
    pub authentic_time: Option<Timestamp>,
    pub expires: Option<Timestamp>,
    pub payload: Vec<u8>,
    /// The bytes under the signature.
    pub signed: Vec<u8>,
    pub signature: Vec<u8>,
    pub chain: Vec<Certificate>,
    pub timestamp: Option<Vec<u8>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Payload {
    target_artifact: Descriptor,
}

/// The key dictates the algorithm, so an envelope cannot choose a weaker one.
pub fn algorithm(key: &PublicKey) -> Result<(&'static str, Scheme)> {
    match (key.kind(), key.bits()) {
        (Kind::P256, _) => Ok(("ES256", Scheme::Ecdsa(Hash::Sha256))),
        (Kind::P384, _) => Ok(("ES384", Scheme::Ecdsa(Hash::Sha384))),
        (Kind::P521, _) => Ok(("ES512", Scheme::Ecdsa(Hash::Sha512))),
        (Kind::Rsa, 2048) => Ok(("PS256", Scheme::Pss(Hash::Sha256))),
        (Kind::Rsa, 3072) => Ok(("PS384", Scheme::Pss(Hash::Sha384))),
        (Kind::Rsa, 4096) => Ok(("PS512", Scheme::Pss(Hash::Sha512))),
        _ => Err(Error::verification("notation takes only ECDSA keys, and RSA keys of 2048, 3072 or 4096 bits")),
    }
}

pub fn read(media_type: &str, bytes: &[u8], subject: &Manifest) -> Result<Signature> {
    let envelope = if media_type == COSE { cose::open(bytes) } else { jws::open(bytes) }?;
    let (leaf, key) = (&envelope.chain[0], envelope.chain[0].key()?);
    let (name, scheme) = algorithm(&key)?;
    if envelope.algorithm != name || envelope.content_type != CONTENT_TYPE {
        return Err(Error::verification("its algorithm does not fit its key, or its content type is unknown"));
    }
    if !leaf.verifies(&[scheme], envelope.signed.clone(), &key.der_signature(&envelope.signature)) {
        return Err(Error::verification("it does not verify with its own certificate"));
    }
    check_critical(&envelope)?;
    check_chain(&envelope.chain)?;
    let signed = from_json::<Payload>(&envelope.payload, "the payload")?.target_artifact;
    same_descriptor(&signed, subject)?;
    let Envelope { chain, expires, signature, timestamp, .. } = envelope;
    let (scheme, time) = match (envelope.scheme.as_str(), envelope.signing_time, envelope.authentic_time) {
        (X509_SCHEME, Some(time), None) => (SigningScheme::X509 { signature, timestamp }, time),
        ("notary.x509.signingAuthority", None, Some(time)) => (SigningScheme::SigningAuthority(time), time),
        _ => return Err(Error::verification("its signing scheme is unknown, or does not fit its signing time")),
    };
    let claims = Claims { annotations: signed.annotations, signed_at: Some(time), ..Claims::default() };
    Ok(Signature { claims, evidence: signature::Evidence::Notary(Evidence { chain, expires, scheme }) })
}

/// The critical headers must be exactly those that davit acts on. Any other, such as a verification plugin, is a
/// check that davit cannot make.
fn check_critical(envelope: &Envelope) -> Result<()> {
    let present =
        [(SCHEME, true), (EXPIRY, envelope.expires.is_some()), (AUTHENTIC_TIME, envelope.authentic_time.is_some())];
    let expected: Vec<&str> = present.into_iter().filter_map(|(name, there)| there.then_some(name)).collect();
    if let Some(unknown) = envelope.critical.iter().find(|name| !expected.contains(&name.as_str())) {
        return Err(Error::verification(format!(
            "it has the critical header {unknown:.100}, which davit cannot check"
        )));
    }
    match expected.iter().find(|name| !envelope.critical.iter().any(|stated| stated == *name)) {
        Some(name) => Err(Error::verification(format!("its header {name} is not marked critical"))),
        None => Ok(()),
    }
}

/// A complete chain from a code-signing leaf to a root, in order. Whether it is trusted, or valid now, comes later.
pub fn check_chain(chain: &[Certificate]) -> Result<()> {
    let [leaf, issuers @ ..] = chain else { return Err(Error::verification("there is no certificate")) };
    let root = issuers.last().unwrap_or(leaf);
    for (certificate, issuer) in chain.iter().zip(issuers.iter().chain([root])) {
        if !certificate.is_issued_by(issuer) {
            let (subject, issuer) = (certificate.subject(), certificate.issuer());
            return Err(Error::verification(format!(
                "the chain breaks after {subject}: no certificate of {issuer} that signed it with SHA-2 comes next"
            )));
        }
    }
    let critical_usage = |certificate: &Certificate| {
        let usage = certificate.extension::<KeyUsage>().ok().flatten();
        usage.filter(|(critical, _)| *critical).map(|(_, usage)| usage)
    };
    let only_signs = |usage: KeyUsage| usage.0 - KeyUsages::NonRepudiation == KeyUsages::DigitalSignature;
    let for_code = leaf.purposes()?.is_none_or(|purposes| purposes == [path::CODE_SIGNING]);
    if leaf.is_authority()? || !critical_usage(leaf).is_some_and(only_signs) || !for_code {
        return Err(Error::verification(format!("the certificate of {} is not one for code signing", leaf.subject()))
            .hint(
                "it must not be a CA, and needs the critical key usage digitalSignature and no purpose but codeSigning",
            ));
    }
    for issuer in issuers {
        let constrained =
            issuer.extension::<BasicConstraints>()?.is_some_and(|(critical, stated)| critical && stated.ca);
        if !constrained || !critical_usage(issuer).is_some_and(|usage| usage.key_cert_sign()) {
            return Err(Error::verification(format!("the certificate of {} is not one of a CA", issuer.subject()))
                .hint("a CA needs critical basic constraints, and the critical key usage keyCertSign"));
        }
    }
    path::along(chain).map(drop)
}

/// Stores a JWS envelope as a referrer of `subject`.
pub async fn store(
    target: &dyn Target,
    subject: &Manifest,
    envelope: Vec<u8>,
    chain: &[Certificate],
) -> Result<Digest> {
    let thumbprints: Vec<String> = chain.iter().map(|certificate| Digest::of(certificate.der()).hex().into()).collect();
    // notation looks for its type in the config, and registries in `artifactType`.
    let config = target.put_bytes(media::NOTATION_SIGNATURE, "{}".into()).await?;
    let layer = target.put_bytes(JWS, envelope.into()).await?;
    let manifest = Manifest::from_json(&json!({
        "schemaVersion": 2, "mediaType": media::MANIFEST, "artifactType": media::NOTATION_SIGNATURE,
        "config": config, "layers": [layer], "subject": subject.descriptor(),
        "annotations": {"io.cncf.notary.x509chain.thumbprint#S256": json!(thumbprints).to_string()},
    }))?;
    target.put_manifest(&manifest, None).await?;
    Ok(layer.digest)
}
