//! An instance as a config for a Firecracker that someone else starts.
//!
//! Nothing of davit's goes into the root disk, so the guest's init learns elsewhere what to start. davit's own init reads
//! a drive. For an initrd of the user's, `davit.process=` on the kernel's command line has shell assignments in base64, or
//! names a drive that holds them.

use std::fs::{File, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use davit_base::units::Size;
use davit_base::{Error, IoContext, Result};
use davit_store::durable::Staged;
use davit_store::{StateDir, files};
use davit_vm::boot::{BootCache, Kernel, Needs, Transport};
use davit_vm::hypervisor::{Machine, Resources, firecracker};
use davit_vm::{Drive, Guest, SECTOR_BYTES, WORKLOAD_ARGUMENT, device_path, encode_workload};
use serde::Deserialize;
use serde_json::Value;

use super::description::{Instance, STATUS_FILE};
use super::dir::{PROCESS_DRIVE, SCRATCH, SCRATCH_MODE, WORKLOAD_DRIVE};
use super::env_file::write_private;
use super::options::Options;
use super::spec::Spec;

/// A serial console, and a guest that ends the VM when it reboots or panics.
const BOOT_ARGS: &str = "console=ttyS0 reboot=k panic=1";

/// Boot arguments that would be longer with the process in them name a drive instead.
const MAX_INLINE_BOOT_ARGS: usize = 1536;

/// The flags, and the `[firecracker]` table of `davit.toml`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Firecracker {
    pub kernel: Option<PathBuf>,
    pub initrd: Option<PathBuf>,
    /// Use davit's init in place of an initrd.
    pub builtin_init: Option<bool>,
    /// The kernel's modules, for davit's init.
    pub modules: Option<PathBuf>,
    pub boot_args: Option<String>,
    pub vcpus: Option<u8>,
    pub memory: Option<Size>,
}

enum Init {
    None,
    Initrd(PathBuf),
    BuiltIn { modules: Option<PathBuf> },
}

/// Checked settings, from which any instance's config can be made.
pub struct FirecrackerSettings {
    kernel: PathBuf,
    init: Init,
    boot_args: String,
    resources: Resources,
}

fn absolute(path: PathBuf) -> Result<PathBuf> {
    std::path::absolute(&path).at("use", &path)
}

impl Firecracker {
    /// Makes relative paths start at `base`.
    pub fn anchor(&mut self, base: &Path) {
        self.kernel = self.kernel.take().map(|path| base.join(path));
        self.initrd = self.initrd.take().map(|path| base.join(path));
        self.modules = self.modules.take().map(|path| base.join(path));
    }

    /// Puts these settings on top of the configured ones, and checks the result.
    pub fn over(self, configured: &Self) -> Result<FirecrackerSettings> {
        let init = self.init(configured)?;
        let kernel = self.kernel.or_else(|| configured.kernel.clone()).ok_or_else(|| {
            Error::usage("a Firecracker config needs a kernel")
                .hint("pass --kernel FILE, or set `kernel` under [firecracker] in davit.toml")
        })?;
        let kernel = absolute(kernel)?;
        let resources = Resources::new(self.vcpus.or(configured.vcpus), self.memory.or(configured.memory))?;
        let boot_args = self.boot_args.or_else(|| configured.boot_args.clone()).unwrap_or_else(|| BOOT_ARGS.to_owned());

        warn_if_missing(&kernel);
        match &init {
            Init::None => tracing::warn!(
                "with no initrd, nothing mounts the scratch disk or starts the image's entrypoint; see --builtin-init"
            ),
            Init::Initrd(path) => warn_if_missing(path),
            Init::BuiltIn { .. } => {}
        }
        Ok(FirecrackerSettings { kernel, init, boot_args, resources })
    }

    /// Either way of choosing the init replaces both of the configured ones.
    fn init(&self, configured: &Self) -> Result<Init> {
        let has_own_choice = self.initrd.is_some() || self.builtin_init == Some(true);
        let initrd = if has_own_choice { &self.initrd } else { &configured.initrd };
        let builtin_init =
            if has_own_choice { self.builtin_init } else { self.builtin_init.or(configured.builtin_init) };
        match (initrd, builtin_init) {
            (Some(_), Some(true)) => Err(Error::usage("`initrd` and `builtin_init` exclude each other")),
            (Some(path), _) => absolute(path.clone()).map(Init::Initrd),
            (None, Some(true)) => {
                Ok(Init::BuiltIn { modules: self.modules.clone().or_else(|| configured.modules.clone()) })
            }
            (None, _) => Ok(Init::None),
        }
    }
}

