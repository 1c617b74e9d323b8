//! Puts a supervisor together, runs it, and takes it down again.

use std::sync::Arc;

use davit_base::{Error, Result};
use davit_host::Host;
use davit_oci::Digest;
use davit_packages::PackagesConfig;
use davit_trust::TrustOptions;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use crate::agent::Agent;
use crate::collector::{detect, takeover};
use crate::command_line::{CommandLine, ConfigPaths};
use crate::config::Config;
use crate::config_store::{ConfigStore, OfferedConfig};
use crate::effective_config::EffectiveConfigs;
use crate::generated::GeneratedFiles;
use crate::opamp::{ClientTask, Connector, Inbox, Reporter, SavedOffer, capability_bits};
use crate::operator::{control, http};
use crate::own_telemetry::OwnTelemetry;
use crate::remote_config::{self, RemoteConfigs};
use crate::runner::Runner;
use crate::shutdown::Shutdown;
use crate::state::State;
use crate::storage::{self, Storage};
use crate::supervisor::Supervisor;
use crate::upgrade::{Fetcher, Follower, Signers, Upgrader};

/// Runs the agent until `stop` completes. `flags` are the trust flags of the command line.
pub async fn supervise(
    config: Config,
    host: Host,
    packages: PackagesConfig,
    flags: TrustOptions,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    // First of all, since SIGHUP ends a process that does not listen for it.
    let hangups = signal(SignalKind::hangup())
        .map_err(|cause| Error::storage(format!("cannot listen for signals: {cause}")).with_source(cause))?;
    let config = Arc::new(config);
    let directory = &config.storage.directory;
    let reporter = Reporter::default();
    let storage = Storage::open(directory, reporter.clone(), || first_state(&config))?;
    let uid = storage.state().instance_uid;

    // A mistake in the TLS files or in the trust settings shows before any agent starts.
    let connector = connector(&config, &host).await?;
    let signers = Signers::resolve(&config, &host, flags)?;
    let mut runner = runner(&config, &host, storage, reporter.clone(), &signers.digest, Shutdown::new(stop)).await?;
    let downloads = directory.join(storage::DOWNLOADS);
    let fetcher = Arc::new(Fetcher { config: Arc::clone(&config), host, packages, trust: signers.options, downloads });

    tracing::info!("supervising as instance {uid}");
    let mut upgrader = Upgrader::new(Arc::clone(&fetcher));
    upgrader.recover(&mut runner).await?;
    remote_config::recover(&mut runner);
    runner.command_line.has_extension = has_extension(&config).await;
    let capabilities = capability_bits(&config.capabilities, runner.command_line.has_extension);
    let own_telemetry = OwnTelemetry::new(saved_offer(&config, storage::TELEMETRY_FILE));
    runner.own_telemetry = own_telemetry.load(capabilities);
    runner.uses_fallback =
        connector.is_some() && runner.applied_config().is_none() && !config.agent.startup_fallback_configs.is_empty();
    runner.restart().await;

    let inbox = Inbox::default();
    let client = config.server.as_ref().zip(connector).map(|(server, connector)| {
        ClientTask::new(server, connector, uid, capabilities, reporter.clone(), inbox.clone()).spawn()
    });
    let (rollback_sender, rollbacks) = mpsc::channel(1);
    let _services = start_services(&fetcher, &reporter, rollback_sender).await;
    let follower = config.agent.package.follow.as_ref().map(|follow| Follower::start(follow, fetcher, reporter));

    let configs = RemoteConfigs::new();
    let mut supervisor = Supervisor {
        runner,
        upgrader,
        configs,
        own_telemetry,
        follower,
        inbox,
        rollbacks,
        hangups,
        has_had_contact: false,
    };
    let result = supervisor.run().await;

    supervisor.runner.agent.shut_down().await;
    if let Some(client) = client {
        client.disconnect().await;
    }
    result
}

