use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::ExitCode;

use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, Id, Result};
use davit_node::instance::{Claimed, Instances, RunRequest};
use davit_oci::Reference;
use davit_vm::boot::BootCache;
use davit_vm::hypervisor::{Accel, Resources, Vmm};
use davit_vm::{
    Cidr, Environment, Guest, Hostname, InterfaceName, LaunchOptions, Launcher, Network, Outcome, PortForward,
    ProcessSettings, StopRequests, StopSignal, TapNetwork,
};
use tokio::sync::mpsc;

use crate::output::Output;
use crate::{context::Context, signals, trust_args::TrustArgs};

/// Every failure of davit's own has this status, so that a script can tell it from the workload's.
pub const FAILURE_STATUS: u8 = Outcome::INIT_FAILED;

/// Run an image in a microVM, with the workload's input, output and exit status as davit's own
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit run registry.example/postgres:17 --key cosign.pub \\
    -e POSTGRES_PASSWORD -p 5432:5432 --name db
  davit run debian:12 -it -- bash")]
pub struct Args {
    /// The image
    #[arg(value_name = "REF")]
    reference: Reference,
    /// The arguments, in place of the image's command
    #[arg(last = true, value_name = "ARG")]
    arguments: Vec<String>,
    /// Keep the instance under this name, so that a later run finds its data
    #[arg(long, value_name = "ID")]
    name: Option<Id>,
    /// The size of a new instance's scratch disk, which is sparse [default: 4GiB]
    #[arg(long, value_name = "SIZE")]
    scratch_size: Option<Size>,
    /// Have the guest check every block of the image against a dm-verity hash tree
    #[arg(long)]
    verity: bool,
    /// Docker's flag for what davit does without --name
    #[arg(long, hide = true, conflicts_with = "name")]
    rm: bool,
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    machine: MachineArgs,
    #[command(flatten)]
    trust: TrustArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Process")]
struct ProcessArgs {
    /// Set a variable; with no value, pass on davit's own; repeatable
    #[arg(long, short, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// Read variables from a file, one a line; repeatable
    #[arg(long, value_name = "FILE")]
    env_file: Vec<PathBuf>,
    /// Run this in place of the image's entrypoint and command
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<String>,
    /// Run as this user, by name or number
    #[arg(long, short, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// The working folder, which is created if need be
    #[arg(long, short, value_name = "DIR")]
    workdir: Option<String>,
    /// The signal for a clean stop [default: the image's, else SIGTERM]
    #[arg(long, value_name = "SIGNAL")]
    stop_signal: Option<StopSignal>,
    /// The time between that signal and SIGKILL [default: 10s]
    #[arg(long, value_name = "DURATION")]
    stop_timeout: Option<HumanDuration>,
    /// Give the workload a terminal in any case, and send Ctrl-C to it as a key
    #[arg(long, short)]
    tty: bool,
    /// Accepted for Docker's sake: stdin is always passed on
    #[arg(long, short)]
    interactive: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum NetworkMode {
    None,
    User,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Network")]
struct NetworkArgs {
    /// The guest's name [default: the instance's]
    #[arg(long, value_name = "NAME")]
    hostname: Option<Hostname>,
    /// Forward a port of the host, on 127.0.0.1 unless an address is given; repeatable
    #[arg(long, short, value_name = "[ADDR:]PORT:GUESTPORT[/udp]")]
    publish: Vec<PortForward>,
    /// With `user`, the guest may also connect out, through QEMU [default: none]
    #[arg(long, alias = "network", value_name = "MODE")]
    net: Option<NetworkMode>,
    /// Connect the guest to this tap device
    #[arg(long, value_name = "DEV", conflicts_with_all = ["publish", "net"])]
    tap: Option<InterfaceName>,
    /// The guest's address on the tap device, such as 172.16.0.2/24
    #[arg(long, value_name = "CIDR", requires = "tap")]
    ip: Option<Cidr>,
    /// The guest's default route
    #[arg(long, value_name = "IP", requires = "ip")]
    gateway: Option<Ipv4Addr>,
    /// A name server; repeatable
    #[arg(long, value_name = "IP")]
    dns: Vec<IpAddr>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Machine")]
struct MachineArgs {
    /// The guest's memory [default: 512MiB]
    #[arg(long, short, value_name = "SIZE")]
    memory: Option<Size>,
    /// The guest's processors [default: 1]
    #[arg(long, value_name = "N")]
    vcpus: Option<u8>,
    /// The hypervisor [default: Firecracker where it can run, else QEMU]
    #[arg(long, value_name = "firecracker|qemu")]
    vmm: Option<Vmm>,
    /// Use KVM, or QEMU's emulation
    #[arg(long, value_name = "auto|kvm|tcg", default_value = "auto")]
    accel: Accel,
    /// The guest's kernel [default: the host's, from /boot]
    #[arg(long, value_name = "FILE", env = "DAVIT_KERNEL", hide_env_values = true)]
    kernel: Option<OsString>,
    /// The kernel's modules [default: beside the kernel, or in /lib/modules]
    #[arg(long, value_name = "DIR")]
    modules: Option<PathBuf>,
    /// Add this to the kernel's command line
    #[arg(long, value_name = "TEXT")]
    boot_args: Option<String>,
}

/// What the flags change in an instance's guest, for this run only.
struct Overrides {
    process: ProcessSettings,
    env: Environment,
    hostname: Option<Hostname>,
    network: Option<Network>,
    /// `--net none` also drops the network of an instance's spec.
    drops_network: bool,
}

impl Overrides {
    fn new(process: ProcessArgs, arguments: Vec<String>, network: NetworkArgs) -> Result<Self> {
        let mut env = Environment::default();
        for file in &process.env_file {
            env.read_file(file)?;
        }
        for assignment in &process.env {
            env.assign(assignment).map_err(|error| error.context("--env"))?;
        }

        let process = ProcessSettings {
            entrypoint: process.entrypoint.map(|program| vec![program]),
            cmd: Some(arguments).filter(|arguments| !arguments.is_empty()),
            user: process.user,
            working_dir: process.workdir,
            stop_signal: process.stop_signal,
            stop_timeout_ms: process.stop_timeout.map(ProcessSettings::milliseconds),
        };
        let hostname = network.hostname.clone();
        let drops_network = network.net == Some(NetworkMode::None);
        Ok(Self { process, env, hostname, network: network.into_network()?, drops_network })
    }

    fn apply(self, mut guest: Guest) -> Guest {
        guest.process = self.process.over(guest.process);
        guest.env.extend(self.env);
        guest.hostname = self.hostname.unwrap_or(guest.hostname);
        if self.network.is_some() || self.drops_network {
            guest.network = self.network;
        }
        guest
    }
}

impl NetworkArgs {
    fn into_network(self) -> Result<Option<Network>> {
        let Self { publish, net, tap, ip, gateway, dns, .. } = self;
        if let Some(tap) = tap {
            let network = TapNetwork { tap, ip, gateway, dns };
            network.check()?;
            return Ok(Some(Network::Tap(network)));
        }

        let allow_outbound = net == Some(NetworkMode::User);
        if net == Some(NetworkMode::None) && !publish.is_empty() {
            return Err(Error::usage("-p needs a network, and --net none forbids one"));
        }
        if !allow_outbound && !dns.is_empty() {
            return Err(Error::usage("--dns needs --net user or --tap"));
        }
        let has_network = allow_outbound || !publish.is_empty();
        Ok(has_network.then_some(Network::User { forwards: publish, allow_outbound, dns }))
    }
}

impl MachineArgs {
    fn into_options(self, terminal: bool) -> Result<LaunchOptions> {
        let Self { memory, vcpus, vmm, accel, kernel, modules, boot_args } = self;
        // An empty variable counts as unset.
        let kernel = kernel.filter(|path| !path.is_empty()).map(PathBuf::from);
        Ok(LaunchOptions {
            vmm,
            accel,
            kernel,
            modules,
            boot_args,
            resources: Resources::new(vcpus, memory)?,
            terminal,
        })
    }
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<ExitCode> {
        let mut stops = stop_requests()?;
        let node = context.services()?.node();
        let trust = node.host.trust(self.trust.into())?;

        let options = self.machine.into_options(self.process.tty)?;
        let overrides = Overrides::new(self.process, self.arguments, self.network)?;
        let launcher = Launcher::new(options, overrides.network.as_ref(), BootCache::new(node.host.state_dir.boot()))?;

        let instances = node.instances();
        let request = RunRequest { name: self.name, scratch_size: self.scratch_size, verity: self.verity };
        let claimed = tokio::select! {
            claimed = instances.claim(&self.reference, request, &trust) => claimed?,
            Some(()) = stops.recv() => return Err(Error::cancelled()),
        };
        crate::progress::clear();

        let outcome = run_guest(&instances, &claimed, &launcher, overrides, &mut stops).await;
        if let Err(error) = instances.release(claimed).await {
            tracing::warn!("{error}");
        }
        Ok(exit_code(outcome?, context.output))
    }
}

async fn run_guest(
    instances: &Instances,
    claimed: &Claimed,
    launcher: &Launcher,
    overrides: Overrides,
    stops: &mut StopRequests,
) -> Result<Outcome> {
    let guest = overrides.apply(claimed.instance.guest()?);
    let work_dir = claimed.work_dir();
    let (outcome, ()) = tokio::join!(launcher.run(&guest, &work_dir, stops), instances.remove_abandoned());
    outcome
}

/// From this call on, Ctrl-C, SIGTERM and SIGHUP do not end the process.
fn stop_requests() -> Result<StopRequests> {
    let (requests, receiver) = mpsc::unbounded_channel();
    let mut stop = signals::stop_or_hangup_signal()?;
    tokio::spawn(async move {
        loop {
            stop.await;
            let _ = requests.send(());
            let Ok(next) = signals::stop_or_hangup_signal() else { return };
            stop = next;
        }
    });
    Ok(receiver)
}

fn exit_code(outcome: Outcome, output: Output) -> ExitCode {
    let Some(failure) = outcome.failure else { return ExitCode::from(outcome.status) };
    let reason = match outcome.status {
        Outcome::CANNOT_EXECUTE => "command_not_executable",
        Outcome::COMMAND_NOT_FOUND => "command_not_found",
        _ => "guest_failed",
    };
    output.failing_with(outcome.status).fail(&Error::usage(failure).or_reason(reason))
}
