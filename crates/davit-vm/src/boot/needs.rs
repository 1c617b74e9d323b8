//! Which drivers a guest needs.

use crate::guest::Guest;

/// How the init gets its workload, which also tells the hypervisor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// `davit run` with QEMU.
    VirtioSerial,
    /// `davit run` with Firecracker.
    Vsock,
    /// A Firecracker that someone else starts.
    Drive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Needs {
    pub transport: Transport,
    pub network: bool,
    pub verity: bool,
}

pub(super) struct WantedModule {
    pub name: &'static str,
    /// What cannot work without the module. `None` if it is only loaded where the kernel has it.
    pub needed_for: Option<&'static str>,
}

impl Needs {
    pub fn of(guest: &Guest, transport: Transport) -> Self {
        Self { transport, network: guest.network.is_some(), verity: guest.uses_verity() }
    }

    /// In the order of loading. The modules that these depend on are not listed.
    pub(super) fn modules(self) -> Vec<WantedModule> {
        let required = |name, purpose| WantedModule { name, needed_for: Some(purpose) };
        let optional = |name| WantedModule { name, needed_for: None };

        let mut modules = match self.transport {
            Transport::VirtioSerial => {
                vec![required("virtio_pci", "QEMU's devices"), required("virtio_console", "the channel to davit")]
            }
            Transport::Vsock => vec![
                required("virtio_mmio", "Firecracker's devices"),
                required("vmw_vsock_virtio_transport", "the channel to davit"),
            ],
            // Firecracker uses PCI with --enable-pci, and sends Ctrl-Alt-Del through a keyboard.
            Transport::Drive => vec![
                required("virtio_mmio", "Firecracker's devices"),
                optional("virtio_pci"),
                optional("i8042"),
                optional("atkbd"),
            ],
        };

        // Older kernels ask for these two algorithms by name at run time, so modules.dep does not list them.
        modules.push(optional("crc32c_generic"));
        if self.verity {
            modules
                .extend([optional("sha256_generic"), required("dm_verity", "checking the root disk with dm-verity")]);
        }
        modules.extend([
            required("virtio_blk", "the disks"),
            required("ext4", "the disks"),
            required("overlay", "the root file system"),
            optional("unix"),
        ]);
        if self.network {
            modules.push(required("virtio_net", "the network"));
        }
        modules
    }
}
