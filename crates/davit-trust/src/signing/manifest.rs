//! Signing or attesting a manifest, in two steps with the key's work between them: a payload is drafted, and its
//! signature is attached. The user can also do that work elsewhere.
//!
//! Before it is stored, every signature is read back as a verifier would read it.

use davit_base::{Error, ErrorKind, Result, text, units::HumanDuration};
use davit_oci::{Annotations, Digest, Location, Manifest, Reference, Target};
use jiff::Timestamp;
use serde::Serialize;

use super::log::NewEntry;
use super::services::Services;
use super::session::{SigningSession, signed_by};
use super::witnesses::{Witnesses, request_timestamp};
use crate::attestation::Predicate;
use crate::attestation::statement::{self, SIGN_PREDICATE};
use crate::cosign::{bundle, dsse, simple};
use crate::encoding::{from_json, unbase64};
use crate::key::{Hash, Message, PublicKey, Scheme};
use crate::notary::{Algorithm, jws, notation, nv2};
use crate::signature::Format;
use crate::time::SIGNED_AT;
use crate::x509::Certificate;

/// What to sign besides the digest, and in which format.
#[derive(Clone, Debug, Default)]
pub struct Signing {
    pub format: Format,
    /// What to attest. With none, the manifest is signed.
    pub predicate: Option<Predicate>,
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

/// A signature that is known to verify, and not stored yet.
struct NewSignature<'a> {
    payload: Vec<u8>,
    signature: Vec<u8>,
    key: &'a PublicKey,
    /// From Fulcio; empty unless the signature is keyless.
    certificates: &'a [Certificate],
    services: Option<&'a Services>,
}

impl NewSignature<'_> {
    async fn witness(&self, statement: Option<&[u8]>) -> Result<Witnesses> {
        let entry = NewEntry {
            sha256: Hash::Sha256.of(&self.payload),
            statement,
            signature: &self.signature,
            key: self.key,
            signed_by: signed_by(self.key, self.certificates),
        };
        Witnesses::collect(self.services, entry).await
    }
}

fn wrong_payload(error: Error) -> Error {
    error.context("the payload").hint("give the same REF and --format as for --print-payload")
}

