//! An instance as a file for `firecracker --config-file`, whose parts are `BootSource`, `Drive` and
//! `MachineConfiguration` in Firecracker's API description.
//!
//! Nothing of davit's goes into the root disk, so the guest's init learns what to start from the kernel's command line:
//! `davit.process=` has shell assignments in base64, or names a third drive that holds them if they are too long.

use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use davit_base::units::Size;
use davit_base::{Error, IoContext, Result};
use davit_store::durable::Staged;
use davit_store::files;
use serde::Deserialize;
use serde_json::{Value, json};

use super::description::Instance;
use crate::disk::Process;

/// A serial console, and a guest that ends the VM when it reboots or panics.
const BOOT_ARGS: &str = "console=ttyS0 reboot=k panic=1";

/// Firecracker takes 2048 bytes, and adds `root=` and a word for each device itself.
const MAX_INLINE_BOOT_ARGS: usize = 1536;

const MAX_VCPUS: u8 = 32;
const DEFAULT_MEMORY: Size = Size(512 << 20);

/// A drive's bytes beyond its last whole sector are not seen.
const SECTOR: usize = 512;

/// The flags, and the `[firecracker]` table of `davit.toml`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Firecracker {
    pub kernel: Option<PathBuf>,
    pub initrd: Option<PathBuf>,
    pub boot_args: Option<String>,
    pub vcpus: Option<u8>,
    pub memory: Option<Size>,
}

impl Firecracker {
    pub fn anchor(&mut self, base: &Path) {
        self.kernel = self.kernel.take().map(|path| base.join(path));
        self.initrd = self.initrd.take().map(|path| base.join(path));
    }

    /// Puts these settings on top of the configured ones, and checks the result.
    pub fn over(self, configured: &Self) -> Result<Machine> {
        let configured = configured.clone();
        let absolute = |path: PathBuf| std::path::absolute(&path).at("use", &path);
        let kernel = self.kernel.or(configured.kernel).ok_or_else(|| {
            Error::usage("a Firecracker config needs a kernel")
                .hint("pass --kernel FILE, or set `kernel` under [firecracker] in davit.toml")
        })?;
        let machine = Machine {
            kernel: absolute(kernel)?,
            initrd: self.initrd.or(configured.initrd).map(absolute).transpose()?,
            boot_args: self.boot_args.or(configured.boot_args).unwrap_or_else(|| BOOT_ARGS.to_owned()),
            vcpus: self.vcpus.or(configured.vcpus).unwrap_or(1),
            memory: self.memory.or(configured.memory).unwrap_or(DEFAULT_MEMORY),
        };
        if !(1..=MAX_VCPUS).contains(&machine.vcpus) {
            return Err(Error::usage(format!("Firecracker takes 1 to {MAX_VCPUS} vCPUs, not {}", machine.vcpus)));
        }
        if machine.memory.0 == 0 || !machine.memory.0.is_multiple_of(1 << 20) {
            let error = Error::usage(format!("Firecracker takes memory in whole MiB, not {} bytes", machine.memory.0));
            return Err(error.hint("write a size such as 512MiB"));
        }
        if machine.initrd.is_none() {
            tracing::warn!("with no initrd, nothing mounts the scratch disk or starts the image's entrypoint");
        }
        // Only a warning: a jailed Firecracker has other paths than davit.
        for path in machine.initrd.iter().chain([&machine.kernel]).filter(|path| !path.exists()) {
            tracing::warn!("{} does not exist", path.display());
        }
        Ok(machine)
    }
}

pub struct Machine {
    kernel: PathBuf,
    initrd: Option<PathBuf>,
    boot_args: String,
    vcpus: u8,
    memory: Size,
}

impl Machine {
    /// Blocks if it has to write the third drive, which goes into the instance's folder.
    pub fn config(&self, instance: &Instance) -> Result<Value> {
        let drive = |id: &str, path: &Path, is_read_only: bool| {
            let (path, is_root_device) = (path.to_string_lossy(), id == "rootfs");
            json!({"drive_id": id, "path_on_host": path, "is_root_device": is_root_device, "is_read_only": is_read_only})
        };
        let mut drives =
            vec![drive("rootfs", &instance.rootdisk_path, true), drive("scratch", &instance.scratch_path, false)];
        let process = &instance.record.process;
        if process.entrypoint.is_empty() && process.cmd.is_empty() {
            tracing::warn!("the image has no entrypoint and no command, so the guest has nothing to start");
        }
        let mut script = script(process).into_bytes();
        // davit's argument comes first, since whatever follows a `--` is not the kernel's.
        let mut boot_args = format!("davit.process={} {}", BASE64_STANDARD.encode(&script), self.boot_args);
        if boot_args.len() > MAX_INLINE_BOOT_ARGS {
            let path = instance.dir.join("process");
            script.resize(script.len().next_multiple_of(SECTOR), b'\n');
            if files::read_optional(&path)?.as_ref() != Some(&script) {
                // This creates no folder, so it cannot bring back a part of an instance that was deleted just now.
                let staged = Staged::file_in(&instance.dir)?;
                staged.write_all(&script)?;
                staged.commit(&path)?;
            }
            drives.push(drive("process", &path, true));
            boot_args = format!("davit.process=/dev/vdc {}", self.boot_args);
        }
        let mut source = json!({"kernel_image_path": self.kernel.to_string_lossy(), "boot_args": boot_args});
        if let Some(initrd) = &self.initrd {
            source["initrd_path"] = initrd.to_string_lossy().into();
        }
        Ok(json!({
            "boot-source": source,
            "drives": drives,
            "machine-config": {"vcpu_count": self.vcpus, "mem_size_mib": self.memory.0 >> 20},
        }))
    }
}

/// Sets `user`, `workdir` and `variables`, and as arguments that many `NAME=value` and then the command.
fn script(process: &Process) -> String {
    let quoted = |text: &String| format!("'{}'", text.replace('\0', "").replace('\'', r"'\''"));
    let env: Vec<&String> = process.env.iter().filter(|variable| variable.contains('=')).collect();
    let words: Vec<String> = env.iter().copied().chain(&process.entrypoint).chain(&process.cmd).map(quoted).collect();
    let (user, workdir) = (quoted(&process.user), quoted(&process.working_dir));
    format!("user={user}\nworkdir={workdir}\nvariables={}\nset -- {}\n", env.len(), words.join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_every_word_back_as_it_was() {
        let words = ["it's", "$(exit 9) `exit 9`", "", "a\nb \\ \"c\" *"].map(String::from);
        let process = Process { env: vec!["A=' '".into()], cmd: words.to_vec(), ..Process::default() };
        let program = script(&process) + r#"printf '%s|' "$variables" "$@""#;
        let output = std::process::Command::new("sh").args(["-c", &program]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("1|A=' '|{}|", words.join("|")));
    }
}
