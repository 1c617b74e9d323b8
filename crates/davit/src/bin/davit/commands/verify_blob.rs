use std::path::PathBuf;

use davit_base::{Error, ErrorKind, Result, text};
use davit_trust::{Blob, BlobSignature};
use serde_json::json;

use crate::{context::Context, trust_args::TrustArgs, verdict};

/// Check the signature of a file, and print who signed it
///
/// A signature by --key needs no transparency log entry, unless --trusted-root or --require-log is given.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit verify-blob app.tar.gz --key cosign.pub \\
    --bundle app.tar.gz.sigstore.json")]
pub struct Args {
    /// The file, or its digest
    #[arg(value_name = "FILE|sha256:HEX")]
    file: PathBuf,
    /// Its Sigstore bundle, or several as JSON Lines
    #[arg(long, value_name = "FILE", required_unless_present = "signature")]
    #[arg(conflicts_with_all = ["signature", "certificate"])]
    bundle: Option<PathBuf>,
    /// Its bare signature, in base64 or binary
    #[arg(long, value_name = "FILE")]
    signature: Option<PathBuf>,
    /// The certificate of a keyless --signature; the two are looked up in Rekor
    #[arg(long, value_name = "FILE", requires = "signature")]
    certificate: Option<PathBuf>,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let trust = verdict::trust(&context.host()?, self.trust.into())?;
        let mut signature = match (self.bundle, self.signature) {
            (Some(bundle), _) => BlobSignature::bundle(text::read_bytes(&bundle)?),
            (None, bare) => BlobSignature::new(text::read_bytes(&bare.unwrap_or_default())?),
        }
        .or_attestation();
        if let Some(certificate) = &self.certificate {
            signature = signature.with_certificate(text::read_bytes(certificate)?);
        }
        let blob = match self.file.to_str().filter(|name| name.starts_with("sha256:")) {
            Some(digest) => {
                let digest = digest.to_ascii_lowercase().parse();
                Blob { digest: digest.map_err(|error: Error| error.with_kind(ErrorKind::Usage))?, path: None }
            }
            None => Blob::of_file(&self.file).await?,
        };
        let (admitted, rejected) = verdict::accept(context, None, trust.examine_blob(&blob, &signature).await?)?;
        let digest = admitted.digest();
        let signers = admitted.signers();
        let result =
            json!({"digest": digest, "verified": !signers.is_empty(), "signers": signers, "rejected": rejected});
        context.output.result(&result, verdict::lines(self.file.display(), signers, &rejected))
    }
}