/// The state of a new storage directory, with what the collector's own supervisor had there.
fn first_state(config: &Config) -> Result<State> {
    let directory = &config.storage.directory;
    let inherited = takeover::read(directory)?;
    let mut state = State::new(inherited.instance_uid.or(config.agent.instance_id()).unwrap_or_else(Uuid::now_v7));
    if let Some(remote) = inherited.config {
        tracing::info!("taking over the last config from the collector's supervisor");
        let offered = OfferedConfig::from(remote);
        ConfigStore(directory.join(storage::CONFIGS)).write(&offered)?;
        state.config = Some(offered.stored);
    }
    if let Some(offer) = inherited.own_telemetry {
        saved_offer(config, storage::TELEMETRY_FILE).save(&offer)?;
    }
    Ok(state)
}

fn saved_offer(config: &Config, name: &str) -> SavedOffer {
    let endpoint = config.server.as_ref().map_or("", |server| server.endpoint.0.as_str());
    SavedOffer { path: config.storage.directory.join(name), server: Digest::of(endpoint.as_bytes()) }
}

async fn connector(config: &Config, host: &Host) -> Result<Option<Connector>> {
    let Some(server) = config.server.clone() else { return Ok(None) };
    let file = saved_offer(config, storage::CONNECTION_FILE);
    Connector::new(server, &host.client, file, config.capabilities.accepts_opamp_connection_settings).await.map(Some)
}

async fn runner(
    config: &Arc<Config>,
    host: &Host,
    storage: Storage,
    reporter: Reporter,
    trust_digest: &Digest,
    shutdown: Shutdown,
) -> Result<Runner> {
    let directory = &config.storage.directory;
    let configs = ConfigStore(directory.join(storage::CONFIGS));
    let generated = GeneratedFiles(directory.join(storage::GENERATED));
    let (extension_sender, extension) = watch::channel(Default::default());
    Ok(Runner {
        config: Arc::clone(config),
        storage,
        command_line: CommandLine::new(Arc::clone(config), configs, generated, extension_sender),
        agent: Agent::new(&config.agent, &host.client, extension.clone(), reporter.clone()).await?,
        reporter,
        shutdown,
        extension,
        effective_configs: EffectiveConfigs::new(config.agent.redact_local_secrets),
        local_version: config.agent.stated_version().to_owned(),
        settings: Digest::of(format!("{} {trust_digest}", config.digest).as_bytes()),
        offered_config: None,
        own_telemetry: None,
        uses_fallback: false,
        running_paths: ConfigPaths::default(),
    })
}

async fn has_extension(config: &Config) -> bool {
    let Some(executable) = &config.agent.executable else { return config.agent.opamp_extension == Some(true) };
    detect::has_opamp_extension(config, &executable.0)
        .await
        .inspect_err(|error| tracing::warn!("{error}"))
        .unwrap_or(false)
}

/// Starts the tasks without which the agent can still run, so that a failure of one is only a warning.
async fn start_services(
    fetcher: &Arc<Fetcher>,
    reporter: &Reporter,
    rollbacks: mpsc::Sender<control::RollbackRequest>,
) -> Vec<AbortOnDropHandle<()>> {
    let config = &fetcher.config;
    let mut services = vec![control::listen(&config.storage.directory, reporter.clone(), rollbacks)];
    if !config.healthcheck.endpoint.is_empty() {
        services.push(http::listen(&config.healthcheck.endpoint, reporter.clone()).await);
    }
    if config.takes_upgrades() {
        let fetcher = Arc::clone(fetcher);
        services.push(Ok(AbortOnDropHandle::new(tokio::spawn(async move {
            if let Err(error) = fetcher.prefetch_roots().await {
                tracing::warn!("upgrades will fail until Sigstore's roots can be fetched: {error}");
            }
        }))));
    }
    services.into_iter().filter_map(|service| service.inspect_err(|error| tracing::warn!("{error}")).ok()).collect()
}
