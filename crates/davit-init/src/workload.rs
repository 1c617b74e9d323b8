//! Everything that the init must know, and its encoding.
//!
//! The encoding is a list of `key=value` fields, each ended by a zero byte. The first names the version, and an empty
//! field ends the list. A key that stands for a list is repeated.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;
use core::net::{IpAddr, Ipv4Addr};

const HEADER: &str = "davit-workload=1";

/// It has no `Debug` outside tests, because `env` may hold secrets.
#[derive(Clone, Default, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub struct Workload {
    /// The overlay's read-only layers, lowest first.
    pub root_disks: Vec<RootDisk>,
    pub scratch_device: String,
    /// A drive that gets the [`Outcome`](crate::Outcome) in its first sector.
    pub status_device: Option<String>,
    /// The entrypoint and its arguments.
    pub command: Vec<String>,
    /// `NAME=value`, each name once.
    pub env: Vec<String>,
    /// `USER[:GROUP]`, by name or number. Empty means root.
    pub user: String,
    pub working_dir: String,
    pub hostname: String,
    pub network: Option<Network>,
    pub stop_signal: u8,
    /// The time between the stop signal and SIGKILL.
    pub stop_timeout_ms: u64,
    /// If set, the workload gets a terminal in place of three pipes.
    pub terminal: Option<WindowSize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RootDisk {
    pub device: String,
    pub verity: Option<Verity>,
}

/// A dm-verity hash tree of format 1, with SHA-256 and blocks of 4096 bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verity {
    pub hash_device: String,
    pub data_blocks: u64,
    pub hash_start_block: u64,
    /// In hexadecimal, as is the salt.
    pub root_hash: String,
    pub salt: String,
}

/// The settings of `eth0`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    pub address: Ipv4Addr,
    pub prefix_len: u8,
    pub gateway: Option<Ipv4Addr>,
    pub dns: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowSize {
    pub rows: u16,
    pub columns: u16,
}

impl WindowSize {
    pub fn encode(self) -> String {
        format!("{} {}", self.rows, self.columns)
    }

    pub fn decode(text: &str) -> Option<Self> {
        let (rows, columns) = text.split_once(' ')?;
        Some(Self { rows: rows.parse().ok()?, columns: columns.parse().ok()? })
    }
}

impl Workload {
    /// The most that an encoded workload may have. Linux passes a program about as much, with its default stack limit.
    pub const MAX_BYTES: usize = 2 << 20;

    /// Returns `None` if a value holds a zero byte, which no argument or variable can, or if the whole is too large.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let mut fields = Vec::from([String::from(HEADER)]);
        let mut add = |key: &str, value: &dyn Display| fields.push(format!("{key}={value}"));

        for disk in &self.root_disks {
            add("root", &disk.device);
            if let Some(Verity { hash_device, data_blocks, hash_start_block, root_hash, salt }) = &disk.verity {
                add("verity", &format_args!("{hash_device} {data_blocks} {hash_start_block} {root_hash} {salt}"));
            }
        }
        add("scratch", &self.scratch_device);
        if let Some(device) = &self.status_device {
            add("status", device);
        }

        for argument in &self.command {
            add("arg", argument);
        }
        for variable in &self.env {
            add("env", variable);
        }
        add("user", &self.user);
        add("workdir", &self.working_dir);
        add("stop-signal", &self.stop_signal);
        add("stop-timeout", &self.stop_timeout_ms);
        if let Some(size) = self.terminal {
            add("terminal", &size.encode());
        }

        add("hostname", &self.hostname);
        if let Some(network) = &self.network {
            add("address", &format_args!("{}/{}", network.address, network.prefix_len));
            if let Some(gateway) = &network.gateway {
                add("gateway", gateway);
            }
            for server in &network.dns {
                add("dns", server);
            }
        }

