//! The flags that say who signs, the same on `sign`, `sign-blob` and `attest`.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use davit_base::{Error, Result};
use davit_host::{Host, signature_repository};
use davit_oci::{Location, Target};
use davit_trust::{Format, ServiceOptions, Services, SigningKey, SigningSession};

use crate::password;

const SERVICES_HEADING: &str = "Sigstore's services";

#[derive(Args)]
pub struct SignerArgs {
    /// The private key: a file, env://NAME, a pkcs11: or awskms:// key, or a KMS plugin's
    #[arg(long, value_name = "KEY")]
    pub key: Option<String>,
    /// Sign with a short-lived certificate for an OIDC identity, which a public log then shows for good
    #[arg(long, conflicts_with = "key")]
    keyless: bool,
    /// Accepted as in cosign; davit asks for no confirmation
    #[arg(long, short)]
    yes: bool,
    /// The OIDC token, or a file that holds it [default: $SIGSTORE_ID_TOKEN, else GitHub Actions']
    #[arg(long, help_heading = SERVICES_HEADING, value_name = "TOKEN|FILE")]
    identity_token: Option<String>,
    /// Use the services that this file names [default for --keyless: the public instance's]
    #[arg(long, help_heading = SERVICES_HEADING, value_name = "FILE")]
    signing_config: Option<PathBuf>,
    /// The certificate authority for --keyless
    #[arg(long, help_heading = SERVICES_HEADING, value_name = "URL")]
    fulcio_url: Option<String>,
    /// Enter the signature into this Rekor v1 log
    #[arg(long, help_heading = SERVICES_HEADING, value_name = "URL")]
    rekor_url: Option<String>,
    /// Add a timestamp from this RFC 3161 authority
    #[arg(long, help_heading = SERVICES_HEADING, value_name = "URL", alias = "timestamp-server-url")]
    timestamp_url: Option<String>,
    /// Enter the signature into a log [default: with --keyless, or if a log is named]
    #[arg(long, help_heading = SERVICES_HEADING, value_name = "BOOL", hide_possible_values = true)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    tlog_upload: Option<bool>,
}

impl SignerArgs {
    pub async fn services(&self, host: &Host, format: Format) -> Result<Services> {
        if !self.keyless && (self.identity_token.is_some() || self.fulcio_url.is_some()) {
            return Err(Error::usage("--identity-token and --fulcio-url go with --keyless"));
        }
        let options = ServiceOptions {
            keyless: self.keyless,
            signing_config: self.signing_config.clone(),
            fulcio_url: self.fulcio_url.clone(),
            rekor_url: self.rekor_url.clone(),
            timestamp_url: self.timestamp_url.clone(),
            tlog_upload: self.tlog_upload,
        };
        Services::resolve(&options, format, &host.client, &host.trust_options, &host.state_dir).await
    }

    /// Opens the key, or gets a certificate. Each command's flags see to it that one of the two is asked for.
    pub async fn session(&self, host: &Host, services: Services) -> Result<SigningSession> {
        let Some(location) = &self.key else {
            return SigningSession::keyless(self.identity_token.as_deref(), services).await;
        };
        let key = SigningKey::open(location, &host.client, password::asker(location)).await?;
        SigningSession::with_key(key, services)
    }
}

/// Where a signature of content in `own` is stored: there, or in `COSIGN_REPOSITORY` for cosign's formats.
pub async fn signature_target(host: &Host, own: &Arc<dyn Target>, format: Format) -> Result<Arc<dyn Target>> {
    let is_notary = matches!(format, Format::Notation | Format::Nv2);
    let elsewhere: Option<Location> = if is_notary { None } else { signature_repository(own.location())? };
    match elsewhere {
        Some(location) => host.target(&location).await,
        None => Ok(own.clone()),
    }
}
