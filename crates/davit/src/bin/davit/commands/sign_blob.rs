use std::path::PathBuf;

use davit_base::{Error, Result};
use davit_trust::{Blob, Format, SignedFile};
use serde_json::json;

use crate::{context::Context, output::check_not_an_input, signer_args::SignerArgs};

/// Sign a file, and print the signature in base64
///
/// The key's password comes from COSIGN_PASSWORD, else from the terminal.
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("signer").required(true).args(["key", "keyless"])))]
#[command(after_help = "Examples:\n  davit sign-blob app.tar.gz --key cosign.key\n  \
    davit sign-blob app.tar.gz --keyless --bundle app.tar.gz.sigstore.json")]
pub struct Args {
    /// The file
    file: PathBuf,
    /// Also write the signature there, as a Sigstore bundle; - prints the bundle alone
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
    #[command(flatten)]
    signer: SignerArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        if let Some(path) = &self.bundle {
            check_not_an_input(
                path,
                [self.file.as_path()].into_iter().chain(self.signer.key.as_deref().map(AsRef::as_ref)),
            )?;
        }
        let blob = Blob::of_file(&self.file).await?;
        let host = context.host()?;
        let services = self.signer.services(&host, Format::Bundle).await?;
        if self.bundle.is_none() && !services.is_empty() {
            return Err(Error::usage("a certificate, a log entry or a timestamp needs --bundle, which holds them"));
        }

        let session = self.signer.session(&host, services).await?;
        let fingerprint = session.public_key().fingerprint();
        let SignedFile { bundle, signature } = session.sign_file(&blob).await?;
        let result = json!({"digest": blob.digest, "key": fingerprint, "signature": signature});
        let report = || context.output.result(&result, [&signature]);
        match self.bundle {
            Some(path) => context.output.file_then(&path, &bundle, report),
            None => report(),
        }
    }
}