        if fields.iter().any(|field| field.contains('\0')) {
            return None;
        }
        let bytes = (fields.join("\0") + "\0\0").into_bytes();
        (bytes.len() <= Self::MAX_BYTES).then_some(bytes)
    }

    /// Returns `None` for anything that is cut short or not understood, so that no setting is ever skipped.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = core::str::from_utf8(bytes).ok()?.split_inclusive('\0');
        if fields.next()?.strip_suffix('\0')? != HEADER {
            return None;
        }
        let mut workload = Self::default();
        loop {
            let field = fields.next()?.strip_suffix('\0')?;
            if field.is_empty() {
                return Some(workload);
            }
            let (key, value) = field.split_once('=')?;
            workload.set(key, value)?;
        }
    }

    fn set(&mut self, key: &str, value: &str) -> Option<()> {
        match key {
            "root" => self.root_disks.push(RootDisk { device: value.into(), verity: None }),
            "verity" => self.root_disks.last_mut()?.verity = Some(Verity::decode(value)?),
            "scratch" => self.scratch_device = value.into(),
            "status" => self.status_device = Some(value.into()),
            "arg" => self.command.push(value.into()),
            "env" => self.env.push(value.into()),
            "user" => self.user = value.into(),
            "workdir" => self.working_dir = value.into(),
            "stop-signal" => self.stop_signal = value.parse().ok()?,
            "stop-timeout" => self.stop_timeout_ms = value.parse().ok()?,
            "terminal" => self.terminal = Some(WindowSize::decode(value)?),
            "hostname" => self.hostname = value.into(),
            "address" => self.network = Some(Network::from_cidr(value)?),
            "gateway" => self.network.as_mut()?.gateway = Some(value.parse().ok()?),
            "dns" => self.network.as_mut()?.dns.push(value.parse().ok()?),
            _ => return None,
        }
        Some(())
    }
}

impl Verity {
    fn decode(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        Some(Self {
            hash_device: words.next()?.into(),
            data_blocks: words.next()?.parse().ok()?,
            hash_start_block: words.next()?.parse().ok()?,
            root_hash: words.next()?.into(),
            salt: words.next()?.into(),
        })
    }
}

impl Network {
    /// From text such as `192.168.0.2/24`, with no gateway and no name servers.
    pub fn from_cidr(text: &str) -> Option<Self> {
        let (address, prefix_len) = text.split_once('/')?;
        let prefix_len = prefix_len.parse().ok().filter(|length| (1..=32).contains(length))?;
        Some(Self { address: address.parse().ok()?, prefix_len, gateway: None, dns: Vec::new() })
    }

    pub fn netmask(&self) -> Ipv4Addr {
        Ipv4Addr::from_bits(u32::MAX << (32 - self.prefix_len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> Workload {
        let verity = Verity {
            hash_device: "/dev/vdd".into(),
            data_blocks: 7,
            hash_start_block: 1,
            root_hash: "ab".into(),
            salt: "cd".into(),
        };
        Workload {
            root_disks: vec![
                RootDisk { device: "/dev/vda".into(), verity: None },
                RootDisk { device: "/dev/vdc".into(), verity: Some(verity) },
            ],
            scratch_device: "/dev/vdb".into(),
            status_device: Some("/dev/vde".into()),
            command: vec!["sh".into(), String::new(), "a=b\n'é'".into()],
            env: vec!["A==".into()],
            user: "app:5".into(),
            working_dir: "/srv".into(),
            hostname: "web".into(),
            network: Some(Network {
                gateway: Some(Ipv4Addr::new(10, 0, 0, 1)),
                dns: vec!["::1".parse().unwrap()],
                ..Network::from_cidr("10.0.0.2/30").unwrap()
            }),
            stop_signal: 3,
            stop_timeout_ms: 1500,
            terminal: Some(WindowSize { rows: 24, columns: 80 }),
        }
    }

    #[test]
    fn every_field_survives_encoding_and_padding() {
        let mut bytes = example().encode().unwrap();
        bytes.resize(1024, 0);
        assert_eq!(Workload::decode(&bytes), Some(example()));
    }

    #[test]
    fn a_truncated_workload_or_an_unknown_key_is_refused() {
        let bytes = example().encode().unwrap();
        for length in 0..bytes.len() {
            assert_eq!(Workload::decode(&bytes[..length]), None, "{length}");
        }
        assert_eq!(Workload::decode(b"davit-workload=1\0later=1\0\0"), None);
        assert_eq!(Workload::decode(b"davit-workload=2\0\0"), None);
    }

    #[test]
    fn a_zero_byte_cannot_smuggle_in_a_field() {
        assert_eq!(Workload { env: vec!["A=\0user=0".into()], ..example() }.encode(), None);
    }

    #[test]
    fn a_prefix_length_gives_its_netmask() {
        assert_eq!(Network::from_cidr("10.0.0.2/20").unwrap().netmask(), Ipv4Addr::new(255, 255, 240, 0));
        assert_eq!(Network::from_cidr("10.0.0.2/32").unwrap().netmask(), Ipv4Addr::BROADCAST);
        for wrong in ["10.0.0.2", "10.0.0.2/0", "10.0.0.2/33", "::1/64"] {
            assert_eq!(Network::from_cidr(wrong), None, "{wrong}");
        }
    }
}
