//! Internal to davit, with no stable API: from disks and a process to a running guest.
//!
//! | Module | Its job |
//! |---|---|
//! | `environment`, `process`, `network` | The settings that a user gives, checked. |
//! | `guest` | A [`Guest`], as drives for a hypervisor and as a workload for the init. |
//! | [`boot`] | The kernel, its modules, and the cached initramfs. |
//! | [`hypervisor`] | Chooses QEMU or Firecracker, and starts it. |
//! | `session` | Talks to the init: input, output, stopping and the outcome. |
//! | `launch` | [`Launcher`], which does all that in order. |

pub mod boot;
mod environment;
mod guest;
mod host_network;
pub mod hypervisor;
mod launch;
mod network;
mod process;
mod session;

pub use davit_init::{Outcome, SECTOR_BYTES, WORKLOAD_ARGUMENT};

pub use self::environment::{Environment, Secret};
pub use self::guest::{Drive, Guest, HashTreeFile, RootDiskFile, device_path, encode_workload};
pub use self::launch::{CHOICE_LOG_TARGET, LaunchOptions, Launcher};
pub use self::network::{Cidr, Hostname, InterfaceName, Network, PortForward, TapNetwork};
pub use self::process::{ProcessSettings, StopSignal};
pub use self::session::StopRequests;
