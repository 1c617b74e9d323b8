use davit_base::{Result, units::Size};
use davit_node::cache::{Collected, Item, Listing, Status};
use davit_node::maintenance::{Checked, GcRequest, Outcome};

use crate::{context::Context, output::table, trust_args::TrustArgs};

/// More pins than this are counted, not named. `--json` has them all.
const MAX_NAMED_PINS: usize = 5;

/// Look at, shrink and check the cache of root disks and blobs
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit cache list
  davit cache gc --max-bytes 20GiB")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List what is cached, in the order of eviction, with sizes, last use and pins
    #[command(after_help = "Examples:
  davit cache list --json")]
    List,
    /// Remove leftovers and unneeded blobs, and evict down to the target
    #[command(after_help = "Examples:
  davit cache gc --max-bytes 20GiB --dry-run")]
    Gc {
        /// Evict until the cache has at most this size; 0 takes all that is not pinned or in use
        #[arg(long, value_name = "SIZE")]
        max_bytes: Option<Size>,
        /// Only say what would be removed
        #[arg(long)]
        dry_run: bool,
    },
    /// Find damaged blobs, disks, instances and packages, and a damaged database
    #[command(after_help = "Examples:
  davit cache check --repair")]
    Check {
        /// Mend or remove them
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        trust: Box<TrustArgs>,
    },
    /// Say whether the node is ready or degraded
    #[command(after_help = "Examples:
  davit cache status --json")]
    Status,
    /// Print the daemon's metrics, in Prometheus's text format
    #[command(after_help = "Examples:
  davit cache metrics > /var/lib/node_exporter/davit.prom")]
    Metrics,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let node = context.services()?.node();
        let output = context.output;
        match self.action {
            Action::List => {
                let listing = node.cache().list().await?;
                output.result(&listing, listing_lines(&listing))
            }
            Action::Gc { max_bytes, dry_run } => {
                let collected = node.maintenance().gc(GcRequest { max_bytes, dry_run }).await?;
                if !collected.reached_target {
                    tracing::warn!("{} is pinned or in use, and stays", Size(collected.bytes));
                }
                output.result(&collected, gc_lines(&collected))
            }
            Action::Check { repair, trust } => {
                let trust = repair.then(|| node.host.trust((*trust).into())).transpose()?;
                let checked = node.maintenance().check(trust.as_ref()).await?;
                output.result(&checked, damage_lines(&checked))?;
                checked.verdict()
            }
            Action::Status => {
                let status = node.status().await?;
                output.result(&status, status_lines(&status))
            }
            Action::Metrics => output.raw(node.metrics().await?.as_bytes()),
        }
    }
}

fn name(item: &Item) -> String {
    item.digest.as_ref().map_or_else(|| item.path.display().to_string(), |digest| format!("{digest:.19}"))
}

fn listing_lines(listing: &Listing) -> Vec<String> {
    let rows = listing.items.iter().map(|item| {
        let named: Vec<&str> = item.pinned_by.iter().take(MAX_NAMED_PINS).map(|id| id.as_str()).collect();
        let held = match item.pinned_by.len() - named.len() {
            0 if named.is_empty() && item.in_use => "(in use)".to_owned(),
            0 => named.join(", "),
            more => format!("{} and {more} more", named.join(", ")),
        };
        [item.kind.name().into(), name(item), Size(item.bytes).to_string(), format!("{:.0}", item.last_used), held]
    });
    let mut lines = table(["KIND", "DIGEST", "SIZE", "LAST USED", "PINNED BY"], rows);
    lines.push(format!("{} in all", Size(listing.bytes)));
    lines
}

fn gc_lines(collected: &Collected) -> Vec<String> {
    let (remove, free) = if collected.dry_run { ("would remove", "would free") } else { ("removed", "freed") };
    let line = |item: &Item| format!("{remove} {} {} ({})", item.kind.name(), name(item), Size(item.bytes));
    let total = format!("{free} {}, leaving {}", Size(collected.freed_bytes), Size(collected.bytes));
    collected.removed.iter().map(line).chain([total]).collect()
}

fn damage_lines(checked: &Checked) -> Vec<String> {
    let lines = checked.damage.iter().map(|damage| {
        let outcome = match damage.outcome {
            Outcome::Found | Outcome::Failed => "damaged",
            Outcome::Repaired => "mended",
            Outcome::Removed => "removed",
        };
        let failure = damage.error.as_ref().map(|error| format!("; the repair failed: {error}")).unwrap_or_default();
        format!("{outcome} {} {}: {}{failure}", damage.kind, damage.path.display(), damage.problem)
    });
    lines.chain(checked.damage.is_empty().then(|| "nothing is damaged".to_owned())).collect()
}

fn status_lines(status: &Status) -> [String; 4] {
    let Status { cache, pools, .. } = status;
    let limit = cache.max_bytes.map(|max| format!(" of {}", Size(max))).unwrap_or_default();
    [
        status.message.as_ref().map_or_else(|| status.status.to_owned(), |why| format!("{}: {why}", status.status)),
        format!("instances: {}", status.instances),
        format!("cache: {}{limit}, {} pinned", Size(cache.bytes), Size(cache.pinned_bytes)),
        format!(
            "free: {} for the cache, {} for scratch disks",
            Size(pools.cache.free_bytes),
            Size(pools.volume.free_bytes)
        ),
    ]
}
