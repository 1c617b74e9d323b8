//! The OpAMP server on loopback to which the collector's OpAMP extension reports. It only listens: the extension gets
//! no commands.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, Result};
use futures_util::{SinkExt, StreamExt};
use prost::Message as _;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_util::task::AbortOnDropHandle;

use crate::opamp::messages::{
    self, AgentDescription, AgentToServer, AvailableComponents, EffectiveConfig, Health, ServerToAgent, server_can,
};
use crate::opamp::websocket::{frame, strip_header};

/// What the extension has reported.
#[derive(Clone, Default, PartialEq)]
pub struct ExtensionReport {
    pub description: Option<AgentDescription>,
    pub components: Option<Arc<AvailableComponents>>,
    /// Health and the effective config describe one run of the collector, so they end with the connection.
    pub health: Option<Health>,
    pub effective_config: Option<Arc<EffectiveConfig>>,
}

pub struct ExtensionServer {
    pub address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl ExtensionServer {
    /// With port 0, the kernel chooses one.
    pub async fn start(port: u16, reports: watch::Sender<ExtensionReport>) -> Result<Self> {
        let cannot_listen = |cause: std::io::Error| {
            Error::storage(format!("cannot listen for the collector's OpAMP extension on port {port}: {cause}"))
                .with_source(cause)
        };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;
        Ok(Self { address, _task: AbortOnDropHandle::new(tokio::spawn(accept(listener, address, reports))) })
    }
}

async fn accept(listener: TcpListener, address: SocketAddr, reports: watch::Sender<ExtensionReport>) {
    // There is one collector, so a new connection replaces the one before.
    let mut _current = None;
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // The host is out of descriptors.
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        if !is_trusted_peer(peer, address) {
            tracing::warn!("refusing a connection to {address} from another user's process");
            continue;
        }
        let reports = reports.clone();
        _current = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            forget_run(&reports);
            if let Err(cause) = serve(stream, &reports).await {
                tracing::debug!("the collector's OpAMP extension is gone: {cause}");
            }
            forget_run(&reports);
        })));
    }
}

fn forget_run(reports: &watch::Sender<ExtensionReport>) {
    reports.send_modify(|report| {
        report.health = None;
        report.effective_config = None;
    });
}

async fn serve(stream: TcpStream, reports: &watch::Sender<ExtensionReport>) -> Result<(), tungstenite::Error> {
    let mut socket = tokio_tungstenite::accept_async(stream).await?;
    let mut is_first = true;
    while let Some(received) = socket.next().await {
        let Message::Binary(bytes) = received? else { continue };
        let Ok(message) = AgentToServer::decode(strip_header(&bytes)) else { return Ok(()) };

        let mut flags = 0;
        // After a reconnect, the extension sends only what has changed.
        if is_first && (message.sequence_num > 0 || message.description.is_none()) {
            flags |= messages::REPORT_FULL_STATE;
        }
        is_first = false;
        let known_hash = reports.borrow().components.as_ref().map(|known| known.hash.clone());
        if let Some(components) = &message.available_components
            && components.components.is_empty()
            && Some(&components.hash) != known_hash.as_ref()
        {
            flags |= messages::REPORT_AVAILABLE_COMPONENTS;
        }

        let capabilities = server_can::ACCEPT_STATUS | server_can::ACCEPT_EFFECTIVE_CONFIG;
        let reply =
            ServerToAgent { instance_uid: message.instance_uid.clone(), flags, capabilities, ..Default::default() };
        reports.send_if_modified(|report| merge(report, message));
        socket.send(frame(&reply.encode_to_vec())).await?;
    }
    Ok(())
}

/// Returns whether the report has changed.
fn merge(report: &mut ExtensionReport, message: AgentToServer) -> bool {
    let before = report.clone();
    let components = message.available_components.filter(|components| !components.components.is_empty());
    report.description = message.description.or(report.description.take());
    report.components = components.map(Arc::new).or(report.components.take());
    report.health = message.health.or(report.health.take());
    report.effective_config = message.effective_config.map(Arc::new).or(report.effective_config.take());
    *report != before
}

/// Any user can connect to a loopback port, and a report of health decides trials. The kernel's table of sockets
/// says whose the other end is.
fn is_trusted_peer(peer: SocketAddr, listener: SocketAddr) -> bool {
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap_or_default();
    socket_owner(&table, peer, listener).is_some_and(|uid| uid == rustix::process::geteuid().as_raw())
}

fn socket_owner(table: &str, local: SocketAddr, remote: SocketAddr) -> Option<u32> {
    const ESTABLISHED: &str = "01";
    let spell = |address: SocketAddr| match address {
        SocketAddr::V4(address) => {
            Some(format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port()))
        }
        SocketAddr::V6(_) => None,
    };
    let wanted_local = spell(local)?;
    let wanted_remote = spell(remote)?;
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, remote, ESTABLISHED, _, _, _, uid, ..] if local == wanted_local && remote == wanted_remote => {
            uid.parse().ok()
        }
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_who_owns_the_other_end_of_a_connection() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let client = std::net::TcpStream::connect(address).unwrap();
        assert!(is_trusted_peer(client.local_addr().unwrap(), address));
        assert!(!is_trusted_peer(address, address));
    }
}