/// This is only a warning, since a jailed Firecracker has other paths than davit.
fn warn_if_missing(path: &Path) {
    if !path.exists() {
        tracing::warn!("{} does not exist", path.display());
    }
}

impl FirecrackerSettings {
    /// Refuses a spec that no config could be made for, before its instance is created.
    pub fn check(&self, spec: &Spec) -> Result<()> {
        self.check_init(&spec.options)
    }

    fn check_init(&self, options: &Options) -> Result<()> {
        if (options.stacked || options.verity) && !matches!(self.init, Init::BuiltIn { .. }) {
            let error = Error::usage("only davit's own init mounts stacked disks and hash trees");
            return Err(error.hint("pass --builtin-init"));
        }
        Ok(())
    }

    /// Blocks, since it may write files into the instance's folder.
    pub fn config(&self, state_dir: &StateDir, instance: &Instance) -> Result<Value> {
        self.check_init(&instance.record.options)?;
        let guest = instance.guest()?;
        let machine = match &self.init {
            Init::BuiltIn { modules } => {
                self.with_builtin_init(state_dir, &instance.dir, &guest, modules.as_deref())?
            }
            Init::Initrd(path) => self.with_own_init(instance, guest, Some(path.clone()))?,
            Init::None => self.with_own_init(instance, guest, None)?,
        };
        firecracker::config(&machine, None)
    }

    /// `argument` comes first, since whatever follows a `--` is not the kernel's.
    fn machine(&self, guest: &Guest, argument: &str, initrd: Option<PathBuf>, drives: Vec<Drive>) -> Machine {
        Machine {
            kernel: self.kernel.clone(),
            initrd,
            boot_args: format!("{argument} {}", self.boot_args),
            resources: self.resources,
            drives,
            network: guest.network.clone(),
        }
    }

    fn with_builtin_init(
        &self,
        state_dir: &StateDir,
        folder: &Path,
        guest: &Guest,
        modules: Option<&Path>,
    ) -> Result<Machine> {
        let mut workload = guest.workload()?;
        let kernel = if self.kernel.exists() {
            Kernel::open(&self.kernel, modules)?
        } else {
            Kernel { path: self.kernel.clone(), is_bzimage: false, modules: modules.map(Path::to_owned) }
        };

        // The instance has its own copy, since the cache may drop this file while the config is still in use.
        let cached = BootCache::new(state_dir.boot()).initramfs(&kernel, Needs::of(guest, Transport::Drive))?;
        let initrd = folder.join("initrd");
        write_public(&initrd, &std::fs::read(&cached).at("read", &cached)?)?;

        let mut drives = guest.drives();
        let status_path = folder.join(STATUS_FILE);
        create_status_drive(&status_path)?;
        workload.status_device = Some(device_path(drives.len()));
        drives.push(Drive::writable("status", &status_path, false));

        let workload_path = folder.join(WORKLOAD_DRIVE);
        write_for_hypervisor(&workload_path, &whole_sectors(encode_workload(&workload)?, 0))?;
        let argument = format!("{WORKLOAD_ARGUMENT}={}", device_path(drives.len()));
        drives.push(Drive::read_only("workload", &workload_path));
        Ok(self.machine(guest, &argument, Some(initrd), drives))
    }

