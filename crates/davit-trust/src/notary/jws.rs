//! notation's JWS envelope, in the flattened JSON form (RFC 7515, 7.2.2).

use davit_base::{Error, Result};
use davit_oci::{Annotations, Descriptor, Manifest};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;

use super::Algorithm;
use super::envelope::{CONTENT_TYPE, EXPIRY, Envelope, SCHEME, SIGNING_TIME, TIMESTAMP, X509_SCHEME};
use crate::encoding::{base64, base64_url, from_json, unbase64};
use crate::key::PublicKey;
use crate::x509::Certificate;

#[derive(Deserialize)]
struct Flattened {
    payload: String,
    protected: String,
    header: Unprotected,
    signature: String,
}

#[derive(Deserialize)]
struct Unprotected {
    x5c: Vec<String>,
    #[serde(rename = "io.cncf.notary.timestampSignature")]
    timestamp: Option<String>,
}

#[derive(Deserialize)]
struct Protected {
    alg: String,
    cty: String,
    crit: Vec<String>,
    #[serde(rename = "io.cncf.notary.signingScheme")]
    scheme: String,
    #[serde(rename = "io.cncf.notary.signingTime")]
    signing_time: Option<Timestamp>,
    #[serde(rename = "io.cncf.notary.authenticSigningTime")]
    authentic_time: Option<Timestamp>,
    #[serde(rename = "io.cncf.notary.expiry")]
    expires: Option<Timestamp>,
}

pub(super) fn open(bytes: &[u8]) -> Result<Envelope> {
    let jws: Flattened = from_json(bytes, "the envelope")?;
    let protected: Protected = from_json(&unbase64(&jws.protected, "the header")?, "the header")?;
    Ok(Envelope {
        algorithm: protected.alg,
        content_type: protected.cty,
        critical: protected.crit,
        scheme: protected.scheme,
        signing_time: protected.signing_time,
        authentic_time: protected.authentic_time,
        expires: protected.expires,
        payload: unbase64(&jws.payload, "the payload")?,
        signed: format!("{}.{}", jws.protected, jws.payload).into_bytes(),
        signature: unbase64(&jws.signature, "the signature")?,
        chain: Certificate::chain_in_base64(&jws.header.x5c)?,
        timestamp: jws.header.timestamp.map(|token| unbase64(&token, "the timestamp")).transpose()?,
    })
}

/// The bytes to sign.
pub fn payload(
    subject: &Manifest,
    annotations: &Annotations,
    key: &PublicKey,
    expires: Option<Timestamp>,
) -> Result<Vec<u8>> {
    let mut header = json!({
        "alg": Algorithm::for_notation(key)?.name, "cty": CONTENT_TYPE, "crit": [SCHEME],
        SCHEME: X509_SCHEME, SIGNING_TIME: format!("{:.0}", Timestamp::now()),
    });
    if let Some(expires) = expires {
        header["crit"] = json!([SCHEME, EXPIRY]);
        header[EXPIRY] = format!("{expires:.0}").into();
    }
    let content = json!({"targetArtifact": Descriptor { annotations: annotations.clone(), ..subject.descriptor() }});
    Ok(format!("{}.{}", base64_url(header.to_string()), base64_url(content.to_string())).into_bytes())
}

/// The envelope around what [`payload`] gave.
pub fn seal(payload: &[u8], signature: &[u8], chain: &[Certificate], timestamp: Option<&[u8]>) -> Result<Vec<u8>> {
    let parts = std::str::from_utf8(payload).ok().and_then(|text| text.split_once('.'));
    let (protected, payload) = parts.ok_or_else(|| Error::verification("it is not a header and a payload"))?;
    let x5c: Vec<String> = chain.iter().map(|certificate| base64(certificate.der())).collect();
    let mut header = json!({"x5c": x5c, "io.cncf.notary.signingAgent": concat!("davit/", env!("CARGO_PKG_VERSION"))});
    if let Some(token) = timestamp {
        header[TIMESTAMP] = base64(token).into();
    }
    let jws = json!({"payload": payload, "protected": protected, "header": header, "signature": base64_url(signature)});
    Ok(jws.to_string().into_bytes())
}
