//! Reads the config file again while the registry runs.
//!
//! A change of the file is enough for the access rules. What deletes content or decides trust waits for SIGHUP, so that
//! an operator can try a retention rule with `serve gc --dry-run` before the server acts on it.

use std::pin::pin;

use davit_base::Result;
use davit_registry::{FileWatcher, Reloader, TagPattern};
use davit_trust::TrustOptions;
use futures_util::{Stream, StreamExt};

use crate::context::Context;

pub struct Reload<'a> {
    pub context: &'a Context,
    pub server: Reloader,
    /// From the flags, which go on applying.
    pub trust: TrustOptions,
    pub immutable_tags: Vec<TagPattern>,
}

impl Reload<'_> {
    /// Never ends.
    pub async fn run(self, mut watcher: FileWatcher, hangups: impl Stream<Item = ()>) {
        let mut hangups = pin!(hangups);
        loop {
            let reloaded = tokio::select! {
                () = watcher.changed() => self.access_rules(),
                Some(()) = hangups.next() => self.everything().await,
            };
            if let Err(error) = reloaded {
                tracing::warn!("{error}; the earlier settings stay in use");
            }
        }
    }

    fn access_rules(&self) -> Result<()> {
        self.server.apply_access_rules(&self.context.services()?.config.serve)
    }

    async fn everything(&self) -> Result<()> {
        self.server.reload_files();
        let services = self.context.services()?;
        let trust = services.host.trust(self.trust.clone())?;
        let mut config = services.config.serve.clone();
        config.immutable_tags.extend_from_slice(&self.immutable_tags);
        self.server.apply(&config, trust).await?;
        tracing::info!("reloaded the settings");
        Ok(())
    }
}
