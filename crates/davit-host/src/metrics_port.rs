//! A service's TCP port for Prometheus and health probes. Anyone may reach it, so its clients get a few descriptors,
//! each for a short time, and cannot keep the service from its work.

use std::fmt::Display;
use std::time::Duration;

use axum::Router;
use davit_base::{Error, Result};
use futures_util::{StreamExt, stream};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, ToSocketAddrs};

/// Further connections wait to be accepted.
const MAX_CONNECTIONS: usize = 32;

/// For the head of a request to arrive.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// For a whole connection.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);

/// How long to wait when accepting fails, which it does while the process has no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn listen(address: impl ToSocketAddrs + Display) -> Result<TcpListener> {
    let refused = |cause| Error::usage(format!("cannot listen on {address}: {cause}")).with_source(cause);
    let port = TcpListener::bind(&address).await.map_err(refused)?;
    tracing::info!(address = %port.local_addr().map_err(refused)?, "serving metrics");
    Ok(port)
}

/// Never ends.
pub async fn serve(port: TcpListener, routes: Router) {
    let one_request = |()| async {
        let Ok((socket, _)) = port.accept().await else { return tokio::time::sleep(ACCEPT_PAUSE).await };
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).keep_alive(false);
        let connection = builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()));
        // A connection that fails or times out concerns only its client.
        let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
    };
    stream::repeat(()).for_each_concurrent(MAX_CONNECTIONS, one_request).await;
}
