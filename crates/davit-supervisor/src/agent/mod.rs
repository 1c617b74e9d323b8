//! Keeps the agent running and reports its health: restarts with backoff, and the trial that every change must pass.

mod health;
mod oneshot;
mod probe;
mod process;
mod stderr;

use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use davit_base::{Result, retry::Backoff, units::HumanDuration};
use davit_remote::Client;
use futures_util::future::{self, BoxFuture, FutureExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::collector::extension::ExtensionReport;
use crate::config::{self, TrialLimits};
use crate::failure::Failure;
use crate::opamp::{Reporter, messages::Health};
use crate::shutdown::Shutdown;
use health::Status;
pub use oneshot::{Output, run_to_end};
use probe::{Probe, ProbeResult};
pub use process::Launch;
use process::Process;
use stderr::StderrTail;

const FIRST_RESTART_DELAY: Duration = Duration::from_secs(1);
const MAX_RESTART_DELAY: Duration = Duration::from_secs(60);
/// A run that lasted this long was no part of a crash loop.
const STABLE_RUN: Duration = Duration::from_secs(30);
/// An agent that ends later than this had all the config that it needed to start.
const MAX_EARLY_EXIT: Duration = Duration::from_secs(10);
/// How long an agent with no health URL runs before it is taken to have started.
const STARTUP_TIME: Duration = Duration::from_secs(1);
/// The time between probes during a trial, and before the first probe of any run.
const FAST_PROBE_INTERVAL: Duration = Duration::from_millis(100);

/// What to run, and what to expect of it.
#[derive(Clone, Default)]
pub struct Plan {
    pub launches: Vec<Launch>,
    /// The collector's OpAMP extension will report its health.
    pub has_extension: bool,
    pub config_need: ConfigNeed,
}

/// Whether the agent lacks a config from the server without which it cannot run.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ConfigNeed {
    #[default]
    None,
    /// It does if it ends at once and complains about its config. Any other crash may pass, so it gets restarts.
    Possible,
    /// It does if it ends at once.
    Likely,
    /// It is not even started.
    Certain,
}

/// The agent's commands, which start, stop and restart together.
pub struct Agent {
    plan: Plan,
    phase: Phase,
    probe: Probe,
    probe_interval: Duration,
    start_timeout: Duration,
    bootstrap_timeout: Duration,
    stop_timeout: Duration,
    backoff: Backoff,
    extension: watch::Receiver<ExtensionReport>,
    reporter: Reporter,
}

enum Phase {
    Stopped,
    /// The agent ended or did not start.
    Down {
        restart_at: Instant,
        failure: Failure,
        awaits_config: bool,
    },
    Running(Run),
}

struct Run {
    processes: Vec<Process>,
    /// When the agent was started or last reloaded.
    started: Instant,
    start_time_unix_nano: u64,
    was_healthy: bool,
    is_on_trial: bool,
    next_probe: BoxFuture<'static, ProbeResult>,
}

pub enum Event {
    /// One of the processes ended.
    Exited(io::Result<ExitStatus>),
    Probed(ProbeResult),
    RestartDue,
}

impl Agent {
    pub async fn new(
        config: &config::Agent,
        client: &Client,
        extension: watch::Receiver<ExtensionReport>,
        reporter: Reporter,
    ) -> Result<Self> {
        Ok(Self {
            plan: Plan::default(),
            phase: Phase::Stopped,
            probe: Probe::new(&config.health, client).await?,
            probe_interval: config.health.interval(),
            start_timeout: config.upgrade_trial().start_timeout,
            bootstrap_timeout: config.bootstrap_timeout(),
            stop_timeout: config.stop_timeout(),
            backoff: Backoff::new(FIRST_RESTART_DELAY, MAX_RESTART_DELAY),
            extension,
            reporter,
        })
    }

    /// Stops what runs, and follows this plan from now on.
    pub async fn run(&mut self, plan: Plan) {
        self.stop().await;
        self.plan = plan;
        self.backoff.reset();
        self.start();
    }

    /// Starts an agent that a failed trial has left stopped.
    pub fn resume(&mut self) {
        if matches!(self.phase, Phase::Stopped) {
            self.start();
        }
    }

    /// Sends SIGHUP to the first command, so that it reads its config files again. Returns false, and does nothing,
    /// if the plan has another command line or the agent would not survive the signal.
    pub async fn reload(&mut self, plan: &Plan) -> bool {
        self.finish_startup().await;
        let Phase::Running(run) = &mut self.phase else { return false };
        if !run.was_healthy
            || plan.launches != self.plan.launches
            || !run.processes.first().is_some_and(Process::hang_up)
        {
            return false;
        }
        tracing::info!("the agent is reloading its config");
        run.started = Instant::now();
        run.was_healthy = false;
        run.next_probe = self.probe.after(FAST_PROBE_INTERVAL);
        self.plan = plan.clone();
        true
    }

