//! Applies the destinations that the server offers for the collector's own metrics, traces and logs. They are part of
//! the collector's config, so they pass the same trial.

use davit_base::retry::Backoff;
use tokio::time::Instant;

use crate::command_line::Setup;
use crate::failure::{Failure, retry_backoff};
use crate::opamp::SavedOffer;
use crate::opamp::messages::{ConfigStage, ConnectionSettingsOffers, agent_can};
use crate::remote_config::try_setup;
use crate::runner::Runner;

pub struct OwnTelemetry {
    file: SavedOffer,
    /// The settings that failed last, and why. A server that repeats them gets them tried again after a delay.
    failed: Option<(ConnectionSettingsOffers, String)>,
    retry_at: Instant,
    backoff: Backoff,
}

impl OwnTelemetry {
    pub fn new(file: SavedOffer) -> Self {
        Self { file, failed: None, retry_at: Instant::now(), backoff: retry_backoff() }
    }

    /// The saved settings, without those whose capability is off by now.
    pub fn load(&self, capabilities: u64) -> Option<ConnectionSettingsOffers> {
        let saved = self.file.load()?;
        let is_on = |capability| capabilities & capability != 0;
        Some(ConnectionSettingsOffers {
            own_metrics: saved.own_metrics.filter(|_| is_on(agent_can::REPORT_OWN_METRICS)),
            own_traces: saved.own_traces.filter(|_| is_on(agent_can::REPORT_OWN_TRACES)),
            own_logs: saved.own_logs.filter(|_| is_on(agent_can::REPORT_OWN_LOGS)),
            ..Default::default()
        })
    }

    pub async fn offer(&mut self, runner: &mut Runner, offer: ConnectionSettingsOffers) {
        let reporter = runner.reporter.clone();
        let report = |stage, cause: &str| reporter.report_connection_settings(&offer.hash, stage, cause);
        // A signal that the offer leaves out keeps its destination. An empty endpoint turns it off.
        let in_force = runner.own_telemetry.clone().unwrap_or_default();
        let wanted = ConnectionSettingsOffers {
            own_metrics: offer.own_metrics.clone().or(in_force.own_metrics.clone()),
            own_traces: offer.own_traces.clone().or(in_force.own_traces.clone()),
            own_logs: offer.own_logs.clone().or(in_force.own_logs.clone()),
            ..Default::default()
        };
        if wanted == in_force {
            return report(ConfigStage::Applied, "");
        }
        match &self.failed {
            Some((failed, cause)) if *failed == wanted && Instant::now() < self.retry_at => {
                return report(ConfigStage::Failed, cause);
            }
            Some((failed, _)) if *failed == wanted => {}
            _ => self.backoff.reset(),
        }

        report(ConfigStage::Applying, "");
        match self.apply(runner, &wanted).await {
            Ok(()) => {
                tracing::info!("the settings for the agent's own telemetry are applied");
                self.failed = None;
                report(ConfigStage::Applied, "");
            }
            Err(Failure::Interrupted) => {}
            Err(failure) => {
                tracing::warn!("the settings for the agent's own telemetry are not applied: {failure}");
                report(ConfigStage::Failed, &failure.to_string());
                self.failed = Some((wanted, failure.to_string()));
                self.retry_at = Instant::now() + self.backoff.delay();
            }
        }
    }

    async fn apply(&self, runner: &mut Runner, wanted: &ConnectionSettingsOffers) -> Result<(), Failure> {
        if runner.config.agent.config_flag().is_none() {
            return Err(davit_base::Error::usage("davit passes no config files to this agent").into());
        }
        let setup = Setup { own_telemetry: Some(wanted.clone()), ..runner.setup_in_force() };
        let commit = |runner: &mut Runner| {
            self.file.save(wanted)?;
            runner.own_telemetry = Some(wanted.clone());
            Ok(())
        };
        if runner.awaits_config().await {
            // There is no agent to try them on. They take part in the trial of its first config.
            crate::collector::snippets::own_telemetry(wanted, &mut |_| Ok(Default::default()))?;
            return commit(runner);
        }
        try_setup(runner, &setup, commit).await?;
        runner.report_in_force();
        Ok(())
    }
}
