//! The Notary v2 prototype: an index that lists the signed manifest, with the signature as its config.
//!
//! The config is `{"signed": …, "signature": …}`, where the exact bytes of the first value are signed. The prototype
//! later wrote the same as a compact JWT, which is read too.

use davit_base::{Error, Result};
use davit_oci::{Annotations, Descriptor, Digest, Location, Manifest, Reference, Target, media};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{Algorithm, Evidence, SigningScheme, same_descriptor};
use crate::encoding::{base64, from_json, malformed, unbase64};
use crate::key::PublicKey;
use crate::signature::{Claims, Signature};
use crate::time::MAX_CLOCK_SKEW;
use crate::x509::{Certificate, path};

#[derive(Deserialize)]
struct Document<'a> {
    #[serde(borrow)]
    signed: &'a RawValue,
    signature: Header,
}

#[derive(Deserialize)]
struct Header {
    typ: String,
    alg: String,
    #[serde(default)]
    x5c: Vec<String>,
    #[serde(default)]
    sig: String,
    #[serde(default)]
    crit: Vec<String>,
}

#[derive(Deserialize)]
struct Signed {
    #[serde(flatten)]
    descriptor: Descriptor,
    references: Option<Vec<String>>,
    exp: Option<i64>,
    nbf: Option<i64>,
    iat: Option<i64>,
}

/// A signer may name only the registries that its certificate names.
pub fn may_name(certificate: &Certificate, reference: &Reference) -> bool {
    matches!(&reference.location, Location::Registry { host, .. } if path::covers_host(certificate, host))
}

/// A signature in either form, taken apart.
struct Parts {
    header: Header,
    claims: Vec<u8>,
    /// The bytes under the signature.
    signed: Vec<u8>,
}

fn open(bytes: &[u8]) -> Result<Parts> {
    if bytes.trim_ascii_start().starts_with(b"{") {
        let Document { signed, signature } = from_json(bytes, "the signature")?;
        return Ok(Parts { header: signature, claims: signed.get().into(), signed: signed.get().into() });
    }

    let text = String::from_utf8_lossy(bytes.trim_ascii());
    let [header, claims, sig] = text.split('.').collect::<Vec<_>>()[..] else {
        return Err(malformed("the signature", "it is neither JSON nor a JWT"));
    };
    let stated: Header = from_json(&unbase64(header, "the header")?, "the header")?;
    Ok(Parts {
        header: Header { sig: sig.to_owned(), ..stated },
        claims: unbase64(claims, "the claims")?,
        signed: format!("{header}.{claims}").into(),
    })
}

pub fn read(bytes: &[u8], subject: &Manifest) -> Result<Signature<Evidence>> {
    let Parts { header, claims, signed } = open(bytes)?;
    if header.typ != "x509" || !header.crit.is_empty() {
        return Err(Error::verification("it is not of the type x509, or has a critical header"));
    }
    let chain = Certificate::chain_in_base64(&header.x5c)?;
    let key = chain[0].key()?;
    let algorithm = Algorithm::named(&header.alg, &key);
    let algorithm = algorithm.ok_or_else(|| Error::verification("its algorithm does not fit its key"))?;
    if !chain[0].verifies(&[algorithm.scheme], signed, &key.der_signature(&unbase64(&header.sig, "the signature")?)) {
        return Err(Error::verification("it does not verify with its own certificate"));
    }

    let signed: Signed = from_json(&claims, "the claims")?;
    same_descriptor(&signed.descriptor, subject)?;
    let time = |stated: Option<i64>| stated.map(Timestamp::from_second).transpose().map_err(|e| malformed("a time", e));
    if let Some(start) = time(signed.nbf)?.filter(|start| Timestamp::now().duration_until(*start) > MAX_CLOCK_SKEW) {
        return Err(Error::verification(format!("it is not valid before {start}")));
    }
    let names = signed.references.unwrap_or_default();
    if let Some(name) = names.iter().find(|name| !name.parse().is_ok_and(|name| may_name(&chain[0], &name))) {
        return Err(Error::verification(format!("its certificate does not cover the host of {name:.300}")));
    }

    let claims =
        Claims { names, annotations: signed.descriptor.annotations, signed_at: time(signed.iat)?, ..Claims::default() };
    let evidence = Evidence { chain, expires: time(signed.exp)?, scheme: SigningScheme::Nv2 };
    Ok(Signature { claims, evidence })
}

/// The bytes to sign.
pub fn payload(
    subject: &Manifest,
    annotations: &Annotations,
    name: Option<&str>,
    expires: Option<Timestamp>,
) -> Vec<u8> {
    let mut signed = json!(Descriptor { annotations: annotations.clone(), ..subject.descriptor() });
    let now = Timestamp::now().as_second();
    signed["references"] = json!(name.as_slice());
    signed["iat"] = now.into();
    signed["nbf"] = now.into();
    if let Some(expires) = expires {
        signed["exp"] = expires.as_second().into();
    }
    signed.to_string().into_bytes()
}

/// The document around what [`payload`] gave.
pub fn seal(payload: &[u8], signature: &[u8], key: &PublicKey, chain: &[Certificate]) -> Result<Vec<u8>> {
    let x5c: Vec<String> = chain.iter().map(|certificate| base64(certificate.der())).collect();
    let header = json!({"typ": "x509", "sig": base64(signature), "alg": Algorithm::for_nv2(key)?.name, "x5c": x5c});
    Ok([br#"{"signed":"#, payload, br#","signature":"#, header.to_string().as_bytes(), b"}"].concat())
}

pub async fn store(target: &dyn Target, subject: &Manifest, document: Vec<u8>) -> Result<Digest> {
    let hint = "nv2 needs a registry with the referrer-metadata API, such as `davit serve`; else use --format notation";
    let config = target.put_bytes(media::NV2_SIGNATURE, document.into()).await?;
    let content = json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": config, "manifests": [subject.descriptor()]});
    let index = Manifest::from_json(&content)?;
    let hinted =
        |error: Error| if error.kind() == davit_base::ErrorKind::InvalidContent { error.hint(hint) } else { error };
    target.put_manifest(&index, None).await.map_err(hinted)?;
    if !target.config_referrers(subject.digest()).await?.iter().any(|listed| listed.digest == *index.digest()) {
        return Err(
            Error::invalid(format!("{} took the signature, but cannot find it again", target.location())).hint(hint)
        );
    }
    Ok(config.digest)
}
