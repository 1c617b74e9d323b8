//! Keeps the agent running and reports its health: restarts with backoff, and the trial that every change must pass.

mod probe;
mod process;
mod stderr;

use std::process::Stdio;
use std::time::{Duration, SystemTime};

use davit_base::{Result, retry::Backoff, units::HumanDuration};
use davit_remote::Client;
use futures_util::future::{self, BoxFuture, FutureExt};
use tokio::time::{Instant, sleep_until};

use crate::config;
use crate::failure::Failure;
use crate::opamp::{Reporter, messages::Health};
use crate::shutdown::Shutdown;
use probe::{Probe, ProbeResult};
pub use process::{Launch, Process};
use stderr::StderrTail;

const FIRST_RESTART_DELAY: Duration = Duration::from_secs(1);
const MAX_RESTART_DELAY: Duration = Duration::from_secs(60);
/// A run that lasted this long was no part of a crash loop.
const STABLE_RUN: Duration = Duration::from_secs(30);

/// The agent's commands, which start, stop and restart together.
pub struct Agent {
    launches: Vec<Launch>,
    phase: Phase,
    probe: Probe,
    stable_for: Duration,
    start_timeout: Duration,
    stop_timeout: Duration,
    backoff: Backoff,
    reporter: Reporter,
}

enum Phase {
    Stopped,
    /// The agent ended or did not start.
    Down {
        restart_at: Instant,
        failure: Failure,
    },
    Running(Run),
}

struct Run {
    processes: Vec<Process>,
    started: Instant,
    start_time_unix_nano: u64,
    was_healthy: bool,
    next_probe: BoxFuture<'static, ProbeResult>,
}

pub enum Event {
    /// One of the processes ended, with this exit status.
    Exited(String),
    Probed(ProbeResult),
    RestartDue,
}

/// The `status` of the health that is reported.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Starting,
    Running,
    Unhealthy,
    Down,
    Stopped,
}

impl Status {
    fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Unhealthy => "unhealthy",
            Self::Down => "down",
            Self::Stopped => "stopped",
        }
    }
}

impl Agent {
    pub async fn new(config: &config::Agent, client: &Client, reporter: Reporter) -> Result<Self> {
        Ok(Self {
            launches: Vec::new(),
            phase: Phase::Stopped,
            probe: Probe::new(&config.health, client).await?,
            stable_for: config.health.stable_for.0,
            start_timeout: config.health.start_timeout(),
            stop_timeout: config.stop_timeout.0,
            backoff: Backoff::new(FIRST_RESTART_DELAY, MAX_RESTART_DELAY),
            reporter,
        })
    }

    /// Stops what runs, and runs these commands from now on.
    pub async fn run(&mut self, launches: Vec<Launch>) {
        self.stop().await;
        self.launches = launches;
        self.backoff.reset();
        self.start();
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
        let mut processes = Vec::new();
        for launch in &self.launches {
            match Process::start(launch, Stdio::inherit()) {
                Ok(process) => {
                    tracing::info!("started {} as process {}", launch.program.display(), process.id());
                    processes.push(process);
                }
                Err(error) => return self.schedule_restart(Failure::of_agent(error)),
            }
        }

        let started = Instant::now();
        let next_probe = self.probe.clone().next(started).boxed();
        let start_time_unix_nano = unix_nanos();
        self.phase = Phase::Running(Run { processes, started, start_time_unix_nano, was_healthy: false, next_probe });
        self.report(Status::Starting, "");
    }

    fn schedule_restart(&mut self, failure: Failure) {
        let cause = failure.to_string();
        tracing::warn!("{cause}");
        self.phase = Phase::Down { restart_at: Instant::now() + self.backoff.delay(), failure };
        self.report(Status::Down, &cause);
    }

    /// Waits for the next event for [`Agent::handle`]. Cancel safe.
    pub async fn next_event(&mut self) -> Event {
        match &mut self.phase {
            Phase::Stopped => future::pending().await,
            Phase::Down { restart_at, .. } => {
                sleep_until(*restart_at).await;
                Event::RestartDue
            }
            Phase::Running(run) => {
                let first_exit = future::select_all(run.processes.iter_mut().map(|process| process.wait().boxed()));
                tokio::select! {
                    biased;
                    (exit, ..) = first_exit => {
                        Event::Exited(exit.map_or_else(|cause| cause.to_string(), |status| status.to_string()))
                    }
                    result = &mut run.next_probe => {
                        run.next_probe = self.probe.clone().next(run.started).boxed();
                        Event::Probed(result)
                    }
                }
            }
        }
    }

    pub async fn handle(&mut self, event: Event) {
        match (event, &mut self.phase) {
            (Event::Exited(status), Phase::Running(run)) => {
                if run.started.elapsed() >= STABLE_RUN {
                    self.backoff.reset();
                }
                let stderr = self.stop_and_drain().await;
                self.schedule_restart(Failure::Trial(with_stderr(format!("the agent ended ({status})"), &stderr)));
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

    /// Watches an agent that has just been started, until it has been healthy for `stable_for` without a break.
    ///
    /// The trial fails if the agent ends, or is unhealthy at any time after `start_timeout`. It is then left stopped.
    pub async fn run_trial(&mut self, shutdown: &Shutdown) -> Result<(), Failure> {
        let deadline = Instant::now() + self.start_timeout;
        let mut healthy_since = None;
        let failure = loop {
            if let Phase::Down { failure, .. } = &self.phase {
                break failure.clone();
            }
            let event = tokio::select! {
                biased;
                () = shutdown.requested() => return Err(Failure::Interrupted),
                event = self.next_event() => event,
            };
            let probed = if let Event::Probed(result) = &event { Some(result.clone()) } else { None };
            self.handle(event).await;

            match probed {
                Some(Ok(())) if healthy_since.get_or_insert_with(Instant::now).elapsed() >= self.stable_for => {
                    return Ok(());
                }
                Some(Err(cause)) if Instant::now() >= deadline => {
                    let cause =
                        format!("the agent was not healthy after {}: {cause}", HumanDuration(self.start_timeout));
                    break Failure::Trial(with_stderr(cause, &self.stop_and_drain().await));
                }
                Some(Err(_)) => healthy_since = None,
                _ => {}
            }
        };
        // A service manager may signal the agent along with the supervisor, which is no verdict on the agent.
        Err(if shutdown.is_requested() { Failure::Interrupted } else { failure })
    }

    fn report(&self, status: Status, last_error: &str) {
        let start_time_unix_nano = if let Phase::Running(run) = &self.phase { run.start_time_unix_nano } else { 0 };
        self.reporter.update(|report| {
            let before = report.health.as_ref();
            let health = Health {
                healthy: status == Status::Running,
                start_time_unix_nano,
                last_error: last_error.to_owned(),
                status: status.name().to_owned(),
                status_time_unix_nano: before.map_or(0, |before| before.status_time_unix_nano),
            };
            if before != Some(&health) {
                if status == Status::Unhealthy {
                    tracing::warn!("{last_error}");
                }
                report.health = Some(Health { status_time_unix_nano: unix_nanos(), ..health });
            }
        });
    }
}

fn with_stderr(cause: String, stderr: &str) -> String {
    if stderr.is_empty() { cause } else { format!("{cause}; it last wrote: {stderr}") }
}

fn unix_nanos() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_nanos().try_into().unwrap_or_default()
}
