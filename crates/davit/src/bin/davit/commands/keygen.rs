use std::path::PathBuf;

use davit_base::{Error, Result, task};
use davit_store::durable::{self, Staged};
use davit_trust::{KeyType, PrivateKey};
use serde_json::json;

use crate::{context::Context, password};

/// Make a key pair that cosign reads too: NAME.key, encrypted, and NAME.pub
///
/// The password comes from COSIGN_PASSWORD, else from the terminal.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit keygen --output-key-prefix release")]
pub struct Args {
    /// The path of both files, without their ending
    #[arg(long, value_name = "NAME", default_value = "cosign", value_parser = crate::values::path_not_stdout())]
    output_key_prefix: PathBuf,
    /// The kind of key
    #[arg(long, value_enum, default_value_t = Algorithm::EcdsaP256)]
    algorithm: Algorithm,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Algorithm {
    EcdsaP256,
    EcdsaP384,
    Ed25519,
    #[value(name = "rsa-2048")]
    Rsa2048,
    #[value(name = "rsa-3072", alias = "rsa")]
    Rsa3072,
    #[value(name = "rsa-4096")]
    Rsa4096,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let [private, public] = ["key", "pub"].map(|ending| self.output_key_prefix.with_added_extension(ending));
        if let Some(path) = [&private, &public].into_iter().find(|path| !self.force && path.symlink_metadata().is_ok())
        {
            return Err(Error::usage(format!("{} exists", path.display()))
                .hint("choose another --output-key-prefix, or pass --force to lose the old key"));
        }
        let key_type = match self.algorithm {
            Algorithm::EcdsaP256 => KeyType::P256,
            Algorithm::EcdsaP384 => KeyType::P384,
            Algorithm::Ed25519 => KeyType::Ed25519,
            Algorithm::Rsa2048 => KeyType::Rsa2048,
            Algorithm::Rsa3072 => KeyType::Rsa3072,
            Algorithm::Rsa4096 => KeyType::Rsa4096,
        };
        let paths = [private.clone(), public.clone()];
        let fingerprint = task::cancellable(move |cancel| {
            let password = password::ask("Password for the new key:", true)?;
            let key = PrivateKey::generate(key_type)?;
            durable::create_dir_all(durable::parent(&private))?;

            // Both are written before either gets its name, so that a full disk leaves no half of a pair.
            let staged_private = Staged::private_file_in(durable::parent(&private))?;
            staged_private.write_all(key.encrypt(&password)?.as_bytes())?;
            let staged_public = Staged::file_in(durable::parent(&public))?;
            staged_public.write_all(key.public().to_pem().as_bytes())?;
            durable::sync_file(staged_public.file(), &public)?;
            cancel.check()?;
            staged_private.commit(&private)?;
            staged_public.commit(&public)?;
            Ok(key.public().fingerprint())
        })
        .await?;
        let [private, public] = paths.map(|path| path.display().to_string());
        let result = json!({"private_key": private, "public_key": public, "fingerprint": fingerprint});
        context.output.result(&result, [private, public])
    }
}
