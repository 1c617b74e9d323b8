//! The guest's name and network, set with the requests of `netdevice(7)`.
#![allow(unsafe_code)]

use alloc::format;
use alloc::string::String;
use core::ffi::{CStr, c_char};
use core::net::Ipv4Addr;

use super::error::{Context, Result};
use super::files;
use super::sys::{self, Fd};
use crate::{Network, Workload};

const SIOCADDRT: usize = 0x890b;
const SIOCSIFFLAGS: usize = 0x8914;
const SIOCSIFADDR: usize = 0x8916;
const SIOCSIFNETMASK: usize = 0x891c;
const IFF_UP: u16 = 0x1;
const IFF_MULTICAST: u16 = 0x1000;
const RTF_UP: u16 = 0x1;
const RTF_GATEWAY: u16 = 0x2;

const INTERFACE: &str = "eth0";
const INTERFACE_FOR_C: &CStr = c"eth0";

/// As in a container, any user may listen on a low port, and ping.
const SYSCTLS: [(&str, &str); 2] =
    [("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0"), ("/proc/sys/net/ipv4/ping_group_range", "0 2147483647")];

pub fn configure(workload: &Workload) -> Result<()> {
    sys::sethostname(&workload.hostname).context("set", "the host name")?;
    for (path, value) in SYSCTLS {
        // An old kernel lacks these settings.
        let _ = sys::open(path, sys::O_WRONLY).and_then(|file| file.write_all(value.as_bytes()));
    }

    let socket = sys::socket(sys::AF_INET, sys::SOCK_DGRAM).context("open", "a socket")?;
    set_interface(&socket, "lo", SIOCSIFFLAGS, &IFF_UP.to_ne_bytes())?;
    match &workload.network {
        Some(network) => configure_interface(&socket, network),
        None => Ok(()),
    }
}

fn configure_interface(socket: &Fd, network: &Network) -> Result<()> {
    files::require_virtio_driver("virtio_net")?;
    files::wait_for(&format!("/sys/class/net/{INTERFACE}"))?;
    set_interface(socket, INTERFACE, SIOCSIFADDR, &socket_address(network.address))?;
    set_interface(socket, INTERFACE, SIOCSIFNETMASK, &socket_address(network.netmask()))?;
    set_interface(socket, INTERFACE, SIOCSIFFLAGS, &(IFF_UP | IFF_MULTICAST).to_ne_bytes())?;

    let Some(gateway) = network.gateway else { return Ok(()) };
    if gateway & network.netmask() != network.address & network.netmask() {
        // A gateway outside the subnet, as with a /32 address, needs a route of its own.
        add_route(socket, gateway, Ipv4Addr::BROADCAST, None)?;
    }
    add_route(socket, Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED, Some(gateway))
}

/// `struct sockaddr_in`, with no port.
fn socket_address(address: Ipv4Addr) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[..2].copy_from_slice(&sys::AF_INET.to_ne_bytes());
    bytes[4..8].copy_from_slice(&address.octets());
    bytes
}

/// `struct ifreq`.
#[repr(C, align(8))]
struct InterfaceRequest {
    name: [u8; 16],
    value: [u8; 24],
}

fn set_interface(socket: &Fd, name: &str, command: usize, value: &[u8]) -> Result<()> {
    let mut request = InterfaceRequest { name: sys::padded(name), value: [0; 24] };
    request.value[..value.len()].copy_from_slice(value);
    // SAFETY: each of this module's interface commands reads one `ifreq`.
    unsafe { socket.ioctl(command, &mut request) }.context("configure", name)
}

/// `struct rtentry`.
#[repr(C)]
struct Route {
    unused_1: usize,
    destination: [u8; 16],
    gateway: [u8; 16],
    netmask: [u8; 16],
    flags: u16,
    unused_2: [usize; 2],
    metric: i16,
    device: *const c_char,
    unused_3: [usize; 3],
}

fn add_route(socket: &Fd, destination: Ipv4Addr, netmask: Ipv4Addr, gateway: Option<Ipv4Addr>) -> Result<()> {
    let mut route = Route {
        unused_1: 0,
        destination: socket_address(destination),
        gateway: socket_address(gateway.unwrap_or(Ipv4Addr::UNSPECIFIED)),
        netmask: socket_address(netmask),
        flags: if gateway.is_some() { RTF_UP | RTF_GATEWAY } else { RTF_UP },
        unused_2: [0; 2],
        metric: 0,
        device: INTERFACE_FOR_C.as_ptr(),
        unused_3: [0; 3],
    };
    // SAFETY: the command reads one `rtentry`, whose only pointer is to a static string.
    unsafe { socket.ioctl(SIOCADDRT, &mut route) }.context("add a route through", "the gateway")
}

/// Writes the files in `/etc` that name the guest and its name servers. The caller is inside the workload's root.
pub fn write_name_files(workload: &Workload) -> Result<()> {
    let servers = workload.network.iter().flat_map(|network| &network.dns);
    let resolv_conf: String = servers.map(|server| format!("nameserver {server}\n")).collect();

    files::create_dir_all("/etc")?;
    files::replace("/etc/hostname", &format!("{}\n", workload.hostname))?;
    files::replace("/etc/hosts", &hosts(workload))?;
    files::replace("/etc/resolv.conf", &resolv_conf)
}

fn hosts(workload: &Workload) -> String {
    let address = workload.network.as_ref().map_or(Ipv4Addr::new(127, 0, 1, 1), |network| network.address);
    let mut names = workload.hostname.clone();
    if let Some((short_name, _domain)) = workload.hostname.split_once('.') {
        names = format!("{names} {short_name}");
    }
    format!("127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n{address}\t{names}\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guest_resolves_its_own_name_with_or_without_a_network() {
        let mut workload = Workload { hostname: "db".into(), ..Workload::default() };
        assert!(hosts(&workload).ends_with("\n127.0.1.1\tdb\n"));

        workload.hostname = "db.example.test".into();
        workload.network = Network::from_cidr("10.0.0.2/24");
        assert!(hosts(&workload).ends_with("\n10.0.0.2\tdb.example.test db\n"));
    }
}
