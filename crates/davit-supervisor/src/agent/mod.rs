//! Keeps the agent running and reports its health: restarts with backoff, and the trial that every change must pass.

mod probe;
mod process;

use std::process::Stdio;
use std::time::{Duration, SystemTime};

use davit_base::{Error, ErrorKind, Result, retry::Backoff, units::HumanDuration};
use davit_remote::Client;
use futures_util::future::{self, BoxFuture, FutureExt};
use tokio::time::{Instant, sleep_until};

use crate::opamp::{Reporter, messages::Health};
use crate::{Stop, config};
use probe::Probe;
use process::LastWords;
pub use process::{Launch, Process};

/// The waits before an agent that has ended is started again.
const RESTART: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// A run that lasted this long was no part of a crash loop.
const SETTLED: Duration = Duration::from_secs(30);

/// The agent's commands start, stop and restart together.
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
    /// It ended or would not start, for this reason.
    Down {
        until: Instant,
        cause: String,
    },
    Running(Run),
}

struct Run {
    processes: Vec<Process>,
    started: Instant,
    start_time_unix_nano: u64,
    was_healthy: bool,
    probing: BoxFuture<'static, Result<(), String>>,
}

pub enum Event {
    Ended(String),
    Probed(Result<(), String>),
    RestartDue,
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
            backoff: Backoff::new(RESTART.0, RESTART.1),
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

    pub async fn stop(&mut self) -> Vec<LastWords> {
        let Phase::Running(run) = std::mem::replace(&mut self.phase, Phase::Stopped) else { return Vec::new() };
        future::join_all(run.processes.into_iter().map(|process| process.stop(self.stop_timeout))).await
    }

    /// Stops it, and adds the end of its stderr to `cause`.
    async fn stop_because(&mut self, cause: String) -> String {
        let mut last_words = future::join_all(self.stop().await.into_iter().map(LastWords::hear)).await;
        last_words.retain(|words| !words.is_empty());
        if last_words.is_empty() { cause } else { format!("{cause}; it last wrote: {}", last_words.join(" | ")) }
    }

    /// Stops it for good, once its last logs are out.
    pub async fn shut_down(&mut self) {
        future::join_all(self.stop().await.into_iter().map(LastWords::hear)).await;
        self.report("stopped", "");
    }

    fn start(&mut self) {
        let processes = self.launches.iter().map(|launch| Process::start(launch, Stdio::inherit()));
        match processes.collect::<Result<Vec<_>>>() {
            Ok(processes) => {
                for (launch, process) in self.launches.iter().zip(&processes) {
                    tracing::info!("started {} as process {}", launch.program.display(), process.id());
                }
                let started = Instant::now();
                let probing = self.probe.clone().next(started).boxed();
                let run = Run { processes, started, start_time_unix_nano: now(), was_healthy: false, probing };
                self.phase = Phase::Running(run);
                self.report("starting", "");
            }
            Err(error) => self.went_down(error.to_string()),
        }
    }

    fn went_down(&mut self, cause: String) {
        self.phase = Phase::Down { until: Instant::now() + self.backoff.delay(), cause: cause.clone() };
        tracing::warn!("{cause}");
        self.report("down", &cause);
    }

    /// The next thing to pass to [`Agent::handle`]. Dropping the future loses nothing.
    pub async fn event(&mut self) -> Event {
        match &mut self.phase {
            Phase::Stopped => future::pending().await,
            Phase::Down { until, .. } => sleep_until(*until).map(|()| Event::RestartDue).await,
            Phase::Running(run) => tokio::select! {
                biased;
                (exit, ..) = future::select_all(run.processes.iter_mut().map(|process| process.exit().boxed())) => {
                    Event::Ended(exit.map_or_else(|cause| cause.to_string(), |status| status.to_string()))
                }
                verdict = &mut run.probing => {
                    run.probing = self.probe.clone().next(run.started).boxed();
                    Event::Probed(verdict)
                }
            },
        }
    }

    pub async fn handle(&mut self, event: Event) {
        match (event, &mut self.phase) {
            (Event::Ended(status), Phase::Running(run)) => {
                if run.started.elapsed() >= SETTLED {
                    self.backoff.reset();
                }
                let cause = self.stop_because(format!("the agent ended ({status})")).await;
                self.went_down(cause);
            }
            (Event::Probed(Ok(())), Phase::Running(run)) => {
                run.was_healthy = true;
                self.report("running", "");
            }
            (Event::Probed(Err(cause)), Phase::Running(run))
                if run.was_healthy || run.started.elapsed() >= self.start_timeout =>
            {
                self.report("unhealthy", &cause);
            }
            (Event::RestartDue, _) => self.start(),
            _ => {}
        }
    }

    /// Watches an agent that has just been started, until it has been healthy for `stable_for` without a break. It
    /// fails if it ends, or if it is unhealthy at any time after `start_timeout`; then it is left stopped.
    pub async fn prove(&mut self, stop: &Stop) -> Result<()> {
        let (deadline, mut healthy_since) = (Instant::now() + self.start_timeout, None);
        let cause = loop {
            if let Phase::Down { cause, .. } = &self.phase {
                break cause.clone();
            }
            let event = tokio::select! {
                biased;
                () = stop.clone() => return Err(Error::cancelled()),
                event = self.event() => event,
            };
            let verdict = if let Event::Probed(verdict) = &event { Some(verdict.clone()) } else { None };
            self.handle(event).await;
            match verdict {
                Some(Ok(())) if healthy_since.get_or_insert_with(Instant::now).elapsed() >= self.stable_for => {
                    return Ok(());
                }
                Some(Err(cause)) if Instant::now() >= deadline => {
                    let cause =
                        format!("the agent was not healthy after {}: {cause}", HumanDuration(self.start_timeout));
                    break self.stop_because(cause).await;
                }
                Some(Err(_)) => healthy_since = None,
                _ => {}
            }
        };
        // A service manager may signal the agent along with us, and that is no verdict on it.
        Err(if stop.clone().now_or_never().is_some() { Error::cancelled() } else { Error::new(ErrorKind::Hook, cause) })
    }

    fn report(&self, status: &str, last_error: &str) {
        let start_time_unix_nano = if let Phase::Running(run) = &self.phase { run.start_time_unix_nano } else { 0 };
        self.reporter.update(|report| {
            let before = report.health.as_ref();
            let health = Health {
                healthy: status == "running",
                start_time_unix_nano,
                last_error: last_error.to_owned(),
                status: status.to_owned(),
                status_time_unix_nano: before.map_or(0, |before| before.status_time_unix_nano),
            };
            if before != Some(&health) {
                if status == "unhealthy" {
                    tracing::warn!("{last_error}");
                }
                report.health = Some(Health { status_time_unix_nano: now(), ..health });
            }
        });
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().ok().and_then(|since| since.as_nanos().try_into().ok()).unwrap_or_default()
}
