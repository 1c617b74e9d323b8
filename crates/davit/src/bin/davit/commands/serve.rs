use std::path::PathBuf;

use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, Result};
use davit_registry::{ServeConfig, Server, StorageLocation, Upstream, Upstreams, collect_garbage};
use davit_trust::TrustOptions;
use serde_json::json;

use crate::{context::Context, trust_args::TrustArgs};

/// Run an OCI registry, and print its URL
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit serve --storage /srv/registry
  davit serve --listen 0.0.0.0:5000 --tls-cert tls.crt --tls-key tls.key --htpasswd users
  davit serve --mirror docker.io")]
pub struct Args {
    /// The address to listen on; port 0 takes a free one [default: 127.0.0.1:5000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where the content is kept, in registry:2's layout [default: registry/ under the root]
    #[arg(long, global = true, value_name = "DIR|s3://BUCKET/PREFIX")]
    storage: Option<StorageLocation>,
    /// Refuse pushes and deletes, and never write to the storage
    #[arg(long)]
    read_only: bool,
    /// Send blob pulls to presigned URLs of the bucket
    #[arg(long)]
    redirect: bool,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Let in the users of this file, which has bcrypt hashes
    #[arg(long, value_name = "FILE")]
    htpasswd: Option<PathBuf>,
    /// Listen beyond loopback with no users
    #[arg(long)]
    allow_unauthenticated: bool,
    /// Collect garbage this often
    #[arg(long, value_name = "DURATION")]
    gc_interval: Option<HumanDuration>,
    /// Be a pull-through cache of HOST, under NAME/ if given, else for every repository; repeatable
    #[arg(long, value_name = "[NAME=]HOST")]
    mirror: Vec<Upstream>,
    /// The most that the mirror keeps
    #[arg(long, value_name = "SIZE")]
    mirror_max_bytes: Option<Size>,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    Gc(GcArgs),
}

/// Remove what nothing needs from a registry's storage; safe while it is being served
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit serve gc --storage /srv/registry --delete-untagged --dry-run")]
struct GcArgs {
    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,
    /// Also remove manifests that no tag leads to
    #[arg(long)]
    delete_untagged: bool,
    /// Keep all that is younger than this [default: 1h]
    #[arg(long, value_name = "DURATION")]
    grace: Option<HumanDuration>,
}

impl GcArgs {
    async fn run(self, context: &Context, mut config: ServeConfig, storage: &StorageLocation) -> Result<()> {
        config.gc.delete_untagged |= self.delete_untagged;
        config.gc.grace = self.grace.unwrap_or(config.gc.grace);
        let collected = collect_garbage(&config, storage, self.dry_run, crate::signals::stop_signal()?).await?;
        let verb = if self.dry_run { "would remove" } else { "removed" };
        let total = format!("{verb} {} in {} blobs", Size(collected.freed_bytes), collected.blobs);
        let manifests = collected.manifests.iter().map(|manifest| format!("{verb} {manifest}"));
        let mut result = json!(collected);
        result["dry_run"] = self.dry_run.into();
        context.output.result(&result, manifests.chain([total]))
    }
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let services = context.services()?;
        let mut config = services.config.serve.clone();
        let host = services.host;
        let storage = self.storage.or(config.storage.take());
        let storage = storage.unwrap_or_else(|| StorageLocation::Folder(host.state_dir.registry_storage()));
        if let Some(Action::Gc(gc)) = self.action {
            if self.read_only {
                return Err(Error::usage("a collection cannot be read-only").hint("use `serve gc --dry-run`"));
            }
            return gc.run(context, config, &storage).await;
        }
        config.gc.interval = self.gc_interval.or(config.gc.interval);
        config.listen = self.listen.unwrap_or(config.listen);
        config.read_only |= self.read_only;
        config.redirect |= self.redirect;
        config.tls_cert = self.tls_cert.or(config.tls_cert);
        config.tls_key = self.tls_key.or(config.tls_key);
        config.htpasswd = self.htpasswd.or(config.htpasswd);
        config.allow_unauthenticated |= self.allow_unauthenticated;
        config.mirror.upstreams.extend(self.mirror);
        config.mirror.max_bytes = self.mirror_max_bytes.or(config.mirror.max_bytes);

        let trust = TrustOptions::from(self.trust);
        // Somebody who names a signer expects a check, and pushes are not checked.
        let names_signers =
            trust.trust_policy.is_some() || !trust.keys.is_empty() || !trust.certificate_authorities.is_empty();
        let identity = trust.certificate_identity.as_ref().or(trust.certificate_identity_regexp.as_ref());
        if (names_signers || identity.is_some()) && config.mirror.upstreams.is_empty() {
            return Err(Error::usage("the trust flags apply to a mirror alone").hint("add --mirror, or leave them out"));
        }
        let upstreams = Upstreams { client: host.client.clone(), trust: host.trust(trust)? };
        let server = Server::bind(config, &storage, upstreams).await?;
        let stop = crate::signals::stop_signal()?;
        let url = server.url();
        tracing::info!("serving {storage}");
        context
            .output
            .result(&json!({"url": url, "address": server.address(), "storage": storage.to_string()}), [&url])?;
        server.run(stop).await;
        Ok(())
    }
}
