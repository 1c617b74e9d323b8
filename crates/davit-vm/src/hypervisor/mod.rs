//! QEMU and Firecracker: which to use, how to configure it, and its process.

mod choice;
mod console;
pub mod firecracker;
mod machine;
mod process;
mod qemu;

pub use self::choice::{Accel, Vmm};
pub(crate) use self::choice::{HostSupport, Hypervisor};
pub use self::machine::{Machine, Resources};
pub(crate) use self::process::HypervisorProcess;
