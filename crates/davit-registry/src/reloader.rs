//! Applies new settings to a running server.

use std::sync::Arc;

use davit_base::Result;
use davit_trust::Trust;

use crate::config::ServeConfig;
use crate::registry::Registry;
use crate::store::warn_only;
use crate::tls::Tls;
use crate::{immutable_tags, retention};

pub struct Reloader {
    pub(crate) registry: Arc<Registry>,
    pub(crate) tls: Option<Arc<Tls>>,
}

impl Reloader {
    /// Reads the users and the certificate again, and reopens the access log. A failure is logged, and changes nothing.
    pub fn reload_files(&self) {
        self.registry.access.reload_users();
        if let Some(tls) = &self.tls {
            tls.reload();
        }
        if let Some(access_log) = &self.registry.access_log {
            warn_only(access_log.reopen());
        }
    }

    /// Takes up the access rules of `config`.
    pub fn apply_access_rules(&self, config: &ServeConfig) -> Result<()> {
        if self.registry.access.replace_rules(&config.access)? {
            tracing::info!(rules = config.access.len(), "took up the new access rules");
        }
        Ok(())
    }

    /// Takes up the access rules, the immutable tags, the retention rules and the trust policy.
    pub async fn apply(&self, config: &ServeConfig, trust: Trust) -> Result<()> {
        retention::check(&config.retention)?;
        self.apply_access_rules(config)?;
        immutable_tags::register(&self.registry.store, &config.immutable_tags).await?;
        self.registry.retention.set(config.retention.clone());
        self.registry.trust.set(trust);
        Ok(())
    }
}
