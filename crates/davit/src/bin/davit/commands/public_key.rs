use std::path::PathBuf;

use davit_base::Result;
use davit_trust::SigningKey;
use serde_json::json;

use crate::{context::Context, output::check_not_an_input, password};

/// Print the public key of a private key, wherever that is kept
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  davit public-key --key cosign.key\n  \
    davit public-key --key awskms:///alias/release --output release.pub")]
pub struct Args {
    /// The private key: a file, env://NAME, a pkcs11: or awskms:// key, or a KMS plugin's
    #[arg(long, value_name = "KEY")]
    key: String,
    /// Write it to this file, and print its fingerprint
    #[arg(long, short, alias = "outfile", value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        if let Some(path) = &self.output {
            check_not_an_input(path, [self.key.as_ref()])?;
        }
        let key = SigningKey::public_of(&self.key, &context.host()?.client, password::asker(&self.key)).await?;
        let pem = key.to_pem();
        let result = json!({"key": key.fingerprint(), "pem": pem});
        match &self.output {
            Some(path) => {
                context.output.file_then(path, pem.as_bytes(), || context.output.result(&result, [key.fingerprint()]))
            }
            None => context.output.result(&result, pem.lines()),
        }
    }
}
