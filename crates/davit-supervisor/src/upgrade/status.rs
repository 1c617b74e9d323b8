//! Package statuses. `agent_has_*` always comes from the state, so it names a version only once that version has
//! passed its trial and is on record.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::offer::identify;
use crate::opamp::Reporter;
use crate::opamp::messages::{DownloadDetails, PackageStage, PackageStatus, PackageStatuses, PackagesAvailable};
use crate::runner::Runner;
use crate::state::OfferId;

/// How often a download's progress is reported. Over HTTP each report is a request.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
/// How many packages of a refused offer get a status of their own.
const MAX_REFUSED: usize = 64;

fn offer_status(offer: Option<&OfferId>, stage: PackageStage, cause: &str) -> PackageStatus {
    PackageStatus {
        server_offered_version: offer.map(|offer| offer.version.clone()).unwrap_or_default(),
        server_offered_hash: offer.map(|offer| offer.hash.0.clone()).unwrap_or_default(),
        status: stage.into(),
        error_message: cause.to_owned(),
        ..PackageStatus::default()
    }
}

fn agent_statuses(runner: &Runner, offer: Option<&OfferId>, stage: PackageStage, cause: &str) -> PackageStatuses {
    let installed = runner.storage.state().installed.as_ref();
    let agent = PackageStatus {
        agent_has_version: runner.version().to_owned(),
        agent_has_hash: installed.map(|installed| installed.offer.hash.0.clone()).unwrap_or_default(),
        ..offer_status(offer, stage, cause)
    };
    PackageStatuses {
        packages: [(String::new(), agent)].into(),
        server_provided_all_packages_hash: offer.map(|offer| offer.all_packages_hash.0.clone()).unwrap_or_default(),
        error_message: String::new(),
    }
}

pub fn report(runner: &Runner, offer: Option<&OfferId>, stage: PackageStage, cause: &str) {
    let statuses = agent_statuses(runner, offer, stage, cause);
    runner.reporter.update(|report| report.package_statuses = Some(statuses));
}

/// Reports what the state says. A server resends an offer only if its hash is not echoed, so the hash of an offer that
/// deserves another try is left out.
pub fn report_stored(runner: &Runner) {
    let state = runner.storage.state();
    let Some(failed) = &state.failed_upgrade else {
        let installed = state.installed.as_ref().map(|installed| &installed.offer);
        return report(runner, installed, PackageStage::Installed, "");
    };
    let mut offer = failed.offer.clone();
    if !runner.circumstances().blocks_upgrade(&failed.blocklisted_under) {
        offer.all_packages_hash.0.clear();
    }
    report(runner, Some(&offer), PackageStage::InstallFailed, &failed.cause);
}

/// Reports an offer that has the wrong shape.
pub fn report_refusal(runner: &Runner, available: &PackagesAvailable, reason: &str) {
    let id = |package| identify(package, &available.all_packages_hash);
    let mut statuses = match available.packages.get("") {
        Some(package) => agent_statuses(runner, Some(&id(package)), PackageStage::InstallFailed, reason),
        None => agent_statuses(runner, None, PackageStage::Installed, ""),
    };
    for (name, package) in available.packages.iter().take(MAX_REFUSED) {
        let refused = offer_status(Some(&id(package)), PackageStage::InstallFailed, reason);
        statuses.packages.entry(name.clone()).or_insert(PackageStatus { name: name.clone(), ..refused });
    }
    statuses.server_provided_all_packages_hash = available.all_packages_hash.clone();
    statuses.error_message = reason.to_owned();

    runner.reporter.update(|report| {
        if report.package_statuses.as_ref() != Some(&statuses) {
            tracing::warn!("refusing an offer: {reason}");
            report.package_statuses = Some(statuses);
        }
    });
}

/// Reports the progress of one offer's download.
pub struct DownloadMeter {
    reporter: Reporter,
    offered_hash: Vec<u8>,
    started: Instant,
    counters: Mutex<Counters>,
}

struct Counters {
    /// The bytes received in this attempt. A resumed download starts with more on disk.
    received: u64,
    next_report: Instant,
}

impl DownloadMeter {
    pub fn new(reporter: Reporter, offer: &OfferId) -> Arc<Self> {
        let started = Instant::now();
        let counters = Mutex::new(Counters { received: 0, next_report: started });
        Arc::new(Self { reporter, offered_hash: offer.hash.0.clone(), started, counters })
    }

    /// `done` bytes are on disk, of which `fresh` have just arrived.
    pub fn record(&self, done: u64, fresh: u64, total: Option<u64>) {
        let mut counters = self.counters.lock().unwrap_or_else(PoisonError::into_inner);
        counters.received += fresh;
        if Instant::now() < counters.next_report && total != Some(done) {
            return;
        }
        counters.next_report = Instant::now() + PROGRESS_INTERVAL;

        let percent = match total {
            Some(total @ 1..) => (100.0 * done as f64 / total as f64).min(100.0),
            _ => 0.0,
        };
        let bytes_per_second = counters.received as f64 / self.started.elapsed().as_secs_f64().max(1e-3);
        self.reporter.update(|report| {
            // A cancelled download may write its last chunk after its offer has been replaced.
            if let Some(status) = report.package_statuses.as_mut().and_then(|all| all.packages.get_mut(""))
                && status.status() == PackageStage::Downloading
                && status.server_offered_hash == self.offered_hash
            {
                status.download_details = Some(DownloadDetails { percent, bytes_per_second });
            }
        });
    }
}
