//! Runs a guest to its end: chooses a hypervisor and a kernel, boots, and relays.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, task};
use davit_init::{FROM_VIRTIO_SERIAL, FROM_VSOCK, Outcome, WORKLOAD_ARGUMENT};

use crate::boot::{BootCache, Kernel, Needs};
use crate::guest::{Guest, encode_workload};
use crate::host_network;
use crate::hypervisor::{Accel, HostSupport, Hypervisor, HypervisorProcess, Machine, Resources, Vmm};
use crate::network::Network;
use crate::session::{self, Channel, Interrupted, StopRequests, Streams, Terminal};

/// The log target of the line that says which hypervisor davit chose, where the user left that open.
pub const CHOICE_LOG_TARGET: &str = "davit_vm::choice";

/// The `reason` of a guest whose init never ran, and of one that failed later.
const BOOT_FAILED: &str = "boot_failed";
const GUEST_FAILED: &str = "guest_failed";

/// From the hypervisor's start to the init's hello. A kernel needs under a second with KVM, and a few when emulated, so
/// these only end a boot that hangs.
const KVM_BOOT_TIMEOUT: Duration = Duration::from_secs(20);
const EMULATED_BOOT_TIMEOUT: Duration = Duration::from_secs(300);

/// With less, a guest hangs in silence until its boot times out.
const MIN_MEMORY_MIB: u64 = 16;

/// A guest that ends the VM when it panics, trusts the processor for randomness, and does not look for a mouse.
const BOOT_ARGS: &str = "quiet reboot=k panic=-1 random.trust_cpu=on i8042.noaux i8042.nomux i8042.nopnp i8042.dumbkbd";

/// Skips the kernel's work that is slow when emulated, and that an emulated processor does not need.
const EMULATION_BOOT_ARGS: &str = "mitigations=off no_timer_check cryptomgr.notests";

#[derive(Clone, Debug)]
pub struct LaunchOptions {
    pub vmm: Option<Vmm>,
    pub accel: Accel,
    /// With none, one of the host's.
    pub kernel: Option<PathBuf>,
    pub modules: Option<PathBuf>,
    /// Added to the kernel's command line.
    pub boot_args: Option<String>,
    pub resources: Resources,
    /// Whether the workload gets a terminal even if davit has none.
    pub terminal: bool,
}

pub struct Launcher {
    options: LaunchOptions,
    cache: BootCache,
    host: HostSupport,
    /// Best first, and never empty.
    hypervisors: Vec<Hypervisor>,
    kernels: Vec<Kernel>,
}

/// A guest whose init waits for its workload.
struct Booted {
    process: HypervisorProcess,
    channel: Channel,
}

impl Launcher {
    /// Fails if this host has no hypervisor, kernel or network for the options. Call it before pulling an image.
    pub fn new(options: LaunchOptions, network: Option<&Network>, cache: BootCache) -> Result<Self> {
        if options.resources.memory_mib() < MIN_MEMORY_MIB {
            return Err(Error::usage(format!("no kernel boots in less than {MIN_MEMORY_MIB} MiB of memory")));
        }
        let host = HostSupport::probe();
        let hypervisors = host.candidates(options.vmm, options.accel, matches!(network, Some(Network::User { .. })))?;
        let kernels = match &options.kernel {
            Some(path) => vec![Kernel::open(path, options.modules.as_deref())?],
            None => installed_kernels(options.modules.as_deref())?,
        };
        if let Some(network) = network {
            host_network::check(network)?;
        }
        Ok(Self { options, cache, host, hypervisors, kernels })
    }

    /// Gives the workload davit's own stdin, stdout and stderr, and returns its outcome. The hypervisor has ended by
    /// then. `work_dir` is a path at which it may keep files meanwhile.
    pub async fn run(&self, guest: &Guest, work_dir: &Path, stops: &mut StopRequests) -> Result<Outcome> {
        // An instance may have a tap device that no flag named.
        if let Some(network @ Network::Tap(_)) = &guest.network {
            host_network::check(network)?;
        }
        let streams = Streams::inherited().map_err(streams_error)?;
        let terminal = Terminal::for_workload(self.options.terminal);
        let mut workload = guest.workload()?;
        workload.terminal = terminal.as_ref().map(|_| Terminal::size());
        let encoded = encode_workload(&workload)?;

        let Booted { process, channel } = self.boot_with_fallback(guest, work_dir, stops).await?;
        let stop_timeout = Duration::from_millis(workload.stop_timeout_ms);
        let result = session::relay(channel, encoded, stop_timeout, streams, terminal, stops).await;
        let output = process.kill().await;

        let lost = match result {
            Ok(outcome) => {
                if outcome.failure.is_some() && outcome.status == Outcome::INIT_FAILED {
                    show_console(&output.console);
                }
                return Ok(outcome);
            }
            Err(Interrupted::Streams(cause)) => return Err(streams_error(cause)),
            Err(Interrupted::GaveUp) => "the guest did not stop, and was switched off".to_owned(),
            Err(Interrupted::Lost(cause)) if cause.kind() == io::ErrorKind::InvalidData => cause.to_string(),
            Err(Interrupted::Lost(_)) => "the guest ended before its workload did".to_owned(),
        };
        show_console(&output.console);
        Err(Error::storage(with_last_message(lost, &output.stderr)).or_reason(GUEST_FAILED))
    }

