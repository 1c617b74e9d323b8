//! notation's signatures, in either envelope: the payload, and the rules for headers and chain
//! (the Notary Project's `signature-specification.md`).

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, Manifest, Target, media};
use der::oid::{ObjectIdentifier, db::rfc5280};
use serde::Deserialize;
use serde_json::json;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, KeyUsages};

use super::envelope::{AUTHENTIC_TIME, CONTENT_TYPE, EXPIRY, Envelope, SCHEME, X509_SCHEME};
use super::{Algorithm, Evidence, SigningScheme, cose, jws, same_descriptor};
use crate::encoding::from_json;
use crate::signature::{Claims, Signature};
use crate::x509::{Certificate, path};

pub const JWS: &str = "application/jose+json";
pub const COSE: &str = "application/cose";

/// The extended key usages that the specification bars from a leaf. Any other may stand beside code signing.
const BARRED_PURPOSES: [ObjectIdentifier; 5] = [
    rfc5280::ANY_EXTENDED_KEY_USAGE,
    rfc5280::ID_KP_SERVER_AUTH,
    rfc5280::ID_KP_CLIENT_AUTH,
    rfc5280::ID_KP_EMAIL_PROTECTION,
    rfc5280::ID_KP_TIME_STAMPING,
];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Payload {
    target_artifact: Descriptor,
}

pub fn read(media_type: &str, bytes: &[u8], subject: &Manifest) -> Result<Signature<Evidence>> {
    let envelope = if media_type == COSE { cose::open(bytes) } else { jws::open(bytes) }?;
    let leaf = &envelope.chain[0];
    let key = leaf.key()?;
    let algorithm = Algorithm::for_notation(&key)?;
    if envelope.algorithm != algorithm.name || envelope.content_type != CONTENT_TYPE {
        return Err(Error::verification("its algorithm does not fit its key, or its content type is unknown"));
    }
    if !leaf.verifies(&[algorithm.scheme], envelope.signed.clone(), &key.der_signature(&envelope.signature)) {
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
    Ok(Signature { claims, evidence: Evidence { chain, expires, scheme } })
}

/// The critical headers must be exactly those that davit acts on. Any other, such as a verification plugin, is a
/// check that davit cannot make.
fn check_critical(envelope: &Envelope) -> Result<()> {
    let mut expected = vec![SCHEME];
    if envelope.expires.is_some() {
        expected.push(EXPIRY);
    }
    if envelope.authentic_time.is_some() {
        expected.push(AUTHENTIC_TIME);
    }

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
            let subject = certificate.subject();
            let issuer = certificate.issuer();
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
    let for_code = leaf.purposes()?.is_none_or(|purposes| {
        purposes.contains(&path::CODE_SIGNING) && !purposes.iter().any(|purpose| BARRED_PURPOSES.contains(purpose))
    });
    if leaf.is_authority()? || !critical_usage(leaf).is_some_and(only_signs) || !for_code {
        return Err(Error::verification(format!("the certificate of {} is not one for code signing", leaf.subject()))
            .hint(
                "it must not be a CA, and needs the critical key usage digitalSignature; if it lists purposes, they \
                 include codeSigning, and not TLS, email or timestamps",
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

#[cfg(test)]
mod tests {
    use davit_testkit::pki::{self, CODE_SIGNING, Cert, SERVER_AUTH, TIME_STAMPING};

    use super::*;
    use crate::testing::chain;

    #[test]
    fn a_leaf_may_have_other_purposes_beside_code_signing_but_not_the_barred_ones() {
        const PRIVATE: &str = "1.3.6.1.4.1.311.97.1.0";
        let root = Cert::root("Root");
        for (purposes, passes) in [
            (&[PRIVATE, CODE_SIGNING][..], true),
            (&[CODE_SIGNING, SERVER_AUTH], false),
            (&[CODE_SIGNING, TIME_STAMPING], false),
            (&[CODE_SIGNING, "2.5.29.37.0"], false),
            (&[PRIVATE], false),
        ] {
            let listed: Vec<_> = purposes.iter().map(|purpose| pki::oid(purpose)).collect();
            let key_usage = pki::signer(CODE_SIGNING).remove(0);
            let leaf = root.issue("Leaf", vec![key_usage, pki::extension("2.5.29.37", false, pki::sequence(&listed))]);
            assert_eq!(check_chain(&chain(&[&leaf, &root])).is_ok(), passes, "{purposes:?}");
        }
    }
}
