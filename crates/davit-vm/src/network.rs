//! A guest's name and network.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use davit_base::{Error, Result};
use davit_oci::Digest;
use serde::{Deserialize, Serialize};

/// The addresses of QEMU's user network.
const USER_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
const USER_GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const USER_DNS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 3);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Network {
    /// QEMU's own network stack, which needs no privileges.
    User {
        forwards: Vec<PortForward>,
        /// Whether the guest may open connections, and not only answer on the forwarded ports.
        allow_outbound: bool,
        /// If empty, the guest asks the host's resolver through QEMU.
        dns: Vec<IpAddr>,
    },
    Tap(TapNetwork),
}

/// A tap device that the operator has made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TapNetwork {
    pub tap: InterfaceName,
    /// With none, the workload configures `eth0` itself.
    pub ip: Option<Cidr>,
    pub gateway: Option<Ipv4Addr>,
    #[serde(default)]
    pub dns: Vec<IpAddr>,
}

impl TapNetwork {
    pub fn check(&self) -> Result<()> {
        if self.ip.is_none() && (self.gateway.is_some() || !self.dns.is_empty()) {
            return Err(Error::usage("a gateway or a name server needs an `ip` for the guest"));
        }
        Ok(())
    }

    /// A locally administered address that follows from the settings. Guests on one bridge thus differ, and a guest
    /// keeps its address across boots.
    pub fn mac_address(&self) -> String {
        let hex = match self.ip {
            Some(ip) => format!("{:08x}", ip.address.to_bits()),
            None => Digest::of(self.tap.0.as_bytes()).hex().to_owned(),
        };
        format!("06:00:{}:{}:{}:{}", &hex[0..2], &hex[2..4], &hex[4..6], &hex[6..8])
    }
}

impl Network {
    /// What the init sets on `eth0`.
    pub(crate) fn guest_settings(&self) -> Option<davit_init::Network> {
        match self {
            Self::User { allow_outbound, dns, .. } => {
                let dns = if dns.is_empty() && *allow_outbound { vec![USER_DNS.into()] } else { dns.clone() };
                Some(davit_init::Network { address: USER_ADDRESS, prefix_len: 24, gateway: Some(USER_GATEWAY), dns })
            }
            Self::Tap(TapNetwork { ip, gateway, dns, .. }) => {
                let Cidr { address, prefix_len } = (*ip)?;
                Some(davit_init::Network { address, prefix_len, gateway: *gateway, dns: dns.clone() })
            }
        }
    }
}

/// Stores a type as the text of its `Display` and `FromStr`.
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.trim().parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

stored_as_text!(Cidr, Hostname, InterfaceName);

/// An IPv4 address with the length of its subnet's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr {
    address: Ipv4Addr,
    prefix_len: u8,
}

impl FromStr for Cidr {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match davit_init::Network::from_cidr(text) {
            Some(network) => Ok(Self { address: network.address, prefix_len: network.prefix_len }),
            None => {
                Err(Error::usage(format!("`{text:.60}` is not an IPv4 address with a prefix, such as 172.16.0.2/24")))
            }
        }
    }
}

impl fmt::Display for Cidr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.prefix_len)
    }
}

fn is_name(text: &str, max_bytes: usize) -> bool {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '.' | '-' | '_');
    text.len() <= max_bytes
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(is_allowed)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hostname(String);

impl Hostname {
    /// Linux's `HOST_NAME_MAX`.
    const MAX_BYTES: usize = 64;

    /// An instance's id has the same letters as a host name, but may be longer.
    pub fn of_instance(id: &davit_base::Id) -> Self {
        Self(id.as_str().chars().take(Self::MAX_BYTES).collect())
    }
}

impl FromStr for Hostname {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if is_name(text, Self::MAX_BYTES) {
            return Ok(Self(text.to_owned()));
        }
        Err(Error::usage(format!("`{text:.80}` is not a host name of up to 64 letters, digits, `.`, `-` or `_`")))
    }
}

impl fmt::Display for Hostname {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceName(String);

impl FromStr for InterfaceName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        /// Linux's `IFNAMSIZ`, less its final zero.
        const MAX_BYTES: usize = 15;
        if is_name(text, MAX_BYTES) {
            return Ok(Self(text.to_owned()));
        }
        Err(Error::usage(format!("`{text:.40}` is not a device name of up to 15 letters, digits, `.`, `-` or `_`")))
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A port of the host that leads to a port of the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortForward {
    pub host_address: Ipv4Addr,
    pub host_port: u16,
    pub guest_port: u16,
    pub is_udp: bool,
}

impl PortForward {
    fn parse(text: &str) -> Option<Self> {
        let (ports, protocol) = text.split_once('/').unwrap_or((text, "tcp"));
        let is_udp = match protocol {
            "tcp" => false,
            "udp" => true,
            _ => return None,
        };
        let (host, guest_port) = ports.rsplit_once(':')?;
        let (host_address, host_port) = match host.rsplit_once(':') {
            None => (Ipv4Addr::LOCALHOST, host),
            Some(("localhost", port)) => (Ipv4Addr::LOCALHOST, port),
            Some((address, port)) => (address.parse().ok()?, port),
        };
        let port = |text: &str| text.parse().ok().filter(|port| *port != 0);
        Some(Self { host_address, host_port: port(host_port)?, guest_port: port(guest_port)?, is_udp })
    }
}

impl FromStr for PortForward {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text).ok_or_else(|| Error::usage("expected [IPV4:]PORT:GUESTPORT[/udp], such as 8080:80"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_binds_loopback_unless_it_is_given_an_address() {
        let plain = PortForward { host_address: Ipv4Addr::LOCALHOST, host_port: 8080, guest_port: 80, is_udp: false };
        assert_eq!("8080:80".parse::<PortForward>().unwrap(), plain);
        let open = PortForward { host_address: Ipv4Addr::UNSPECIFIED, is_udp: true, ..plain };
        assert_eq!("0.0.0.0:8080:80/udp".parse::<PortForward>().unwrap(), open);
        for wrong in ["80", ":8080:80", "0:80", "70000:80", "[::1]:80:80", "80:80/sctp", "1-2:1-2"] {
            assert!(wrong.parse::<PortForward>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_name_cannot_carry_another_option_or_line() {
        for wrong in ["", "tap0,script=x", "a b", "a\nb", "-a"] {
            assert!(wrong.parse::<InterfaceName>().is_err() && wrong.parse::<Hostname>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn the_mac_address_follows_from_the_ip_address() {
        let network: TapNetwork = serde_json::from_str(r#"{"tap": "tap0", "ip": "172.16.0.2/24"}"#).unwrap();
        assert_eq!(network.mac_address(), "06:00:ac:10:00:02");
    }
}