    fn with_own_init(&self, instance: &Instance, mut guest: Guest, initrd: Option<PathBuf>) -> Result<Machine> {
        let options = &instance.record.options;
        if options.hostname.is_some() || options.network.as_ref().is_some_and(|network| network.ip.is_some()) {
            tracing::warn!("only davit's own init sets the host name and the address; see --builtin-init");
        }
        if guest.process.command().is_empty() {
            tracing::warn!("the image has no entrypoint and no command, so the guest has nothing to start");
        }

        // Such an init ends the VM without unmounting, so the config keeps Firecracker's default of ignoring flushes.
        guest.keeps_scratch = false;
        let mut drives = guest.drives();
        let script = script(&guest).into_bytes();
        let mut argument = format!("davit.process={}", BASE64_STANDARD.encode(&script));

        // Any process in the guest can read the command line, and the spec's variables may be secrets.
        let has_secrets = !options.env_names.is_empty();
        if has_secrets || argument.len() + 1 + self.boot_args.len() > MAX_INLINE_BOOT_ARGS {
            let write = if has_secrets { write_for_hypervisor } else { write_public };
            let path = instance.dir.join(PROCESS_DRIVE);
            write(&path, &whole_sectors(script, b'\n'))?;
            argument = format!("davit.process={}", device_path(drives.len()));
            drives.push(Drive::read_only("process", &path));
        }
        Ok(self.machine(&guest, &argument, initrd, drives))
    }
}

fn whole_sectors(mut bytes: Vec<u8>, padding: u8) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(SECTOR_BYTES), padding);
    bytes
}

/// Writes a drive that may hold secrets. The group can read it only if it can write the scratch disk beside it, since
/// the guest's secrets are then its to take anyway.
fn write_for_hypervisor(path: &Path, bytes: &[u8]) -> Result<()> {
    const GROUP_WRITES: u32 = 0o020;

    write_private(path, bytes)?;
    let drive = path.metadata().at("inspect", path)?;
    let is_shared = |scratch: Metadata| scratch.mode() & GROUP_WRITES != 0 && scratch.gid() == drive.gid();
    let mode = if path.with_file_name(SCRATCH).metadata().is_ok_and(is_shared) { 0o640 } else { 0o600 };
    if drive.mode() & 0o777 == mode {
        return Ok(());
    }
    std::fs::set_permissions(path, Permissions::from_mode(mode)).at("set the mode of", path)
}

/// Like [`write_private`], with the usual mode.
fn write_public(path: &Path, bytes: &[u8]) -> Result<()> {
    if files::read_optional(path)?.is_some_and(|before| before == bytes) {
        return Ok(());
    }
    let staged = Staged::file_in(davit_store::durable::parent(path))?;
    staged.write_all(bytes)?;
    staged.commit(path)
}

/// Keeps the outcome that is there, and the file that a running guest has open.
fn create_status_drive(path: &Path) -> Result<()> {
    let file = File::options().write(true).create(true).truncate(false).mode(SCRATCH_MODE).open(path);
    file.and_then(|file| file.set_len(SECTOR_BYTES as u64)).at("create", path)?;
    davit_store::managed::hand_over(path).at("create", path)
}

/// Sets `user`, `workdir` and `variables`, and as arguments that many `NAME=value` and then the command.
fn script(guest: &Guest) -> String {
    let env = guest.env.entries();
    let words: Vec<String> = env.iter().chain(&guest.process.command()).map(|word| quoted(word)).collect();
    let user = quoted(guest.process.user.as_deref().unwrap_or_default());
    let workdir = quoted(guest.process.working_dir.as_deref().unwrap_or_default());
    format!("user={user}\nworkdir={workdir}\nvariables={}\nset -- {}\n", env.len(), words.join(" "))
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\0', "").replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_every_word_back_as_it_was() {
        let words = ["A=' '", "it's", "$(exit 9) `exit 9`", "", "a\nb \\ \"c\" *"];
        let program = format!("printf '%s|' {}", words.map(quoted).join(" "));
        let output = std::process::Command::new("sh").args(["-c", &program]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("{}|", words.join("|")));
    }

    #[test]
    fn a_flag_that_chooses_the_init_replaces_either_configured_choice() {
        let initrd = Firecracker { initrd: Some("/initrd".into()), ..Firecracker::default() };
        let builtin = Firecracker { builtin_init: Some(true), ..Firecracker::default() };
        assert!(matches!(initrd.init(&builtin), Ok(Init::Initrd(_))));
        assert!(matches!(builtin.init(&initrd), Ok(Init::BuiltIn { .. })));
        assert!(matches!(Firecracker::default().init(&builtin), Ok(Init::BuiltIn { .. })));
        assert!(Firecracker::default().init(&Firecracker { builtin_init: Some(true), ..initrd }).is_err());
    }
}
