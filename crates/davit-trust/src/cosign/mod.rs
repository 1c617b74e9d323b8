//! The formats of cosign: Sigstore bundles, simple signing, and a file's detached signature.
//!
//! Each comes down to the same [`Evidence`], which either a trusted key or Sigstore can then vouch for.

pub mod bundle;
pub mod log;
pub mod simple;

use davit_base::{Result, task};

use self::log::Log;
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
}

impl Evidence {
    pub fn detached(signed: Message, signature: Vec<u8>, certificate: Option<Vec<u8>>, log: Log) -> Self {
        Self { artifact: signed.clone(), signed, signature, certificate, log }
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
