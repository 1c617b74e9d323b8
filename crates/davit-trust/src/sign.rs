//! Signing a manifest, in two steps with the key's work between them: a payload is drafted, and its signature is
//! attached. A key in an HSM does that work elsewhere. Nothing is contacted but the target.
//!
//! Before it is stored, every signature is read back as a verifier would read it.

use davit_base::{Error, ErrorKind, Result, text, units::HumanDuration};
use davit_oci::{Annotations, Digest, Location, Manifest, Reference, Target};
use jiff::Timestamp;
use serde::Serialize;

use crate::cosign::{bundle, simple};
use crate::encoding::unbase64;
use crate::key::{Message, PrivateKey, PublicKey, Scheme};
use crate::notary::{Algorithm, jws, notation, nv2};
use crate::signature::Format;
use crate::time::SIGNED_AT;
use crate::x509::Certificate;

/// What to sign besides the digest, and in which format.
#[derive(Clone, Debug, Default)]
pub struct Signing {
    pub format: Format,
    pub annotations: Annotations,
    /// The name to sign; by default the repository that holds the manifest, and none for a layout.
    pub name: Option<Reference>,
    /// Whether a cosign signature gets the annotation [`SIGNED_AT`]. Notary's formats always have a time.
    pub dated: bool,
    /// For Notary's formats, leaf first.
    pub chain: Vec<Certificate>,
    /// For Notary's formats: how long the signature holds.
    pub expiry: Option<HumanDuration>,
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
    /// Refuses options that do not go together, and a chain that no verifier would accept.
    pub fn check(&self) -> Result<()> {
        let format = self.format;
        if !matches!(format, Format::Notation | Format::Nv2) {
            if !self.chain.is_empty() || self.expiry.is_some() {
                let message = format!("the format {format} takes no certificate and no expiry; notation and nv2 do");
                return Err(Error::usage(message));
            }
            return Ok(());
        }

        if self.chain.is_empty() {
            return Err(Error::usage(format!("the format {format} needs --certificate")));
        }
        if format == Format::Notation && self.name.is_some() {
            return Err(Error::usage("the format notation signs no name"));
        }
        self.check_chain().map_err(|error| error.with_kind(ErrorKind::Usage))
    }

    fn check_chain(&self) -> Result<()> {
        if self.format == Format::Notation {
            notation::check_chain(&self.chain)?;
            self.scheme(&self.chain[0].key()?)?;
        }
        self.chain.iter().try_for_each(|certificate| certificate.check_valid_at(Timestamp::now()))
    }

    fn scheme(&self, key: &PublicKey) -> Result<Scheme> {
        match self.format {
            Format::Notation => Ok(Algorithm::for_notation(key)?.scheme),
            Format::Nv2 => Ok(Algorithm::for_nv2(key)?.scheme),
            _ => Ok(key.kind().cosign_schemes()[0]),
        }
    }

    /// The bytes to sign for `subject`, which `reference` led to.
    pub fn payload(&self, reference: &Reference, subject: &Manifest) -> Result<Vec<u8>> {
        self.check()?;
        let in_registry = matches!(reference.location, Location::Registry { .. });
        let name = self.name.as_ref().map(Reference::to_string).or(in_registry.then(|| reference.location.to_string()));

        let mut dated = self.annotations.clone();
        if self.dated {
            dated.entry(SIGNED_AT.to_owned()).or_insert_with(|| format!("{:.0}", Timestamp::now()));
        }
        let expires = self.expiry.map(|span| Timestamp::now().checked_add(span.0).map_err(Error::usage)).transpose()?;

        match self.format {
            Format::Bundle => Ok(bundle::payload(subject.digest(), name.as_deref(), &dated)),
            Format::Simple => Ok(simple::payload(subject.digest(), name.as_deref(), &dated)),
            Format::Notation => jws::payload(subject, &self.annotations, &self.chain[0].key()?, expires),
            Format::Nv2 => Ok(nv2::payload(subject, &self.annotations, self.nv2_name(reference)?.as_deref(), expires)),
            Format::Detached => Err(Error::usage("only a file has a detached signature")),
        }
    }

    /// nv2 signs a tag too, and only on a host that the certificate names.
    fn nv2_name(&self, reference: &Reference) -> Result<Option<String>> {
        let name = self.name.as_ref().unwrap_or(reference);
        if nv2::may_name(&self.chain[0], name) {
            return Ok(Some(Reference { digest: None, ..name.clone() }.to_string()));
        }
        let message = format!("the certificate does not name the host of {}", name.location);
        if self.name.is_some() {
            return Err(Error::usage(message).hint("nv2 wants that host among the certificate's alternative names"));
        }
        tracing::warn!("{message}, so the signature names no reference; --signed-name gives it one");
        Ok(None)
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
        let signature = key.sign(self.scheme(key.public())?, &Message::of(payload.clone()))?;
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
        self.check()?;
        if self.chain.first().map(Certificate::key).transpose()?.is_some_and(|certified| certified != *key) {
            return Err(Error::usage("the key is not the one in the first certificate")
                .hint("give the key's own certificate first, then its issuers up to the root"));
        }

        let decoded = text::decode(signature, "").and_then(|text| unbase64(&text, ""));
        let signature = key.der_signature(decoded.as_deref().unwrap_or(signature));
        let message = Message::of(payload.clone());
        let is_cosign = self.chain.is_empty() && key.verifies_cosign(&message, &signature)?;
        if !is_cosign && !key.verifies(self.scheme(key)?, &message, &signature)? {
            return Err(Error::verification("the signature is not by this key over this payload")
                .hint(format!("sign the payload's exact bytes with {}", self.scheme(key)?)));
        }

        let wrong_payload =
            |error: Error| error.context("the payload").hint("give the same REF and --format as for --print-payload");
        let stored = match self.format {
            Format::Bundle => {
                let statement = bundle::statement_of(&payload).map_err(wrong_payload)?;
                let envelope = bundle::for_statement(statement, &signature, key);
                bundle::read_for_manifest(&envelope, subject).map_err(wrong_payload)?;
                bundle::store(target, &subject.descriptor(), envelope).await?
            }
            Format::Simple | Format::Detached => {
                simple::claims(&payload, subject.digest()).map_err(wrong_payload)?;
                simple::store(target, subject.digest(), payload, &signature).await?
            }
            Format::Notation => {
                let envelope =
                    jws::seal(&payload, &key.bare_signature(&signature), &self.chain).map_err(wrong_payload)?;
                notation::read(notation::JWS, &envelope, subject).map_err(wrong_payload)?;
                notation::store(target, subject, envelope, &self.chain).await?
            }
            Format::Nv2 => {
                let document = nv2::seal(&payload, &key.bare_signature(&signature), key, &self.chain)?;
                nv2::read(&document, subject).map_err(wrong_payload)?;
                nv2::store(target, subject, document).await?
            }
        };
        Ok(Stored { format: self.format, subject: subject.digest().clone(), signature: stored, key: key.fingerprint() })
    }
}
