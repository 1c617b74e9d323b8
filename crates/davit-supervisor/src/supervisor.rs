//! The main loop. It does its small file operations in place, which holds up nothing else: the OpAMP client and the
//! downloads are tasks on other threads.

use std::sync::Arc;

use davit_base::Result;
use davit_host::Host;
use davit_oci::Digest;
use davit_packages::PackagesConfig;
use davit_trust::TrustOptions;

use crate::agent::Agent;
use crate::config::Config;
use crate::config_files::ConfigStore;
use crate::opamp::{ClientTask, Inbox, Reporter, ServerCommands};
use crate::remote_config::{self, RemoteConfigs};
use crate::runner::Runner;
use crate::shutdown::Shutdown;
use crate::storage::Storage;
use crate::upgrade::{Fetcher, Signers, Upgrader};

/// Runs the agent until `stop` completes. `flags` are the trust flags of the command line.
pub async fn supervise(
    config: Config,
    host: Host,
    packages: PackagesConfig,
    flags: TrustOptions,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    let config = Arc::new(config);
    let reporter = Reporter::default();
    let inbox = Inbox::default();
    let storage = Storage::open(&config.storage.directory.0)?;
    let uid = storage.state().instance_uid;
    let client = ClientTask::new(&config, &host.client, uid, reporter.clone(), inbox.clone()).await?;
    let agent = Agent::new(&config.agent, &host.client, reporter.clone()).await?;
    let signers = Signers::resolve(&config, &host, flags)?;

    let downloads = storage.downloads_dir();
    let fetcher = Fetcher { config: Arc::clone(&config), host, packages, trust: signers.options, downloads };
    let runner = Runner {
        configs: ConfigStore(storage.configs_dir()),
        shutdown: Shutdown::new(stop),
        commands: Vec::new(),
        local_version: config.agent.stated_version().to_owned(),
        settings: Digest::of(format!("{} {}", config.digest, signers.digest).as_bytes()),
        config,
        storage,
        agent,
        reporter,
    };
    let mut supervisor = Supervisor { runner, upgrader: Upgrader::new(fetcher), configs: RemoteConfigs::default() };

    tracing::info!("supervising as instance {uid}");
    supervisor.start_agent().await?;
    let client = client.spawn();
    let result = supervisor.run(&inbox).await;

    supervisor.runner.agent.shut_down().await;
    client.disconnect().await;
    result
}

struct Supervisor {
    runner: Runner,
    upgrader: Upgrader,
    configs: RemoteConfigs,
}

impl Supervisor {
    async fn start_agent(&mut self) -> Result<()> {
        self.upgrader.recover(&mut self.runner).await?;
        remote_config::recover(&mut self.runner);
        self.runner.report_description();
        self.runner.restart().await;
        Ok(())
    }

    async fn run(&mut self, inbox: &Inbox) -> Result<()> {
        loop {
            tokio::select! {
                biased;
                () = self.runner.shutdown.requested() => return Ok(()),
                event = self.runner.agent.next_event() => self.runner.agent.handle(event).await,
                event = self.upgrader.next_event() => self.upgrader.handle(&mut self.runner, event).await?,
                commands = inbox.next() => self.apply(commands).await,
            }
        }
    }

    async fn apply(&mut self, commands: ServerCommands) {
        if let Some(uid) = commands.instance_uid {
            tracing::info!("the server renames this instance to {uid}");
            self.runner.storage.save_or_warn(|state| state.instance_uid = uid);
            self.runner.report_description();
        }
        if commands.restart {
            tracing::info!("the server asks for a restart");
            self.runner.restart().await;
        }
        // Packages come first, so that their download runs while a config is on trial.
        if let Some(packages) = commands.packages {
            self.upgrader.offer_packages(&mut self.runner, &packages);
        }
        if let Some(config) = commands.remote_config {
            self.configs.offer(&mut self.runner, config.into()).await;
        }
    }
}