    /// Whether the agent has ended for want of a config.
    pub async fn awaits_config(&mut self) -> bool {
        if self.plan.config_need != ConfigNeed::None {
            self.finish_startup().await;
        }
        matches!(self.phase, Phase::Down { awaits_config: true, .. })
    }

    /// Gives an agent that has only just been started the time to end, or to show that it runs.
    async fn finish_startup(&mut self) {
        while let Phase::Running(run) = &self.phase
            && !(run.was_healthy && self.probe.has_url())
            && run.started.elapsed() < STARTUP_TIME
        {
            let deadline = run.started + STARTUP_TIME;
            let Ok(event) = timeout_at(deadline, self.next_event()).await else { return };
            self.handle(event).await;
        }
    }

    pub async fn stop(&mut self) -> Vec<StderrTail> {
        let Phase::Running(run) = std::mem::replace(&mut self.phase, Phase::Stopped) else { return Vec::new() };
        future::join_all(run.processes.into_iter().map(|process| process.stop(self.stop_timeout))).await
    }

    /// Stops the agent, waits until its last logs are out, and returns the end of its stderr.
    async fn stop_and_drain(&mut self) -> String {
        let mut tails = future::join_all(self.stop().await.into_iter().map(StderrTail::read)).await;
        tails.retain(|tail| !tail.is_empty());
        tails.join(" | ")
    }

    pub async fn shut_down(&mut self) {
        self.stop_and_drain().await;
        self.report(Status::Stopped, "");
    }

    fn start(&mut self) {
        if self.plan.config_need == ConfigNeed::Certain {
            return self.await_config("agent.requires_config is set".to_owned());
        }
        let mut processes = Vec::new();
        for launch in &self.plan.launches {
            match Process::start(launch, Stdio::inherit()) {
                Ok(process) => {
                    tracing::info!("started {} as process {}", launch.program.display(), process.id());
                    processes.push(process);
                }
                Err(error) => return self.schedule_restart(Failure::of_agent(error)),
            }
        }

        self.phase = Phase::Running(Run {
            processes,
            started: Instant::now(),
            start_time_unix_nano: health::unix_nanos(),
            was_healthy: false,
            is_on_trial: false,
            next_probe: self.probe.after(FAST_PROBE_INTERVAL.min(self.probe_interval)),
        });
        self.report(Status::Starting, "");
    }

    fn schedule_restart(&mut self, failure: Failure) {
        let cause = failure.to_string();
        tracing::warn!("{cause}");
        self.phase = Phase::Down { restart_at: Instant::now() + self.backoff.delay(), failure, awaits_config: false };
        self.report(Status::Down, &cause);
    }

    /// The agent is still tried now and then, since the cause may be a local file that has been corrected since.
    fn await_config(&mut self, cause: String) {
        if !matches!(self.phase, Phase::Down { awaits_config: true, .. }) {
            tracing::info!("waiting for a config from the server: {cause}");
        }
        let restart_at = Instant::now() + MAX_RESTART_DELAY;
        self.phase = Phase::Down { restart_at, failure: Failure::Trial(cause.clone()), awaits_config: true };
        self.report(Status::Waiting, &cause);
    }

    /// Waits for the next event for [`Agent::handle`]. Cancel safe.
    pub async fn next_event(&mut self) -> Event {
        let run = match &mut self.phase {
            Phase::Stopped => return future::pending().await,
            Phase::Down { restart_at, .. } => {
                sleep_until(*restart_at).await;
                return Event::RestartDue;
            }
            Phase::Running(run) => run,
        };
        let result = loop {
            let first_exit = future::select_all(run.processes.iter_mut().map(|process| process.wait().boxed()));
            tokio::select! {
                biased;
                (exit, ..) = first_exit => return Event::Exited(exit),
                result = &mut run.next_probe => break result,
                Ok(()) = self.extension.changed(), if !run.is_on_trial => {
                    run.next_probe = self.probe.after(FAST_PROBE_INTERVAL);
                }
            }
        };

        let extension_health = match &self.extension.borrow().health {
            _ if !self.plan.has_extension => Ok(()),
            Some(health) if health.healthy => Ok(()),
            Some(health) => Err(format!("the collector reports {}: {}", health.status, health.last_error)),
            None if run.started.elapsed() < self.bootstrap_timeout => {
                Err("the collector has not reported its health".to_owned())
            }
            // A config may turn the extension's reports off.
            None => Ok(()),
        };
        let result = result.and(extension_health);
        let delay = if run.is_on_trial {
            FAST_PROBE_INTERVAL
        } else if result.is_err() && !run.was_healthy {
            // An agent that is starting is asked less and less often.
            run.started.elapsed().max(FAST_PROBE_INTERVAL)
        } else {
            self.probe_interval
        };
        run.next_probe = self.probe.after(delay.min(self.probe_interval));
        Event::Probed(result)
    }

