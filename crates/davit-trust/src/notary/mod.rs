//! Notary signatures, which carry an X.509 chain: notation 1.x, and the nv2 prototype before it.
//!
//! Reading one proves its integrity: the leaf certificate's key signed this manifest. An [`Authority`] then decides
//! whether that certificate is to be trusted.

mod algorithm;
mod authority;
mod cose;
mod envelope;
pub mod jws;
pub mod notation;
pub mod nv2;

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Manifest};
use jiff::Timestamp;

pub use self::algorithm::Algorithm;
pub use self::authority::{Action, Actions, Authority};
use crate::signature::same_subject;
use crate::x509::Certificate;

pub struct Evidence {
    /// Leaf first, and never empty.
    chain: Vec<Certificate>,
    expires: Option<Timestamp>,
    scheme: SigningScheme,
}

enum SigningScheme {
    /// `notary.x509`. Only a timestamp of the signature's bytes can tell when it was made.
    X509 { signature: Vec<u8>, timestamp: Option<Vec<u8>> },
    /// `notary.x509.signingAuthority`: a signing service, whose word for the time is trusted.
    SigningAuthority(Timestamp),
    /// Its chain may be incomplete, and must be valid now.
    Nv2,
}

/// Both forms sign a descriptor, all of which must match.
fn same_descriptor(signed: &Descriptor, subject: &Manifest) -> Result<()> {
    same_subject(signed.digest.as_str(), subject.digest())?;
    if signed.size != subject.size() || signed.media_type != subject.media_type() {
        return Err(Error::verification("it signs another size or media type than the manifest has"));
    }
    Ok(())
}
