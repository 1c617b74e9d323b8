use std::path::PathBuf;

use davit_base::Result;
use davit_trust::Blob;
use serde_json::json;

use crate::{context::Context, password};

/// Sign a file, and print the signature in base64
///
/// The key's password comes from COSIGN_PASSWORD, else from the terminal.
#[derive(clap::Args)]
pub struct Args {
    /// The file
    file: PathBuf,
    /// The private key: cosign's encrypted file, or PKCS #8
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Also write the signature there, as a Sigstore bundle; - prints the bundle alone
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let blob = Blob::of_file(&self.file).await?;
        let key = password::read_key(&self.key).await?;
        let fingerprint = key.public().fingerprint();
        let (bundle, signature) = blob.sign(key).await?;
        let result = json!({"digest": blob.digest, "key": fingerprint, "signature": signature});
        let report = || context.output.result(&result, [&signature]);
        match self.bundle {
            Some(path) => context.output.file_then(&path, &bundle, report),
            None => report(),
        }
    }
}
