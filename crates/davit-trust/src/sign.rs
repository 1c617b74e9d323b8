//! Signing a manifest, in two steps with the key's work between them: a payload is drafted, and its signature is
//! attached. A key in an HSM does that work elsewhere. Nothing is contacted but the target.

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Annotations, Digest, Manifest, Place, Reference, Target};
use jiff::Timestamp;
use serde::Serialize;

use crate::cosign::{bundle, simple};
use crate::encoding::unbase64;
use crate::key::{Message, PrivateKey, PublicKey};
use crate::{Format, SIGNED_AT};

/// Whether signatures are dated and their age is checked. `AUTONOMY_TRUST_TIME=false` is for hosts with no clock.
pub fn trusts_time() -> Result<bool> {
    let value = std::env::var_os("AUTONOMY_TRUST_TIME").unwrap_or_default();
    match value.to_string_lossy().trim().to_ascii_lowercase().as_str() {
        "" | "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        other => Err(Error::usage(format!("AUTONOMY_TRUST_TIME is `{other}`, not true or false"))),
    }
}

/// What to sign besides the digest, and in which format.
#[derive(Clone, Debug, Default)]
pub struct Signing {
    pub format: Format,
    pub annotations: Annotations,
    /// The name to sign; by default the repository that holds the manifest, and none for a layout.
    pub name: Option<Reference>,
    /// Whether a cosign signature gets the annotation [`SIGNED_AT`].
    pub dated: bool,
}

/// A signature that was stored.
#[derive(Clone, Debug, Serialize)]
pub struct Stored {
    pub format: Format,
    pub subject: Digest,
    /// The digest of its envelope.
    pub signature: Digest,
    /// The fingerprint of its key.
    pub key: Digest,
}

impl Signing {
    /// The bytes to sign for `subject`, which `reference` led to.
    pub fn payload(&self, reference: &Reference, subject: &Manifest) -> Result<Vec<u8>> {
        let in_registry = matches!(reference.place, Place::Registry { .. });
        let name = self.name.as_ref().map(Reference::to_string).or(in_registry.then(|| reference.place.to_string()));
        let mut annotations = self.annotations.clone();
        if self.dated {
            annotations.entry(SIGNED_AT.to_owned()).or_insert_with(|| format!("{:.0}", Timestamp::now()));
        }
        match self.format {
            Format::Bundle => Ok(bundle::payload(subject.digest(), name.as_deref(), &annotations)),
            Format::Simple => Ok(simple::payload(subject.digest(), name.as_deref(), &annotations)),
            Format::Detached => Err(Error::usage("only a file has a detached signature")),
        }
    }

    /// Signs `subject` and stores the signature beside those that are there. The caller finishes the target.
    pub async fn sign(
        &self,
        target: &dyn Target,
        reference: &Reference,
        subject: &Manifest,
        key: &PrivateKey,
    ) -> Result<Stored> {
        let payload = self.payload(reference, subject)?;
        let signature = key.sign(key.public().kind().cosign_schemes()[0], &Message::of(payload.clone()))?;
        self.attach(target, subject, payload, &signature, key.public()).await
    }

    /// Stores a signature that was made elsewhere, in base64 or binary, once it is known to be by `key`, over
    /// `payload`, and about `subject`.
    pub async fn attach(
        &self,
        target: &dyn Target,
        subject: &Manifest,
        payload: Vec<u8>,
        signature: &[u8],
        key: &PublicKey,
    ) -> Result<Stored> {
        let text = davit_base::text::decode(signature, "");
        let decoded = text.and_then(|text| unbase64(&text, "")).unwrap_or_else(|_| signature.to_vec());
        let signature = key.der_signature(&decoded);
        if !key.verifies_cosign(&Message::of(payload.clone()), &signature)? {
            return Err(Error::verification("the signature is not by this key over this payload")
                .hint("sign the payload's exact bytes; docs/signing.md lists the scheme for each key and format"));
        }
        let foreign = |error: Error| error.with_kind(ErrorKind::Verification).context("the payload");
        let stored = match self.format {
            Format::Bundle => {
                let statement = bundle::statement_of(&payload).ok_or_else(|| self.other_format())?;
                let envelope = bundle::for_statement(statement, &signature, key);
                bundle::read_for_manifest(&envelope, subject).map_err(foreign)?;
                bundle::store(target, &subject.descriptor(), envelope).await?
            }
            Format::Simple => {
                simple::claims(&payload, subject.digest()).map_err(foreign)?;
                simple::store(target, subject.digest(), payload, &signature).await?
            }
            Format::Detached => return Err(self.other_format()),
        };
        Ok(Stored { format: self.format, subject: subject.digest().clone(), signature: stored, key: key.fingerprint() })
    }

    fn other_format(&self) -> Error {
        Error::usage(format!("the payload is not one of the format {}", self.format))
            .hint("give the same --format as with --print-payload")
    }
}
