//! The listener: connections, TLS, and a shutdown that lets requests end.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, Result};
use davit_remote::Client;
use davit_trust::Trust;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::access_log::AccessLog;
use crate::auth::{Access, TokenKey, Tokens};
use crate::config::ServeConfig;
use crate::metrics::Metrics;
use crate::mirror::Mirror;
use crate::proxy::PublicUrl;
use crate::registry::Registry;
use crate::reload::Current;
use crate::reloader::Reloader;
use crate::storage::StorageLocation;
use crate::store::Store;
use crate::write_timeout::WriteTimeoutStream;
use crate::{immutable_tags, maintenance, router, tls, web};

/// What a connection buffers in each direction. This, times the clients, is most of the server's memory.
const BUFFER_SIZE: usize = 64 << 10;

/// Connections that wait to be accepted. A fleet's hosts all start at once.
const BACKLOG: u32 = 4096;

/// How long to wait when accepting fails, which it does while the process has no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<Arc<tls::Tls>>,
    registry: Arc<Registry>,
}

async fn listen(config: &ServeConfig) -> Result<(TcpListener, SocketAddr)> {
    let failed = |cause: std::io::Error| Error::usage(format!("cannot listen on {}: {cause}", config.listen));
    // `:5000` is how registry:2's config says every interface.
    let wanted =
        if config.listen.starts_with(':') { format!("0.0.0.0{}", config.listen) } else { config.listen.clone() };
    let found = tokio::net::lookup_host(wanted).await.and_then(|found| {
        found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| std::io::Error::other("the name has no address"))
    });

    let address = found.map_err(|cause| failed(cause).hint("write HOST:PORT, such as 127.0.0.1:5000"))?;
    if !address.ip().to_canonical().is_loopback() {
        if config.htpasswd.is_none() && !config.allow_unauthenticated {
            return Err(Error::usage(format!("{address} is beyond loopback, and the registry has no users"))
                .hint("give --htpasswd FILE, or --allow-unauthenticated to let everybody in"));
        }
        if config.htpasswd.is_some() && config.tls_cert.is_none() {
            tracing::warn!("passwords cross the network in the clear, unless a proxy in front adds TLS");
        }
    }

    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    bind().map_err(|cause| failed(cause).hint("choose another address with --listen"))
}

impl Server {
    /// Makes the checks of [`Server::bind`] that need no storage and no port, and writes nothing.
    pub fn check(config: &ServeConfig, storage: &StorageLocation) -> Result<()> {
        config.check(storage)?;
        tls::configured(config)?;
        Access::new(config.htpasswd.as_deref(), &config.access)?;
        config.tokens.key_file.as_deref().map(TokenKey::from_file).transpose()?;
        Ok(())
    }

    /// Checks the settings, opens the storage and takes the port. A mirror reaches its upstreams with `client`.
    pub async fn bind(config: ServeConfig, storage: &StorageLocation, client: Client, trust: Trust) -> Result<Self> {
        config.check(storage)?;
        let tls = tls::configured(&config)?.map(Arc::new);
        let access = Access::new(config.htpasswd.as_deref(), &config.access)?;
        let token_key = config.tokens.key_file.as_deref().map(TokenKey::from_file).transpose()?;
        let access_log = config.access_log.as_deref().map(AccessLog::open).transpose()?;
        let (listener, address) = listen(&config).await?;
        let store = Arc::new(Store::new(storage.open(config.read_only).await?, config.read_only));

        immutable_tags::register(&store, &config.immutable_tags).await?;
        if !config.retention.is_empty() && config.gc.interval.is_none() && !config.read_only {
            tracing::info!("with no --gc-interval, retention rules apply only when `davit serve gc` runs");
        }

        let mut tokens = None;
        if config.tokens.enabled && access.has_users() {
            let key = match token_key {
                Some(key) => key,
                None => TokenKey::from_storage(Arc::clone(&store)).await?,
            };
            tokens = Some(Tokens::new(key, config.tokens.lifetime.0));
        }

        let metrics = Arc::new(Metrics::new());
        let mut mirror = None;
        if !config.mirror.upstreams.is_empty() {
            let started = Mirror::new(config.mirror.clone(), Arc::clone(&store), Arc::clone(&metrics), client);
            mirror = Some(Arc::new(started.await?));
        }

        // Each pull holds a socket and a file, and the usual soft limit is 1024. Where it cannot rise, it stays.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let upload_permits = Arc::new(Semaphore::new(config.max_uploads.min(Semaphore::MAX_PERMITS)));
        let registry = Arc::new(Registry {
            url: PublicUrl { https: tls.is_some(), host: address.to_string() },
            page_permits: Semaphore::new(web::MAX_CONCURRENT_PAGES),
            trust: Current::new(trust),
            retention: Current::new(config.retention.clone()),
            config,
            store,
            access,
            tokens,
            access_log,
            metrics,
            mirror,
            upload_permits,
        });
        Ok(Self { listener, address, tls, registry })
    }

    /// The bound address, which has the real port if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        self.registry.url.to_string()
    }

    pub fn reloader(&self) -> Reloader {
        Reloader { registry: Arc::clone(&self.registry), tls: self.tls.clone() }
    }

    /// Serves until `stop`, then until the requests under way have ended or the shutdown timeout has passed.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let registry = Arc::clone(&self.registry);
        let stopping = CancellationToken::new();
        let serve = async {
            let graceful = GracefulShutdown::new();
            tokio::select! {
                () = stop => {}
                () = self.accept(&graceful) => {}
            }
            drop(self);
            stopping.cancel();
            let timeout = registry.config.shutdown_timeout;
            tracing::info!("stopping; requests under way get {timeout} to end");
            if tokio::time::timeout(timeout.0, graceful.shutdown()).await.is_err() {
                tracing::warn!("some requests were cut off");
            }
        };
        tokio::join!(serve, maintenance::run(&registry, &stopping));
    }

    async fn accept(&self, graceful: &GracefulShutdown) {
        loop {
            let (socket, peer) = match self.listener.accept().await {
                Ok(accepted) => accepted,
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            // Setting it fails only on a connection that is closed already.
            let _ = socket.set_nodelay(true);
            let registry = Arc::clone(&self.registry);
            let watcher = graceful.watcher();
            let tls = self.tls.as_ref().map(|tls| tokio_rustls::TlsAcceptor::from(tls.get()));
            tokio::spawn(async move {
                let idle = registry.config.idle_timeout.0;
                let socket = WriteTimeoutStream::new(socket, idle);
                let Some(tls) = tls else { return serve(socket, peer, registry, watcher).await };
                match tokio::time::timeout(idle, tls.accept(socket)).await {
                    Ok(Ok(secured)) => serve(secured, peer, registry, watcher).await,
                    Ok(Err(cause)) => tracing::debug!("TLS with {peer} failed: {cause}"),
                    Err(_) => tracing::debug!("TLS with {peer} timed out"),
                }
            });
        }
    }
}

async fn serve<S>(socket: S, peer: SocketAddr, registry: Arc<Registry>, watcher: Watcher)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let connections = registry.metrics.connections.clone();
    let idle = registry.config.idle_timeout.0;
    let service = service_fn(move |request| {
        let response = router::handle(Arc::clone(&registry), peer, request);
        async { Ok::<_, Infallible>(response.await) }
    });

    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(idle).max_buf_size(BUFFER_SIZE).title_case_headers(true);
    connections.inc();
    if let Err(cause) = watcher.watch(builder.serve_connection(TokioIo::new(socket), service)).await {
        tracing::debug!("the connection from {peer} ended: {cause}");
    }
    connections.dec();
}
