use davit_base::Result;
use davit_registry::{ServeConfig, StorageLocation, TagPattern, edit_immutable_tags};
use serde_json::json;

use crate::context::Context;

/// Print the patterns of immutable tags that a registry's storage holds, or lift some
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit serve immutable-tags --storage /srv/registry
  davit serve immutable-tags --storage /srv/registry --remove 'v*'")]
pub struct Args {
    /// Let the tags of this pattern change again, on every replica; repeatable
    #[arg(long, value_name = "PATTERN")]
    remove: Vec<TagPattern>,
}

impl Args {
    pub async fn run(self, context: &Context, config: &ServeConfig, storage: &StorageLocation) -> Result<()> {
        let patterns = edit_immutable_tags(storage, &self.remove).await?;
        for pattern in self.remove.iter().filter(|pattern| config.immutable_tags.contains(pattern)) {
            tracing::warn!(
                "serve.immutable_tags still has {pattern}, so a server's next start or SIGHUP brings it back"
            );
        }
        context.output.result(&json!({"patterns": patterns}), patterns.iter().map(TagPattern::to_string))
    }
}
