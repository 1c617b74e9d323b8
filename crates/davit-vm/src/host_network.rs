//! Checks that the host can give a guest its network, so that a mistake shows before an image is pulled.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use davit_base::{Error, Result};

use crate::network::{Network, PortForward};

pub fn check(network: &Network) -> Result<()> {
    match network {
        Network::Tap(network) => check_interface_exists(&network.tap.to_string()),
        Network::User { forwards, .. } => forwards.iter().try_for_each(check_port_is_free),
    }
}

fn check_port_is_free(forward: &PortForward) -> Result<()> {
    let address = SocketAddr::from((forward.host_address, forward.host_port));
    let bound = if forward.is_udp { UdpSocket::bind(address).map(drop) } else { TcpListener::bind(address).map(drop) };
    bound.map_err(|cause| {
        Error::usage(format!("cannot forward {address}: {cause}"))
            .hint("choose another port with -p")
            .with_source(cause)
    })
}

/// Run by root, either hypervisor would create a missing tap device, which would lead nowhere.
fn check_interface_exists(name: &str) -> Result<()> {
    let Ok(table) = std::fs::read_to_string("/proc/self/net/dev") else { return Ok(()) };
    if table.lines().filter_map(|line| line.split_once(':')).any(|(interface, _)| interface.trim() == name) {
        return Ok(());
    }
    let error = Error::usage(format!("there is no network device {name}"));
    Err(error.hint(format!("create it with `ip tuntap add {name} mode tap user $USER`, and bring it up")))
}
