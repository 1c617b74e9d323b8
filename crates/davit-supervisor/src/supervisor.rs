//! The loop that owns the agent and the state. It runs on the main thread and does its small file operations in
//! place, which holds up nothing: the client and the downloads are tasks on other threads.

use std::pin::pin;
use std::sync::Arc;

use davit_base::Result;
use davit_host::Host;
use davit_oci::Digest;
use davit_packages::PackagesConfig;
use davit_trust::TrustOptions;
use futures_util::FutureExt;

use crate::agent::{Agent, Launch};
use crate::opamp::{Conversation, Inbox, Orders, Reporter};
use crate::state::{AppliedConfig, Storage};
use crate::upgrade::Upgrades;
use crate::{Config, Stop, description, resident};

/// Tells an agent that takes no config flag where the server's files are.
const CONFIG_FOLDER_VARIABLE: &str = "DAVIT_REMOTE_CONFIG_DIR";

pub(crate) struct Supervisor {
    pub config: Arc<Config>,
    pub storage: Storage,
    pub agent: Agent,
    pub reporter: Reporter,
    pub upgrades: Upgrades,
    pub stop: Stop,
    /// The agent's own commands, before the config file and the server add to them.
    pub commands: Vec<Launch>,
    /// The failed config in the state failed in this process, so whatever the cause it is not tried again here.
    pub config_was_tried: bool,
}

/// Runs the agent until `stop` completes. `flags` are the trust flags of the command line.
pub async fn supervise(
    config: Config,
    host: Host,
    packages: PackagesConfig,
    flags: TrustOptions,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    let (config, reporter, inbox) = (Arc::new(config), Reporter::default(), Inbox::default());
    let storage = Storage::open(&config.storage.directory.0)?;
    let uid = storage.state().instance_uid;
    let conversation = Conversation::new(&config, &host, uid, reporter.clone(), inbox.clone()).await?;
    let mut supervisor = Supervisor {
        agent: Agent::new(&config.agent, &host.client, reporter.clone()).await?,
        upgrades: Upgrades::new(&config, host, packages, flags, &storage)?,
        stop: stop.boxed().shared(),
        commands: Vec::new(),
        config_was_tried: false,
        config,
        storage,
        reporter,
    };
    tracing::info!("supervising as instance {uid}");
    supervisor.restore_agent().await?;
    supervisor.restore_config();
    supervisor.describe();
    supervisor.restart().await;
    let client = conversation.start();
    let result = supervisor.serve(&inbox).await;
    supervisor.agent.shut_down().await;
    client.leave().await;
    result
}

impl Supervisor {
    async fn serve(&mut self, inbox: &Inbox) -> Result<()> {
        let mut tidying = pin!(resident::keep_small());
        loop {
            tokio::select! {
                biased;
                () = self.stop.clone() => return Ok(()),
                event = self.agent.event() => self.agent.handle(event).await,
                step = self.upgrades.next_step() => self.advance_upgrade(step).await?,
                orders = inbox.next() => self.obey(orders).await,
                () = &mut tidying => {}
            }
        }
    }

    async fn obey(&mut self, orders: Orders) {
        if let Some(uid) = orders.instance_uid {
            tracing::info!("the server renames this instance to {uid}");
            self.storage.note(|state| state.instance_uid = uid);
            self.describe();
        }
        if orders.restart {
            tracing::info!("the server asks for a restart");
            self.restart().await;
        }
        // First, so that the download runs while a config is on trial.
        if let Some(packages) = orders.packages {
            self.offer_packages(&packages);
        }
        if let Some(config) = orders.remote_config {
            self.offer_config(config).await;
        }
    }

    /// Runs the version and the config that are in force, unless the supervisor is about to end.
    pub(crate) async fn restart(&mut self) {
        if self.stop.clone().now_or_never().is_none() {
            self.report_effective_config();
            self.agent.run(self.launches(self.applied_config())).await;
        }
    }

    pub(crate) fn launches(&self, remote: Option<&AppliedConfig>) -> Vec<Launch> {
        let agent = &self.config.agent;
        let mut launches = self.commands.clone();
        if let Some(first) = launches.first_mut() {
            first.args.extend(agent.args.iter().map(|arg| arg.0.clone()));
            for (flag, file) in agent.config_flag().into_iter().cycle().zip(self.config_files(remote)) {
                first.args.extend([flag.to_owned(), file.path.to_string_lossy().into_owned()]);
            }
        }
        let folder = remote.map(|remote| self.config_folder(remote).to_string_lossy().into_owned());
        for launch in &mut launches {
            launch.env.extend(agent.env.iter().map(|(name, value)| (name.clone(), value.0.clone())));
            launch.env.extend(folder.clone().map(|folder| (CONFIG_FOLDER_VARIABLE.to_owned(), folder)));
        }
        launches
    }

    pub(crate) fn describe(&self) {
        let name = self.commands.first().and_then(|command| command.program.file_name()).unwrap_or_default();
        let uid = self.storage.state().instance_uid;
        let description = description::describe(&self.config.agent, &name.to_string_lossy(), self.version(), uid);
        self.reporter.update(|report| report.description = Some(description));
    }

    /// What to record with a failure, so that what was at fault itself is not tried again. A fault of the network or
    /// the disk says nothing about what was offered.
    pub(crate) fn bar_for(&self, error: &davit_base::Error) -> Option<Digest> {
        use davit_base::ErrorKind::{Hook, InvalidContent, Usage, Verification};
        matches!(error.kind(), Verification | InvalidContent | Hook | Usage).then(|| self.upgrades.settings.clone())
    }

    /// Whether such a record still holds. New settings may have mended the cause.
    pub(crate) fn bars(&self, barred_under: &Option<Digest>) -> bool {
        barred_under.as_ref() == Some(&self.upgrades.settings)
    }
}
