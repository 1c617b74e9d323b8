use std::io::Read;
use std::path::{Path, PathBuf};

use davit_base::pipe::Input;
use davit_base::{Error, Result, task, text};
use davit_oci::Reference;
use davit_trust::{Format, Predicate, PredicateType, Signing};
use serde_json::json;

use crate::context::Context;
use crate::signer_args::{SignerArgs, signature_target};
use crate::trust_args::ImageArg;
use crate::values::key_value;

/// Sign a statement about an image or an artifact, such as its provenance or SBOM, and store it beside it
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("signer").required(true).args(["key", "keyless"])))]
#[command(after_help = "Examples:
  davit attest registry.example.com/app:v1 --key cosign.key --type spdxjson \\
    --predicate sbom.json
  davit attest ghcr.io/acme/app:v1 --keyless --type slsaprovenance1 \\
    --predicate provenance.json")]
pub struct Args {
    #[command(flatten)]
    images: ImageArg,
    /// The predicate's type: a URI, or a short name such as slsaprovenance1, spdxjson, cyclonedx, vuln or openvex
    #[arg(long = "type", value_name = "TYPE", default_value = "custom")]
    predicate_type: PredicateType,
    /// What to state: a JSON object, or any text for the type custom; - reads stdin
    #[arg(long, value_name = "FILE")]
    predicate: PathBuf,
    /// The attestation's format
    #[arg(long, value_enum, default_value = "bundle")]
    format: FormatArg,
    /// Put this under the signature; repeatable
    #[arg(long = "annotation", short, value_name = "KEY=VALUE", value_parser = key_value)]
    annotations: Vec<(String, String)>,
    /// The name of the subject, if it will be pulled by another than REF
    #[arg(long, value_name = "REPOSITORY")]
    signed_name: Option<Reference>,
    #[command(flatten)]
    signer: SignerArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatArg {
    /// A Sigstore bundle, as cosign 3 writes
    Bundle,
    /// A DSSE envelope at the .att tag, as cosign 2 writes
    #[value(alias = "att", alias = "simple")]
    Dsse,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let content = read_predicate(&self.predicate).await?;
        let signing = Signing {
            format: match self.format {
                FormatArg::Bundle => Format::Bundle,
                FormatArg::Dsse => Format::Dsse,
            },
            predicate: Some(Predicate::parse(self.predicate_type.clone(), &content, self.predicate.display())?),
            annotations: self.annotations.iter().cloned().collect(),
            name: self.signed_name.clone(),
            dated: davit_trust::trusts_time()?,
            ..Signing::default()
        };
        let host = context.host()?;
        let session = self.signer.session(&host, self.signer.services(&host, signing.format).await?).await?;

        for reference in self.images.references() {
            let own = host.target(&reference.location).await?;
            let top = own.manifest(&reference.selector()).await?;
            let target = signature_target(&host, &own, signing.format).await?;
            let stored = signing.sign(&*target, reference, &top, &session).await?;
            target.finish().await?;

            let predicate_type = self.predicate_type.as_str();
            let line = format!("attested {} ({}, {predicate_type})", reference.at_digest(top.digest()), stored.format);
            let result = json!({
                "reference": reference.to_string(), "digest": top.digest(), "type": predicate_type, "attestation": stored,
            });
            context.output.beside(&reference.location).result(&result, [line])?;
        }
        Ok(())
    }
}

async fn read_predicate(path: &Path) -> Result<Vec<u8>> {
    if path != Path::new("-") {
        return text::read_bytes(path);
    }
    task::blocking(|| {
        let mut content = Vec::new();
        let read = Input::stdin().and_then(|input| input.take(text::MAX_FILE + 1).read_to_end(&mut content));
        read.map_err(|cause| Error::unreadable_input("stdin", cause))?;
        if content.len() as u64 > text::MAX_FILE {
            return Err(Error::usage(format!(
                "the predicate is larger than {}",
                davit_base::units::Size(text::MAX_FILE)
            )));
        }
        Ok(content)
    })
    .await
}