    /// The init touches no disk before its hello, so after a failed boot it is safe to try the next hypervisor.
    async fn boot_with_fallback(&self, guest: &Guest, work_dir: &Path, stops: &mut StopRequests) -> Result<Booted> {
        let mut remaining = self.hypervisors.iter().peekable();
        while let Some(hypervisor) = remaining.next() {
            let is_last = remaining.peek().is_none();
            match self.boot(hypervisor, guest, work_dir, is_last, stops).await {
                Err(error) if !is_last && error.kind() != ErrorKind::Cancelled => {
                    tracing::warn!("{error}; trying another hypervisor");
                }
                result => return result,
            }
        }
        Err(Error::usage("there is no hypervisor"))
    }

    async fn boot(
        &self,
        hypervisor: &Hypervisor,
        guest: &Guest,
        work_dir: &Path,
        is_last: bool,
        stops: &mut StopRequests,
    ) -> Result<Booted> {
        let files = self.boot_files(hypervisor, guest).await?;
        let machine = Machine {
            kernel: files.kernel_image.clone(),
            initrd: Some(files.initramfs.clone()),
            boot_args: self.boot_args(hypervisor),
            resources: self.options.resources,
            drives: guest.drives(),
            network: guest.network.clone(),
        };
        self.announce(hypervisor, &files.kernel);
        let mut process = HypervisorProcess::spawn(hypervisor, &machine, work_dir)?;

        let limit = if hypervisor.uses_kvm { KVM_BOOT_TIMEOUT } else { EMULATED_BOOT_TIMEOUT };
        let hello = async {
            let mut channel = Channel::new(process.connect().await?);
            channel.hello().await?;
            io::Result::Ok(channel)
        };
        let waited = tokio::select! {
            waited = tokio::time::timeout(limit, hello) => waited,
            Some(()) = stops.recv() => {
                process.kill().await;
                return Err(Error::cancelled());
            }
        };
        let problem = match waited {
            Ok(Ok(channel)) => return Ok(Booted { process, channel }),
            Ok(Err(_)) => format!("the guest did not boot under {hypervisor}"),
            Err(_) => format!("the guest did not boot under {hypervisor} within {} s", limit.as_secs()),
        };

        let output = process.kill().await;
        // A damaged file in the cache would fail every later boot too.
        self.cache.forget(&files.initramfs);
        self.cache.forget(&files.kernel_image);
        if is_last {
            show_console(&output.console);
        }
        let error = Error::storage(with_last_message(problem, &output.stderr)).or_reason(BOOT_FAILED);
        if files.kernel.modules.is_none() && !output.console.is_empty() {
            return Err(error.hint("davit found no modules for this kernel; if it has some, pass --modules DIR"));
        }
        if output.console.is_empty() && output.stderr.is_empty() {
            return Err(
                error.hint("the kernel printed nothing: it may need more --memory, or not suit this hypervisor")
            );
        }
        Err(error)
    }

    /// The files of the first kernel that has what the guest needs.
    async fn boot_files(&self, hypervisor: &Hypervisor, guest: &Guest) -> Result<BootFiles> {
        let needs = Needs::of(guest, hypervisor.transport());
        let vmm = hypervisor.vmm;
        let cache = self.cache.clone();
        let kernels = self.kernels.clone();
        task::blocking(move || {
            let mut first_error = None;
            for kernel in kernels {
                match BootFiles::prepare(&cache, kernel, needs, vmm) {
                    Ok(files) => return Ok(files),
                    Err(error) => first_error.get_or_insert(error),
                };
            }
            Err(first_error.unwrap_or_else(no_kernel))
        })
        .await
    }

