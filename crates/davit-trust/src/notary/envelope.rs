//! What notation's JWS and COSE envelopes both hold, and the names of their headers.

use jiff::Timestamp;

use crate::x509::Certificate;

pub const CONTENT_TYPE: &str = "application/vnd.cncf.notary.payload.v1+json";

pub const SCHEME: &str = "io.cncf.notary.signingScheme";
pub const SIGNING_TIME: &str = "io.cncf.notary.signingTime";
pub const AUTHENTIC_TIME: &str = "io.cncf.notary.authenticSigningTime";
pub const EXPIRY: &str = "io.cncf.notary.expiry";
pub const TIMESTAMP: &str = "io.cncf.notary.timestampSignature";
pub const X509_SCHEME: &str = "notary.x509";

/// An envelope, taken apart and not yet checked.
pub struct Envelope {
    /// The JOSE name of the algorithm.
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
