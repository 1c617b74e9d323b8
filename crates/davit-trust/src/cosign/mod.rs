//! The formats of cosign: Sigstore bundles, simple signing, attestations at a tag, and a file's detached signature.
//!
//! Each comes down to the same [`Evidence`], which either a trusted key or Sigstore can then vouch for.

pub mod bundle;
pub mod dsse;
pub mod log;
pub mod simple;
pub mod tagged;

use davit_base::{Result, task};
use davit_oci::{Descriptor, Manifest, media};
use sigstore_verify::types::DsseEnvelope;

use self::log::Log;
use crate::attestation::statement::SIGN_PREDICATE;
use crate::key::{Message, PublicKey};

#[derive(Clone)]
pub struct Evidence {
    /// The bytes under the signature.
    pub signed: Message,
    pub signature: Vec<u8>,
    /// What the signature is about: `signed` itself, or the subject of the statement in there.
    pub artifact: Message,
    /// The signer's certificate, in DER.
    pub certificate: Option<Vec<u8>>,
    pub log: Log,
    /// The DSSE envelope, if it came outside a bundle.
    pub envelope: Option<DsseEnvelope>,
    /// An RFC 3161 response that came outside a bundle.
    pub timestamp: Option<Vec<u8>>,
}

/// The predicate type that a manifest's annotations state for the attestation in `layer`. Nothing proves it.
pub fn stated_predicate_type<'a>(manifest: &'a Manifest, layer: &'a Descriptor) -> Option<&'a str> {
    let stated = if layer.media_type == dsse::MEDIA_TYPE {
        layer.annotation(dsse::PREDICATE_ANNOTATION)
    } else if layer.media_type.starts_with(media::SIGSTORE_BUNDLE_PREFIX) {
        manifest.annotation(bundle::PREDICATE_ANNOTATION)
    } else {
        None
    };
    stated.filter(|stated| *stated != SIGN_PREDICATE)
}

/// The distinct predicate types that a manifest states for the attestations in it. Nothing proves them.
pub fn predicate_types(manifest: &Manifest) -> Vec<String> {
    let stated = manifest.layers().iter().filter_map(|layer| stated_predicate_type(manifest, layer));
    let mut types: Vec<String> = stated.map(str::to_owned).collect();
    types.sort();
    types.dedup();
    types
}

impl Evidence {
    pub fn detached(signed: Message, signature: Vec<u8>, certificate: Option<Vec<u8>>, log: Log) -> Self {
        Self { artifact: signed.clone(), signed, signature, certificate, log, envelope: None, timestamp: None }
    }

    /// The one of `keys` that made the signature.
    pub async fn signing_key(&self, keys: &[PublicKey]) -> Result<Option<PublicKey>> {
        let keys = keys.to_vec();
        let signed = self.signed.clone();
        let signature = self.signature.clone();
        task::blocking(move || {
            let mut outcome = Ok(None);
            for key in keys {
                match key.verifies_cosign(&signed, &signature) {
                    Ok(true) => return Ok(Some(key)),
                    Ok(false) => {}
                    Err(cause) => outcome = Err(cause),
                }
            }
            outcome
        })
        .await
    }
}
