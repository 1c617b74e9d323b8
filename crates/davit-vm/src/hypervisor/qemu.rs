//! QEMU's command line.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::Command;

use super::machine::Machine;
use crate::guest::Drive;
use crate::network::{Network, PortForward};

/// The guest's console is QEMU's stdout, and the channel to the init is a socket on QEMU's stdin. So a start needs no
/// file, and no other process can reach either.
pub fn command(program: &Path, machine: &Machine, uses_kvm: bool) -> Command {
    let mut qemu = Command::new(program);
    qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);

    // QEMU's `microvm` board has no timer that an emulated kernel can calibrate against.
    qemu.args(["-machine", if cfg!(target_arch = "x86_64") { "pc" } else { "virt,gic-version=max" }]);
    if uses_kvm {
        qemu.args(["-accel", "kvm", "-cpu", "host"]);
    } else {
        // Some distributions need x86-64-v2 or v3. Five-level paging would only slow the emulation.
        qemu.args(["-accel", "tcg", "-cpu", if cfg!(target_arch = "x86_64") { "max,la57=off" } else { "max" }]);
    }
    qemu.args(["-smp", &machine.resources.vcpus.to_string(), "-m", &machine.resources.memory_mib().to_string()]);

    qemu.arg("-kernel").arg(&machine.kernel).args(["-append", &machine.boot_args]);
    if let Some(initrd) = &machine.initrd {
        qemu.arg("-initrd").arg(initrd);
    }

    qemu.args(["-chardev", "file,id=console,path=/dev/stdout,append=on", "-serial", "chardev:console"]);
    qemu.args(["-chardev", "socket,id=init,fd=0", "-device", "virtio-serial-pci,max_ports=2"]);
    qemu.args(["-device", "virtserialport,chardev=init,name=davit"]);

    for drive in &machine.drives {
        qemu.arg("-drive").arg(drive_option(drive));
        qemu.args(["-device", &format!("virtio-blk-pci,drive={}", drive.id)]);
    }
    if let Some(network) = &machine.network {
        add_network(&mut qemu, network);
    }
    qemu
}

fn drive_option(drive: &Drive) -> OsString {
    // By default a full host disk pauses the guest for ever, where `werror=report` gives it a write error.
    let access = if drive.is_read_only {
        "readonly=on"
    } else if drive.is_durable {
        "cache=writeback,discard=unmap,werror=report"
    } else {
        "cache=unsafe,discard=unmap,werror=report"
    };

    let mut option = format!("id={},if=none,format=raw,{access},file=", drive.id).into_bytes();
    for &byte in drive.path.as_os_str().as_bytes() {
        // A comma in a value is written twice.
        if byte == b',' {
            option.push(byte);
        }
        option.push(byte);
    }
    OsString::from_vec(option)
}

fn add_network(qemu: &mut Command, network: &Network) {
    let mut device = "virtio-net-pci,netdev=net,romfile=".to_owned();
    let backend = match network {
        Network::User { forwards, allow_outbound, .. } => {
            let restrict = if *allow_outbound { "off" } else { "on" };
            let forwards: String = forwards.iter().map(forward_option).collect();
            format!("user,id=net,ipv6=off,restrict={restrict}{forwards}")
        }
        Network::Tap(tap) => {
            device += &format!(",mac={}", tap.mac_address());
            format!("tap,id=net,ifname={},script=no,downscript=no", tap.tap)
        }
    };
    qemu.args(["-netdev", &backend, "-device", &device]);
}

fn forward_option(forward: &PortForward) -> String {
    let protocol = if forward.is_udp { "udp" } else { "tcp" };
    format!(",hostfwd={protocol}:{}:{}-:{}", forward.host_address, forward.host_port, forward.guest_port)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hypervisor::machine::example;

    fn arguments(machine: &Machine) -> String {
        let command = command(Path::new("qemu"), machine, false);
        command.get_args().map(|argument| argument.to_str().unwrap()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn there_is_no_network_unless_asked_and_a_port_alone_lets_nothing_out() {
        assert!(!arguments(&example()).contains("netdev"));

        let forwards = vec!["8080:80".parse().unwrap()];
        let network = Some(Network::User { forwards, allow_outbound: false, dns: Vec::new() });
        assert!(arguments(&Machine { network, ..example() }).contains("restrict=on,hostfwd=tcp:127.0.0.1:8080-:80 "));
    }

    #[test]
    fn a_comma_in_a_path_does_not_start_an_option() {
        assert!(arguments(&example()).contains("readonly=on,file=/b,,c.ext4 "));
    }
}
