//! Package statuses. `agent_has_*` always comes from the state, so it names a version only once that has passed its
//! trial and is on record.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::offer;
use crate::opamp::messages::{DownloadDetails, PackageStage, PackageStatus, PackageStatuses, PackagesAvailable};
use crate::state::Label;
use crate::supervisor::Supervisor;

/// How often a download's progress is reported. Over HTTP each report is a request.
const PROGRESS_EVERY: Duration = Duration::from_secs(2);
/// How many packages of a refused offer get a status of their own.
const MAX_REFUSED: usize = 64;

/// Takes the bytes that are here, those of them that have just arrived, and the whole size if it is known.
pub type Meter = Arc<dyn Fn(u64, u64, Option<u64>) + Send + Sync>;

fn status(offered: Option<&Label>, stage: PackageStage, cause: &str) -> PackageStatus {
    PackageStatus {
        server_offered_version: offered.map(|label| label.version.clone()).unwrap_or_default(),
        server_offered_hash: offered.map(|label| label.hash.0.clone()).unwrap_or_default(),
        status: stage.into(),
        error_message: cause.to_owned(),
        ..PackageStatus::default()
    }
}

impl Supervisor {
    fn statuses(&self, offered: Option<&Label>, stage: PackageStage, cause: &str) -> PackageStatuses {
        let installed = self.storage.state().installed.as_ref();
        let agent = PackageStatus {
            agent_has_version: self.version().to_owned(),
            agent_has_hash: installed.map(|installed| installed.label.hash.0.clone()).unwrap_or_default(),
            ..status(offered, stage, cause)
        };
        PackageStatuses {
            packages: [(String::new(), agent)].into(),
            server_provided_all_packages_hash: offered
                .map(|label| label.all_packages_hash.0.clone())
                .unwrap_or_default(),
            error_message: String::new(),
        }
    }

    pub(super) fn report_package(&self, offered: Option<&Label>, stage: PackageStage, cause: &str) {
        let statuses = self.statuses(offered, stage, cause);
        self.reporter.update(|report| report.package_statuses = Some(statuses));
    }

    /// Reports what the state says. For an offer that deserves another try it echoes no hash, because only then will
    /// the server send that offer again.
    pub(super) fn report_remembered(&self) {
        let state = self.storage.state();
        let Some(failed) = &state.failed else {
            return self.report_package(state.installed.as_ref().map(|it| &it.label), PackageStage::Installed, "");
        };
        let mut label = failed.label.clone();
        if !self.bars(&failed.barred_under) {
            label.all_packages_hash.0.clear();
        }
        self.report_package(Some(&label), PackageStage::InstallFailed, &failed.cause);
    }

    pub(super) fn report_refusal(&self, available: &PackagesAvailable, reason: &str) {
        let label = |package| offer::label(package, &available.all_packages_hash);
        let mut statuses = match available.packages.get("") {
            Some(package) => self.statuses(Some(&label(package)), PackageStage::InstallFailed, reason),
            None => self.statuses(None, PackageStage::Installed, ""),
        };
        for (name, package) in available.packages.iter().take(MAX_REFUSED) {
            let refused = status(Some(&label(package)), PackageStage::InstallFailed, reason);
            statuses.packages.entry(name.clone()).or_insert(PackageStatus { name: name.clone(), ..refused });
        }
        statuses.server_provided_all_packages_hash = available.all_packages_hash.clone();
        statuses.error_message = reason.to_owned();
        self.reporter.update(|report| {
            if report.package_statuses.as_ref() != Some(&statuses) {
                tracing::warn!("refusing an offer: {reason}");
                report.package_statuses = Some(statuses);
            }
        });
    }

    pub(super) fn download_meter(&self, label: &Label) -> Meter {
        let (reporter, hash, started) = (self.reporter.clone(), label.hash.0.clone(), Instant::now());
        let tally = Mutex::new((0, started));
        Arc::new(move |done, fresh, total| {
            let (arrived, due) = &mut *tally.lock().unwrap_or_else(PoisonError::into_inner);
            *arrived += fresh;
            if Instant::now() < *due && total != Some(done) {
                return;
            }
            *due = Instant::now() + PROGRESS_EVERY;
            let percent = total.filter(|total| *total > 0).map_or(0.0, |total| 100.0 * done as f64 / total as f64);
            let bytes_per_second = *arrived as f64 / started.elapsed().as_secs_f64().max(1e-3);
            reporter.update(|report| {
                // A cancelled download may write its last piece after its offer has been replaced.
                let status = report.package_statuses.as_mut().and_then(|statuses| statuses.packages.get_mut(""));
                let is_ours = |it: &&mut PackageStatus| {
                    it.status() == PackageStage::Downloading && it.server_offered_hash == hash
                };
                if let Some(status) = status.filter(is_ours) {
                    status.download_details = Some(DownloadDetails { percent: percent.min(100.0), bytes_per_second });
                }
            });
        })
    }
}
