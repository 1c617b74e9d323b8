//! Which hypervisors to try, best first.

use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use davit_base::{Error, Result};
use rustix::fs::Access;

use crate::boot::Transport;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vmm {
    Firecracker,
    Qemu,
}

impl FromStr for Vmm {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "firecracker" => Ok(Self::Firecracker),
            "qemu" => Ok(Self::Qemu),
            _ => Err(Error::usage("expected firecracker or qemu")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accel {
    Auto,
    Kvm,
    /// QEMU's emulation.
    Tcg,
}

impl FromStr for Accel {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "auto" => Ok(Self::Auto),
            "kvm" => Ok(Self::Kvm),
            "tcg" => Ok(Self::Tcg),
            _ => Err(Error::usage("expected auto, kvm or tcg")),
        }
    }
}

/// One way to run a guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hypervisor {
    pub vmm: Vmm,
    pub program: PathBuf,
    pub uses_kvm: bool,
}

impl Hypervisor {
    pub fn transport(&self) -> Transport {
        match self.vmm {
            Vmm::Firecracker => Transport::Vsock,
            Vmm::Qemu => Transport::VirtioSerial,
        }
    }
}

impl fmt::Display for Hypervisor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.vmm {
            Vmm::Firecracker => "Firecracker",
            Vmm::Qemu if self.uses_kvm => "QEMU with KVM",
            Vmm::Qemu => "QEMU's emulation",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kvm {
    Usable,
    /// `/dev/kvm` opens, but the processor offers no virtualisation. Such a KVM, PVM for example, runs only kernels that
    /// were built for it, and may hang on others.
    Paravirtual,
    Unavailable(String),
}

/// What this host has.
#[derive(Clone, Debug)]
pub struct HostSupport {
    pub firecracker: Option<PathBuf>,
    pub qemu: Option<PathBuf>,
    pub kvm: Kvm,
}

fn qemu_name() -> String {
    format!("qemu-system-{}", std::env::consts::ARCH)
}

impl HostSupport {
    pub fn probe() -> Self {
        Self { firecracker: find_program("firecracker"), qemu: find_program(&qemu_name()), kvm: probe_kvm() }
    }

    /// Why `--accel auto` passes over KVM, if it does.
    pub fn kvm_obstacle(&self) -> Option<&str> {
        match &self.kvm {
            Kvm::Usable => None,
            Kvm::Paravirtual => Some("/dev/kvm has no hardware virtualisation behind it"),
            Kvm::Unavailable(cause) => Some(cause),
        }
    }

