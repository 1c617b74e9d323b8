use davit_base::Result;
use davit_base::units::{HumanDuration, Size};
use davit_registry::{ServeConfig, StorageLocation, collect_garbage};
use serde_json::json;

use crate::context::Context;
use crate::signals;

/// Apply the retention rules, and remove what nothing needs from a registry's storage; safe while it is being served
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit serve gc --storage /srv/registry --delete-untagged --dry-run")]
pub struct Args {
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

impl Args {
    pub async fn run(self, context: &Context, mut config: ServeConfig, storage: &StorageLocation) -> Result<()> {
        config.gc.delete_untagged |= self.delete_untagged;
        config.gc.grace = self.grace.unwrap_or(config.gc.grace);
        let collected = collect_garbage(&config, storage, self.dry_run, signals::stop_or_hangup_signal()?).await?;

        let verb = if self.dry_run { "would remove" } else { "removed" };
        let names = collected.tags.iter().flatten().chain(&collected.manifests).map(|name| format!("{verb} {name}"));
        let total = format!("{verb} {} in {} blobs", Size(collected.freed_bytes), collected.blobs);
        let mut result = json!(collected);
        result["dry_run"] = self.dry_run.into();
        context.output.result(&result, names.chain([total]))
    }
}
