use std::path::PathBuf;

use davit_base::{Error, Result, text, units::HumanDuration};
use davit_host::Host;
use davit_oci::{Manifest, Reference, Target, resolve};
use davit_trust::sidecar::{Image, Sidecar};
use davit_trust::{Certificate, Format, Services, Signing, SigningSession, Stored};
use serde_json::json;

use crate::context::Context;
use crate::signer_args::{SignerArgs, signature_target};
use crate::trust_args::ImageArg;
use crate::values::key_value;

/// Sign an image or an artifact, and store the signature beside it
///
/// The key's password comes from COSIGN_PASSWORD, else from the terminal. Signatures that are there stay.
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("signer").required(true).args(["key", "keyless", "print_payload", "signature"])))]
#[command(after_help = "Examples:\n  davit sign registry.example.com/app:v1 --key cosign.key\n  \
    davit sign ghcr.io/acme/app:v1 --keyless\n  davit sign registry.example.com/app:v1 --key awskms:///alias/release")]
pub struct Args {
    #[command(flatten)]
    images: ImageArg,
    /// For notation and nv2: the key's certificate, then its issuers up to the root
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// The signature's format [default: bundle, or notation with --certificate]
    #[arg(long, value_enum)]
    format: Option<FormatArg>,
    /// Also sign every manifest that an index lists
    #[arg(long, short)]
    recursive: bool,
    /// Also sign the image's lock file
    #[arg(long, conflicts_with_all = ["print_payload", "signature"])]
    lock: bool,
    /// Also sign the image's policy bundle
    #[arg(long, conflicts_with_all = ["print_payload", "signature"])]
    policy: bool,
    /// Put this under the signature; repeatable
    #[arg(long = "annotation", short, value_name = "KEY=VALUE", value_parser = key_value)]
    annotations: Vec<(String, String)>,
    /// The name to sign, if it will be pulled by another than REF
    #[arg(long, value_name = "REPOSITORY", alias = "sign-container-identity")]
    signed_name: Option<Reference>,
    /// For notation and nv2: how long the signature holds [default: as long as the certificate]
    #[arg(long, value_name = "DURATION")]
    expiry: Option<HumanDuration>,
    #[command(flatten)]
    signer: SignerArgs,
    /// Print the bytes to sign, and store nothing
    #[arg(long, help_heading = EXTERNAL_SIGNER_HEADING, conflicts_with_all = ["key", "recursive", "signature"])]
    print_payload: bool,
    /// What --print-payload printed
    #[arg(long, help_heading = EXTERNAL_SIGNER_HEADING, value_name = "FILE", requires = "signature")]
    payload: Option<PathBuf>,
    /// Store this signature of the payload, in base64 or binary
    #[arg(long, help_heading = EXTERNAL_SIGNER_HEADING, value_name = "FILE", requires = "payload")]
    #[arg(conflicts_with_all = ["key", "recursive", "annotations", "signed_name", "expiry"])]
    signature: Option<PathBuf>,
    /// The public key that the signature must verify with, unless --certificate has it
    #[arg(long, help_heading = EXTERNAL_SIGNER_HEADING, value_name = "FILE", visible_alias = "pub", requires = "signature")]
    public_key: Option<PathBuf>,
}

const EXTERNAL_SIGNER_HEADING: &str = "Signing elsewhere, as in an HSM";

#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatArg {
    /// A Sigstore bundle, as cosign 3 writes
    Bundle,
    /// Simple signing, as cosign 2 writes
    Simple,
    /// A JWS envelope, as notation 1.x writes
    Notation,
    /// An index with a config, as the Notary v2 prototype writes
    Nv2,
}

enum SignatureSource {
    Session(Box<SigningSession>),
    /// `--signature`, which only needs witnesses.
    File(Services),
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let references = self.images.references();
        let signing = self.signing()?;
        let host = context.host()?;
        if (self.print_payload || self.signature.is_some()) && references.len() > 1 {
            return Err(Error::usage("a payload is about one REF, and several are given"));
        }
        if self.print_payload {
            let reference = &references[0];
            let top = host.source(&reference.location).await?.manifest(&reference.selector()).await?;
            return context.output.raw(&signing.payload(reference, &top)?);
        }

