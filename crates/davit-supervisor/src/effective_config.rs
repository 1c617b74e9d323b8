//! The effective config that the server is told, and the secrets in it.

use std::collections::BTreeSet;
use std::sync::Arc;

use davit_base::text;

use crate::config_store::AgentFile;
use crate::opamp::messages::{ConfigFile, ConfigMap, EffectiveConfig};
use crate::secrets;

pub struct EffectiveConfigs {
    redacts: bool,
    /// The local files that have had their warning.
    warned: BTreeSet<String>,
}

impl EffectiveConfigs {
    pub fn new(redacts: bool) -> Self {
        Self { redacts, warned: BTreeSet::new() }
    }

    /// Prefers the collector's own account, which is merged and has its defaults, to the files as they are on disk.
    pub fn build(
        &mut self,
        files: Vec<AgentFile>,
        from_collector: Option<Arc<EffectiveConfig>>,
    ) -> Arc<EffectiveConfig> {
        let mut config = ConfigMap::default();
        if let Some(reported) = from_collector {
            config = reported.config.clone().unwrap_or_default();
            for file in config.files.values_mut().filter(|_| self.redacts) {
                file.body = without_secrets(&file.body).unwrap_or_else(|| file.body.clone());
            }
        } else {
            for file in files {
                match text::read_bytes(&file.path) {
                    Ok(body) => {
                        let body = if file.is_local { self.screen_local(&file.name, body) } else { body };
                        config.files.insert(file.name, ConfigFile { body, content_type: file.content_type });
                    }
                    Err(error) => tracing::warn!("{error}"),
                }
            }
        }
        Arc::new(EffectiveConfig { config: Some(config) })
    }

    fn screen_local(&mut self, name: &str, body: Vec<u8>) -> Vec<u8> {
        let Some(redacted) = without_secrets(&body) else { return body };
        if self.redacts {
            return redacted;
        }
        if self.warned.insert(name.to_owned()) {
            tracing::warn!(
                "{name} seems to hold a secret, and is sent to the server; \
                 set agent.redact_local_secrets, or use a ${{env:NAME}} reference in the file"
            );
        }
        body
    }
}

/// `None` if the file seems to hold no secret.
fn without_secrets(body: &[u8]) -> Option<Vec<u8>> {
    let text = text::decode(body, "").unwrap_or_else(|_| String::from_utf8_lossy(body).into_owned());
    secrets::redact(&text).map(String::into_bytes)
}
