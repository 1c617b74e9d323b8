//! A virtual machine, in the terms that both hypervisors share.

use std::path::PathBuf;

use davit_base::units::Size;
use davit_base::{Error, Result};

use crate::guest::Drive;
use crate::network::Network;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Resources {
    pub vcpus: u8,
    pub memory: Size,
}

impl Resources {
    /// Firecracker's limit, which holds for QEMU too so that a command works with either.
    const MAX_VCPUS: u8 = 32;

    pub fn new(vcpus: Option<u8>, memory: Option<Size>) -> Result<Self> {
        let vcpus = vcpus.unwrap_or(1);
        if !(1..=Self::MAX_VCPUS).contains(&vcpus) {
            return Err(Error::usage(format!("a guest takes 1 to {} vCPUs, not {vcpus}", Self::MAX_VCPUS)));
        }
        let memory = memory.unwrap_or(Size(512 * MIB));
        if memory.0 == 0 || !memory.0.is_multiple_of(MIB) {
            let error = Error::usage(format!("a guest takes memory in whole MiB, not {} bytes", memory.0));
            return Err(error.hint("write a size such as 512MiB"));
        }
        Ok(Self { vcpus, memory })
    }

    pub fn memory_mib(self) -> u64 {
        self.memory.0 / MIB
    }
}

#[derive(Clone, Debug)]
pub struct Machine {
    pub kernel: PathBuf,
    pub initrd: Option<PathBuf>,
    pub boot_args: String,
    pub resources: Resources,
    pub drives: Vec<Drive>,
    pub network: Option<Network>,
}

#[cfg(test)]
pub(crate) fn example() -> Machine {
    Machine {
        kernel: "/vmlinux".into(),
        initrd: Some("/initrd".into()),
        boot_args: "quiet".into(),
        resources: Resources::new(None, None).unwrap(),
        drives: crate::guest::tests::example().drives(),
        network: None,
    }
}
