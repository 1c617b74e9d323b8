mod gc;
mod immutable_tags;
mod reload;

use std::path::PathBuf;

use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, Result};
use davit_registry::{
    FileWatcher, PublicUrl, ServeConfig, Server, StorageLocation, TagPattern, TrustedProxy, Upstream,
};
use davit_trust::TrustOptions;
use serde_json::json;

use crate::context::Context;
use crate::signals;
use crate::trust_args::TrustArgs;

/// Run an OCI registry, and print its URL
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit serve --storage /srv/registry
  davit serve --listen 0.0.0.0:5000 --tls-cert tls.crt --tls-key tls.key \\
    --htpasswd users
  davit serve --immutable-tags 'v*' --key release.pub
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
    /// The URL by which clients know the registry, if a proxy hides it [default: taken from each request]
    #[arg(long, value_name = "URL")]
    public_url: Option<PublicUrl>,
    /// Believe X-Forwarded-For from this address or network; repeatable
    #[arg(long, value_name = "ADDR|CIDR")]
    trusted_proxy: Vec<TrustedProxy>,
    /// Append a line of JSON for each request to this file, or with - to stdout
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// Serve no web pages
    #[arg(long)]
    no_web: bool,
    /// Never let tags that match be moved or deleted; TAG or REPOSITORY:TAG, with * as the wildcard; repeatable
    #[arg(long, global = true, value_name = "PATTERN")]
    immutable_tags: Vec<TagPattern>,
    /// Collect garbage and apply the retention rules this often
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
    Gc(gc::Args),
    ImmutableTags(immutable_tags::Args),
}

fn names_a_signer(trust: &TrustOptions) -> bool {
    trust.trust_policy.is_some()
        || !trust.keys.is_empty()
        || !trust.certificate_authorities.is_empty()
        || trust.certificate_identity.is_some()
        || trust.certificate_identity_regexp.is_some()
}

impl Args {
    /// Puts the flags over the config file's `[serve]` table.
    fn apply_to(&self, config: &mut ServeConfig) {
        config.listen = self.listen.clone().unwrap_or_else(|| config.listen.clone());
        config.storage = self.storage.clone().or(config.storage.take());
        config.read_only |= self.read_only;
        config.redirect |= self.redirect;
        config.tls_cert = self.tls_cert.clone().or(config.tls_cert.take());
        config.tls_key = self.tls_key.clone().or(config.tls_key.take());
        config.htpasswd = self.htpasswd.clone().or(config.htpasswd.take());
        config.allow_unauthenticated |= self.allow_unauthenticated;
        config.public_url = self.public_url.clone().or(config.public_url.take());
        config.trusted_proxies.extend_from_slice(&self.trusted_proxy);
        config.access_log = self.access_log.clone().or(config.access_log.take());
        config.web &= !self.no_web;
        config.immutable_tags.extend_from_slice(&self.immutable_tags);
        config.gc.interval = self.gc_interval.or(config.gc.interval);
        config.mirror.upstreams.extend_from_slice(&self.mirror);
        config.mirror.max_bytes = self.mirror_max_bytes.or(config.mirror.max_bytes);
    }

    pub async fn run(self, context: &Context) -> Result<()> {
        let services = context.services()?;
        let watcher = FileWatcher::new(services.config.files.clone());
        let host = services.host;
        let mut config = services.config.serve.clone();
        self.apply_to(&mut config);
        let storage =
            config.storage.clone().unwrap_or_else(|| StorageLocation::Folder(host.state_dir.registry_storage()));

        match self.action {
            Some(Action::Gc(_)) if self.read_only => {
                return Err(Error::usage("a collection cannot be read-only").hint("use `serve gc --dry-run`"));
            }
            Some(Action::Gc(gc)) => return gc.run(context, config, &storage).await,
            Some(Action::ImmutableTags(_)) if !self.immutable_tags.is_empty() => {
                return Err(Error::usage("this command adds no patterns").hint("give --immutable-tags to the server"));
            }
            Some(Action::ImmutableTags(tags)) => return tags.run(context, &config, &storage).await,
            None => {}
        }

        // Somebody who names a signer expects a check, and pushes are not checked.
        let trust = TrustOptions::from(self.trust);
        if names_a_signer(&trust) && config.mirror.upstreams.is_empty() {
            if !config.web {
                return Err(Error::usage("the trust flags apply to a mirror and to the web pages alone")
                    .hint("add --mirror, or leave them out"));
            }
            tracing::warn!("the trust flags decide what the web pages show; pushes and pulls are not checked");
        }

        let hangups = signals::hangups()?;
        let server = Server::bind(config, &storage, host.client.clone(), host.trust(trust.clone())?).await?;
        let stop = signals::stop_signal()?;
        let url = server.url();
        tracing::info!("serving {storage}");
        let result = json!({"url": url, "address": server.address(), "storage": storage.to_string()});
        context.output.result(&result, [&url])?;

        let reload = reload::Reload { context, server: server.reloader(), trust, immutable_tags: self.immutable_tags };
        tokio::select! {
            () = server.run(stop) => {}
            () = reload.run(watcher, hangups) => {}
        }
        Ok(())
    }
}