    pub async fn handle(&mut self, event: Event) {
        match (event, &mut self.phase) {
            (Event::Exited(exit), Phase::Running(run)) => {
                let lifetime = run.started.elapsed();
                self.handle_exit(exit, lifetime).await;
            }
            (Event::Probed(Ok(())), Phase::Running(run)) => {
                run.was_healthy = true;
                self.report(Status::Running, "");
            }
            (Event::Probed(Err(cause)), Phase::Running(run))
                if run.was_healthy || run.started.elapsed() >= self.start_timeout =>
            {
                self.report(Status::Unhealthy, &cause);
            }
            (Event::RestartDue, _) => self.start(),
            _ => {}
        }
    }

    async fn handle_exit(&mut self, exit: io::Result<ExitStatus>, lifetime: Duration) {
        if lifetime >= STABLE_RUN {
            self.backoff.reset();
        }
        let stderr = self.stop_and_drain().await;
        let ended_at_once = lifetime < MAX_EARLY_EXIT && exit.as_ref().is_ok_and(|status| status.code().is_some());
        let status = exit.map_or_else(|cause| cause.to_string(), |status| status.to_string());
        let cause = with_stderr(format!("the agent ended ({status})"), &stderr);

        // No exit status means "no config", so the agent's own words are the only evidence.
        let lacks_config = match self.plan.config_need {
            ConfigNeed::None => false,
            ConfigNeed::Possible => stderr.to_lowercase().contains("config"),
            ConfigNeed::Likely | ConfigNeed::Certain => true,
        };
        if ended_at_once && lacks_config {
            self.await_config(cause);
        } else {
            self.reporter.update_local(|status| status.agent_exits += 1);
            self.schedule_restart(Failure::Trial(cause));
        }
    }

    /// Watches an agent that has just been started or reloaded, until it has been healthy for `stable_for` without a
    /// break. The trial fails if the agent ends, or is unhealthy at any time after `start_timeout`. It is then left
    /// stopped.
    pub async fn run_trial(&mut self, limits: TrialLimits, shutdown: &Shutdown) -> Result<(), Failure> {
        self.set_on_trial(true);
        let result = self.watch(limits, shutdown).await;
        self.set_on_trial(false);
        // A service manager may signal the agent along with the supervisor, which is no verdict on the agent.
        result.map_err(|failure| if shutdown.is_requested() { Failure::Interrupted } else { failure })
    }

    fn set_on_trial(&mut self, is_on_trial: bool) {
        if let Phase::Running(run) = &mut self.phase {
            run.is_on_trial = is_on_trial;
        }
    }

    async fn watch(&mut self, limits: TrialLimits, shutdown: &Shutdown) -> Result<(), Failure> {
        let started = Instant::now();
        let mut healthy_since = None;
        loop {
            if let Phase::Down { failure, .. } = &self.phase {
                return Err(failure.clone());
            }
            let event = tokio::select! {
                biased;
                () = shutdown.requested() => return Err(Failure::Interrupted),
                event = self.next_event() => event,
            };
            let probed = if let Event::Probed(result) = &event { Some(result.clone()) } else { None };
            self.handle(event).await;

            match probed {
                Some(Ok(())) if healthy_since.get_or_insert_with(Instant::now).elapsed() >= limits.stable_for => {
                    return Ok(());
                }
                Some(Err(cause)) if started.elapsed() >= limits.start_timeout => {
                    let cause =
                        format!("the agent was not healthy after {}: {cause}", HumanDuration(limits.start_timeout));
                    return Err(Failure::Trial(with_stderr(cause, &self.stop_and_drain().await)));
                }
                Some(Err(_)) => healthy_since = None,
                _ => {}
            }
        }
    }

    fn report(&self, status: Status, last_error: &str) {
        let mut details = Health::default();
        if let Phase::Running(run) = &self.phase {
            if self.plan.has_extension && status != Status::Starting {
                details = self.extension.borrow().health.clone().unwrap_or_default();
            }
            details.start_time_unix_nano = run.start_time_unix_nano;
        }
        health::report(&self.reporter, status, last_error, details);
    }
}

fn with_stderr(cause: String, stderr: &str) -> String {
    if stderr.is_empty() { cause } else { format!("{cause}; it last wrote: {stderr}") }
}