        let services = self.signer.services(&host, signing.format).await?;
        let source = match self.signature {
            Some(_) => SignatureSource::File(services),
            None => SignatureSource::Session(Box::new(self.signer.session(&host, services).await?)),
        };
        for reference in references {
            self.sign(context, &host, &signing, &source, reference).await?;
        }
        Ok(())
    }

    async fn sign(
        &self,
        context: &Context,
        host: &Host,
        signing: &Signing,
        source: &SignatureSource,
        reference: &Reference,
    ) -> Result<()> {
        let own = host.target(&reference.location).await?;
        let top = own.manifest(&reference.selector()).await?;
        let target = signature_target(host, &own, signing.format).await?;

        let mut stored = Vec::new();
        match source {
            SignatureSource::Session(session) => {
                for subject in self.subjects(&*own, reference, &top).await? {
                    stored.push(signing.sign(&*target, reference, &subject, session).await?);
                }
            }
            SignatureSource::File(services) => stored.push(self.attach(signing, &*target, &top, services).await?),
        }
        target.finish().await?;

        let lines = stored.iter().map(|one| format!("signed {} ({})", reference.at_digest(&one.subject), one.format));
        let result = json!({"reference": reference.to_string(), "digest": top.digest(), "signatures": stored});
        context.output.beside(&reference.location).result(&result, lines)
    }

    fn signing(&self) -> Result<Signing> {
        let format = match self.format {
            Some(FormatArg::Notation) => Format::Notation,
            Some(FormatArg::Nv2) => Format::Nv2,
            None if self.certificate.is_some() => Format::Notation,
            Some(FormatArg::Bundle) | None => Format::Bundle,
            Some(FormatArg::Simple) => Format::Simple,
        };
        let signing = Signing {
            format,
            predicate: None,
            annotations: self.annotations.iter().cloned().collect(),
            name: self.signed_name.clone(),
            dated: davit_trust::trusts_time()?,
            chain: self.certificate.as_deref().map(Certificate::read_all).transpose()?.unwrap_or_default(),
            expiry: self.expiry,
        };
        signing.check()?;
        Ok(signing)
    }

    /// The manifests to sign. The top comes last, so that whoever sees it signed finds the others signed too.
    /// If a sidecar is missing, this fails before anything is signed.
    async fn subjects(&self, target: &dyn Target, reference: &Reference, top: &Manifest) -> Result<Vec<Manifest>> {
        let mut subjects: Vec<Manifest> = Vec::new();
        let image = Image { reference: reference.clone(), manifest: top.clone() };
        for sidecar in Sidecar::selected(self.lock, self.policy) {
            subjects.push(image.sidecar(target, sidecar).await?.manifest);
        }
        if self.recursive {
            for leaf in resolve::leaves(target, top, |_| true).await? {
                subjects.push(target.child(&leaf.descriptor).await?);
                subjects.extend(leaf.indexes.into_iter().skip(1));
            }
        }
        let mut seen = std::collections::HashSet::new();
        subjects.retain(|subject| seen.insert(subject.digest().clone()));
        subjects.push(top.clone());
        Ok(subjects)
    }

    async fn attach(
        &self,
        signing: &Signing,
        target: &dyn Target,
        subject: &Manifest,
        services: &Services,
    ) -> Result<Stored> {
        let named = self.public_key.as_deref().map(|path| Ok(davit_trust::read_public_keys(path)?.remove(0)));
        let key = named.or_else(|| signing.chain.first().map(Certificate::key)).transpose()?;
        let (Some(payload), Some(signature), Some(key)) = (&self.payload, &self.signature, key) else {
            return Err(Error::usage("--signature needs --public-key, so that a wrong signature is never stored"));
        };
        let payload = text::read_bytes(payload)?;
        let signature = text::read_bytes(signature)?;
        signing.attach(target, subject, payload, &signature, &key, services).await
    }
}
