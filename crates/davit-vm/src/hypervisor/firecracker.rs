//! A machine as a file for `firecracker --config-file`. Its parts are `BootSource`, `Drive`, `MachineConfiguration`,
//! `NetworkInterface` and `Vsock` in Firecracker's API description.

use davit_base::{Error, Result};
use serde_json::{Value, json};

use super::machine::Machine;
use crate::guest::Drive;
use crate::network::Network;

/// Firecracker's limit on the kernel's command line, with its final zero.
const MAX_COMMAND_LINE_BYTES: usize = 2048;

/// What Firecracker adds to the command line: `pci=off`, `root=` and on AArch64 `earlycon=`; and for each device a word
/// such as `virtio_mmio.device=4K@0xc0001000:15`.
const ADDED_BYTES: usize = 64;
const ADDED_BYTES_PER_DEVICE: usize = 36;

/// On x86 each device takes one of 19 interrupt lines, of which Firecracker uses two itself.
const MAX_DEVICES: usize = if cfg!(target_arch = "x86_64") { 17 } else { 26 };

/// `vsock_path` is the Unix socket behind the guest's vsock device, if it is to have one.
pub fn config(machine: &Machine, vsock_path: Option<&str>) -> Result<Value> {
    let devices = machine.drives.len() + usize::from(machine.network.is_some()) + usize::from(vsock_path.is_some());
    check_limits(&machine.boot_args, devices)?;

    let mut boot_source =
        json!({"kernel_image_path": machine.kernel.to_string_lossy(), "boot_args": machine.boot_args});
    if let Some(initrd) = &machine.initrd {
        boot_source["initrd_path"] = initrd.to_string_lossy().into();
    }

    // Firecracker's documents forbid a root device beside an initrd.
    let is_root_device = |position| position == 0 && machine.initrd.is_none();
    let drives =
        machine.drives.iter().enumerate().map(|(position, drive)| drive_config(drive, is_root_device(position)));
    let mut config = json!({
        "boot-source": boot_source,
        "drives": drives.collect::<Vec<_>>(),
        "machine-config": {"vcpu_count": machine.resources.vcpus, "mem_size_mib": machine.resources.memory_mib()},
    });

    if let Some(Network::Tap(tap)) = &machine.network {
        config["network-interfaces"] =
            json!([{"iface_id": "eth0", "host_dev_name": tap.tap, "guest_mac": tap.mac_address()}]);
    }
    if let Some(path) = vsock_path {
        // The lowest number that is not reserved. It need not be unique, since Firecracker does not use the host's vsock.
        config["vsock"] = json!({"guest_cid": 3, "uds_path": path});
    }
    Ok(config)
}

fn drive_config(drive: &Drive, is_root_device: bool) -> Value {
    let mut config = json!({
        "drive_id": drive.id,
        "path_on_host": drive.path.to_string_lossy(),
        "is_root_device": is_root_device,
        "is_read_only": drive.is_read_only,
    });
    if drive.is_durable {
        // By default Firecracker does not pass a guest's flushes on.
        config["cache_type"] = "Writeback".into();
    }
    config
}

fn check_limits(boot_args: &str, devices: usize) -> Result<()> {
    if devices > MAX_DEVICES {
        return Err(Error::usage(format!("the guest has {devices} devices, and Firecracker takes {MAX_DEVICES}"))
            .hint("use a flat disk with verity, and not a stack"));
    }
    let room = MAX_COMMAND_LINE_BYTES - ADDED_BYTES - devices * ADDED_BYTES_PER_DEVICE;
    if boot_args.len() > room {
        return Err(Error::usage(format!(
            "the boot arguments have {} bytes, and Firecracker's limit of {MAX_COMMAND_LINE_BYTES} leaves {room} beside its own",
            boot_args.len()
        )));
    }
    if !boot_args.chars().all(|letter| matches!(letter, ' '..='~')) {
        return Err(Error::usage("Firecracker takes only printable ASCII in the boot arguments"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hypervisor::machine::example;

    fn root_devices(machine: &Machine) -> usize {
        let config = config(machine, None).unwrap();
        config["drives"].as_array().unwrap().iter().filter(|drive| drive["is_root_device"] == true).count()
    }

    #[test]
    fn there_is_a_root_device_only_without_an_initrd() {
        assert_eq!(root_devices(&example()), 0);
        assert_eq!(root_devices(&Machine { initrd: None, ..example() }), 1);
    }

    #[test]
    fn what_firecracker_would_refuse_is_refused_first() {
        assert!(check_limits(&"x".repeat(1800), 3).is_ok());
        assert!(check_limits(&"x".repeat(1800), 12).is_err());
        assert!(check_limits("é", 2).is_err());
        assert!(check_limits("", MAX_DEVICES + 1).is_err());
    }
}