    /// Never returns an empty list.
    pub fn candidates(&self, vmm: Option<Vmm>, accel: Accel, has_user_network: bool) -> Result<Vec<Hypervisor>> {
        let wants_firecracker = vmm == Some(Vmm::Firecracker);
        if wants_firecracker && accel == Accel::Tcg {
            return Err(Error::usage("Firecracker has no emulation").hint("use --vmm qemu with --accel tcg"));
        }
        if wants_firecracker && has_user_network {
            return Err(Error::usage("Firecracker has no user network, which -p and --net user need")
                .hint("use --tap, or --vmm qemu"));
        }

        // A user who asks for KVM may have a kernel for a paravirtual one.
        let demands_kvm = wants_firecracker || accel == Accel::Kvm;
        let use_kvm = match &self.kvm {
            Kvm::Unavailable(cause) if demands_kvm => {
                return Err(Error::usage(cause).hint("with neither --vmm nor --accel, davit falls back to emulation"));
            }
            kvm => demands_kvm || (accel == Accel::Auto && *kvm == Kvm::Usable),
        };

        let mut candidates = Vec::new();
        if let Some(program) = &self.firecracker
            && use_kvm
            && !has_user_network
            && vmm != Some(Vmm::Qemu)
        {
            candidates.push(Hypervisor { vmm: Vmm::Firecracker, program: program.clone(), uses_kvm: true });
        }
        if let Some(program) = self.qemu.as_ref().filter(|_| !wants_firecracker) {
            if use_kvm {
                candidates.push(Hypervisor { vmm: Vmm::Qemu, program: program.clone(), uses_kvm: true });
            }
            if !demands_kvm {
                candidates.push(Hypervisor { vmm: Vmm::Qemu, program: program.clone(), uses_kvm: false });
            }
        }

        if !candidates.is_empty() {
            Ok(candidates)
        } else if wants_firecracker {
            Err(Error::usage("there is no `firecracker` on PATH").hint("install it, or use --vmm qemu"))
        } else {
            Err(Error::usage(format!("there is no `{}` on PATH", qemu_name()))
                .hint("install QEMU: the package qemu-system-x86 or qemu-system-arm on Debian and Ubuntu"))
        }
    }
}

fn find_program(name: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH")?;
    let is_program = |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    let found = std::env::split_paths(&folders).map(|folder| folder.join(name)).find(is_program)?;
    std::path::absolute(found).ok()
}

fn probe_kvm() -> Kvm {
    if let Err(cause) = File::options().read(true).write(true).open("/dev/kvm") {
        return Kvm::Unavailable(format!("cannot open /dev/kvm: {cause}"));
    }
    if !cfg!(target_arch = "x86_64") {
        return Kvm::Usable;
    }

    // These modules load only on a processor with VT-x or AMD-V. Reading /proc/cpuinfo is slower, and only for a
    // container that hides /sys/module.
    let has_hardware = if Path::new("/sys/module/kvm_pvm").exists() {
        false
    } else {
        Path::new("/sys/module/kvm_intel").exists() || Path::new("/sys/module/kvm_amd").exists() || has_processor_flag()
    };
    if has_hardware { Kvm::Usable } else { Kvm::Paravirtual }
}

fn has_processor_flag() -> bool {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    processors.split_whitespace().any(|word| word == "vmx" || word == "svm")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(kvm: &Kvm, vmm: Option<Vmm>, accel: Accel, has_user_network: bool) -> String {
        let host = HostSupport { firecracker: Some("f".into()), qemu: Some("q".into()), kvm: kvm.clone() };
        match host.candidates(vmm, accel, has_user_network) {
            Ok(candidates) => candidates.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
            Err(_) => "refused".to_owned(),
        }
    }

    #[test]
    fn the_best_hypervisor_comes_first_and_a_demand_is_never_replaced() {
        let absent = Kvm::Unavailable("absent".into());
        let firecracker = Some(Vmm::Firecracker);
        for (kvm, vmm, accel, has_user_network, expected) in [
            (&Kvm::Usable, None, Accel::Auto, false, "Firecracker, QEMU with KVM, QEMU's emulation"),
            (&Kvm::Usable, None, Accel::Auto, true, "QEMU with KVM, QEMU's emulation"),
            (&Kvm::Usable, None, Accel::Tcg, false, "QEMU's emulation"),
            (&Kvm::Usable, Some(Vmm::Qemu), Accel::Kvm, false, "QEMU with KVM"),
            (&Kvm::Usable, firecracker, Accel::Auto, false, "Firecracker"),
            (&Kvm::Usable, firecracker, Accel::Auto, true, "refused"),
            (&Kvm::Usable, firecracker, Accel::Tcg, false, "refused"),
            (&Kvm::Paravirtual, None, Accel::Auto, false, "QEMU's emulation"),
            (&Kvm::Paravirtual, None, Accel::Kvm, false, "Firecracker, QEMU with KVM"),
            (&absent, None, Accel::Auto, false, "QEMU's emulation"),
            (&absent, None, Accel::Kvm, false, "refused"),
            (&absent, firecracker, Accel::Auto, false, "refused"),
        ] {
            assert_eq!(chosen(kvm, vmm, accel, has_user_network), expected, "{kvm:?} {vmm:?} {accel:?}");
        }
    }
}