impl Signing {
    /// Refuses options that do not go together, and a chain that no verifier would accept.
    pub fn check(&self) -> Result<()> {
        let format = self.format;
        match (format, &self.predicate) {
            (Format::Bundle, _) | (Format::Dsse, Some(_)) => {}
            (Format::Dsse, None) => return Err(Error::usage("the format dsse holds attestations only")),
            (_, Some(_)) => return Err(Error::usage(format!("the format {format} holds no attestation"))),
            (_, None) => {}
        }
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
            Format::Bundle | Format::Dsse => {
                let version = if self.format == Format::Dsse { statement::V0_1 } else { statement::V1 };
                let subject = statement::subject(subject.digest(), name.as_deref(), &dated);
                let empty = serde_json::json!({});
                let predicate = self.predicate.as_ref().map_or(&empty, |predicate| &predicate.content);
                Ok(bundle::payload(&statement::new(version, subject, self.predicate_type(), predicate)))
            }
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
            return Err(Error::usage(message)
                .hint("nv2 wants that host among the certificate's DNS names, or as its Common Name"));
        }
        tracing::warn!("{message}, so the signature names no reference; --signed-name gives it one");
        Ok(None)
    }

    fn predicate_type(&self) -> &str {
        self.predicate.as_ref().map_or(SIGN_PREDICATE, |predicate| predicate.predicate_type.as_str())
    }

    /// Signs `subject` and stores the signature beside those that are there. The caller finishes the target.
    pub async fn sign(
        &self,
        target: &dyn Target,
        reference: &Reference,
        subject: &Manifest,
        session: &SigningSession,
    ) -> Result<Stored> {
        let key = session.public_key();
        self.check_key(key)?;
        let payload = self.payload(reference, subject)?;
        let scheme = if self.chain.is_empty() { session.key.cosign_scheme() } else { self.scheme(key)? };
        let signature = session.sign(scheme, Message::of(payload.clone())).await?;

        let services = session.services.as_ref();
        self.store(
            target,
            subject,
            NewSignature { payload, signature, key, certificates: &session.certificates, services },
        )
        .await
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
        services: &Services,
    ) -> Result<Stored> {
        self.check()?;
        self.check_key(key)?;
        let decoded = text::decode(signature, "").and_then(|text| unbase64(&text, ""));
        let signature = key.der_signature(decoded.as_deref().unwrap_or(signature));
        self.store(
            target,
            subject,
            NewSignature { payload, signature, key, certificates: &[], services: Some(services) },
        )
        .await
    }

    fn check_key(&self, key: &PublicKey) -> Result<()> {
        if self.chain.first().map(Certificate::key).transpose()?.is_some_and(|certified| certified != *key) {
            return Err(Error::usage("the key is not the one in the first certificate")
                .hint("give the key's own certificate first, then its issuers up to the root"));
        }
        Ok(())
    }

    async fn store(&self, target: &dyn Target, subject: &Manifest, new: NewSignature<'_>) -> Result<Stored> {
        let key = new.key;
        let message = Message::of(new.payload.clone());
        let is_cosign = self.chain.is_empty() && key.verifies_cosign(&message, &new.signature)?;
        if !is_cosign && !key.verifies(self.scheme(key)?, &message, &new.signature)? {
            return Err(Error::verification("the signature is not by this key over this payload")
                .hint(format!("sign the payload's exact bytes with {}", self.scheme(key)?)));
        }

        let stored = match self.format {
            Format::Bundle | Format::Dsse => self.store_statement(target, subject, &new).await?,
            Format::Simple | Format::Detached => {
                simple::claims(&new.payload, subject.digest()).map_err(wrong_payload)?;
                let annotations = new.witness(None).await?.annotations(new.certificates);
                simple::store(target, subject.digest(), new.payload, &new.signature, annotations).await?
            }
            Format::Notation => self.store_notation(target, subject, &new).await?,
            Format::Nv2 => {
                let document = nv2::seal(&new.payload, &key.bare_signature(&new.signature), key, &self.chain)?;
                nv2::read(&document, subject).map_err(wrong_payload)?;
                nv2::store(target, subject, document).await?
            }
        };
        Ok(Stored { format: self.format, subject: subject.digest().clone(), signature: stored, key: key.fingerprint() })
    }

    async fn store_statement(&self, target: &dyn Target, subject: &Manifest, new: &NewSignature<'_>) -> Result<Digest> {
        let statement = bundle::statement_of(&new.payload).map_err(wrong_payload)?;
        let envelope = dsse::envelope(statement, &new.signature);
        let bytes = envelope.to_string().into_bytes();
        let artifact = Message::of(subject.bytes().clone());
        let claims = statement::claims(&from_json(&bytes, "the envelope")?, subject.digest(), &artifact);
        let claims = claims.map_err(wrong_payload)?;
        let stated = claims.predicate_type().unwrap_or(SIGN_PREDICATE);
        if stated != self.predicate_type() {
            return Err(wrong_payload(Error::verification(format!(
                "it is an attestation ({stated:.200}), not a signature"
            ))));
        }

        let witnesses = new.witness(Some(statement)).await?;
        if self.format == Format::Dsse {
            return dsse::store(target, subject.digest(), bytes, stated, witnesses.annotations(new.certificates)).await;
        }
        bundle::store(target, &subject.descriptor(), witnesses.bundle("dsseEnvelope", &envelope), stated).await
    }

    async fn store_notation(&self, target: &dyn Target, subject: &Manifest, new: &NewSignature<'_>) -> Result<Digest> {
        let signature = new.key.bare_signature(&new.signature);
        let mut timestamp = None;
        if let Some(services) = new.services
            && let Some(url) = services.timestamp_authorities.first()
        {
            timestamp = Some(request_timestamp(&services.client, url, &signature).await?.token);
        }

        let envelope = jws::seal(&new.payload, &signature, &self.chain, timestamp.as_deref()).map_err(wrong_payload)?;
        notation::read(notation::JWS, &envelope, subject).map_err(wrong_payload)?;
        notation::store(target, subject, envelope, &self.chain).await
    }
}