    fn boot_args(&self, hypervisor: &Hypervisor) -> String {
        let (console, source) = match hypervisor.vmm {
            Vmm::Qemu if cfg!(target_arch = "aarch64") => ("ttyAMA0", FROM_VIRTIO_SERIAL),
            Vmm::Qemu => ("ttyS0", FROM_VIRTIO_SERIAL),
            Vmm::Firecracker => ("ttyS0", FROM_VSOCK),
        };
        let mut words = vec![format!("{WORKLOAD_ARGUMENT}={source} console={console} {BOOT_ARGS}")];
        if !hypervisor.uses_kvm {
            words.push(EMULATION_BOOT_ARGS.to_owned());
        }
        words.extend(self.options.boot_args.clone());
        words.join(" ")
    }

    fn announce(&self, hypervisor: &Hypervisor, kernel: &Kernel) {
        let mut message = format!("booting {} under {hypervisor}", kernel.path.display());
        let was_left_open = match self.options.accel {
            Accel::Auto => self.options.vmm != Some(Vmm::Firecracker),
            Accel::Kvm => self.options.vmm.is_none(),
            Accel::Tcg => false,
        };
        if !was_left_open {
            tracing::info!("{message}");
            return;
        }
        if let Some(obstacle) = self.host.kvm_obstacle().filter(|_| !hypervisor.uses_kvm) {
            message += &format!(", which is slow, because {obstacle}");
        }
        tracing::info!(target: CHOICE_LOG_TARGET, "{message}");
    }
}

struct BootFiles {
    kernel: Kernel,
    /// The kernel's own file, or an unpacked copy.
    kernel_image: PathBuf,
    initramfs: PathBuf,
}

impl BootFiles {
    fn prepare(cache: &BootCache, kernel: Kernel, needs: Needs, vmm: Vmm) -> Result<Self> {
        let initramfs = cache.initramfs(&kernel, needs)?;
        let kernel_image = match vmm {
            Vmm::Firecracker => cache.uncompressed_kernel(&kernel)?,
            Vmm::Qemu => kernel.path.clone(),
        };
        Ok(Self { kernel, kernel_image, initramfs })
    }
}

const INSTALL_KERNEL_HINT: &str = "install a kernel, such as Debian's linux-image-cloud-amd64 or Ubuntu's \
    linux-image-virtual, and make it readable; or pass --kernel FILE";

fn no_kernel() -> Error {
    Error::usage("there is no kernel in /boot for the guest").hint(INSTALL_KERNEL_HINT)
}

/// The host's kernels that this user can read. Those that have their modules come first.
fn installed_kernels(modules: Option<&Path>) -> Result<Vec<Kernel>> {
    let mut kernels = Vec::new();
    let mut first_error = None;
    for path in Kernel::installed() {
        match Kernel::open(&path, modules) {
            Ok(kernel) => kernels.push(kernel),
            Err(error) => {
                first_error.get_or_insert(error.hint(INSTALL_KERNEL_HINT));
            }
        }
    }
    if kernels.is_empty() {
        return Err(first_error.unwrap_or_else(no_kernel));
    }
    kernels.sort_by_key(|kernel| kernel.modules.is_none());
    Ok(kernels)
}

fn show_console(lines: &[String]) {
    for line in lines {
        tracing::error!("console: {line}");
    }
}

/// Adds the hypervisor's own last complaint.
fn with_last_message(problem: String, stderr: &[String]) -> String {
    match stderr.iter().rfind(|line| !line.contains("warning:")) {
        Some(message) => format!("{problem}: {message}"),
        None => problem,
    }
}

fn streams_error(cause: io::Error) -> Error {
    Error::storage(format!("cannot pass on the workload's input and output: {cause}")).with_source(cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_hypervisor_that_fails_to_boot_gives_way_to_the_next() {
        let dir = tempfile::tempdir().unwrap();
        // Both programs reject the flags that they get, and exit.
        let failing = |vmm, uses_kvm| Hypervisor { vmm, program: "/bin/ls".into(), uses_kvm };
        let launcher = Launcher {
            options: LaunchOptions {
                vmm: None,
                accel: Accel::Auto,
                kernel: None,
                modules: None,
                boot_args: None,
                resources: Resources::new(None, None).unwrap(),
                terminal: false,
            },
            cache: BootCache::new(dir.path().join("boot")),
            host: HostSupport::probe(),
            hypervisors: vec![failing(Vmm::Firecracker, true), failing(Vmm::Qemu, false)],
            kernels: vec![Kernel { path: "/vmlinux".into(), is_bzimage: false, modules: None }],
        };

        let (_stop, mut stops) = tokio::sync::mpsc::unbounded_channel();
        let guest = crate::guest::tests::example();
        let error = launcher.run(&guest, &dir.path().join("work"), &mut stops).await.unwrap_err();
        assert_eq!(error.reason(), BOOT_FAILED);
        assert!(error.to_string().contains("did not boot under QEMU's emulation"), "{error}");
    }
}
