use std::path::PathBuf;

use davit_base::{Error, Result, text, units::Size};
use davit_node::Node;
use davit_node::instance::{Firecracker, Id, Instance, Machine, Spec};
use serde_json::json;

use crate::output::{Output, table};
use crate::{context::Context, trust_args::TrustArgs};

/// Prepare a microVM's root and scratch disks, and keep them until it is deleted
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit instance create web-1 --spec workload.json --key cosign.pub
  davit instance delete web-1")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Pin an image's root disk and make a scratch disk, and print their paths
    #[command(after_help = "Examples:
  davit instance create web-1 --spec workload.json --key cosign.pub")]
    Create {
        /// The instance's name
        id: Id,
        /// The workload spec, in JSON or YAML; - for stdin
        #[arg(long, value_name = "FILE")]
        spec: PathBuf,
        #[command(flatten)]
        firecracker: FirecrackerArgs,
        #[command(flatten)]
        trust: Box<TrustArgs>,
    },
    /// List the instances
    #[command(after_help = "Examples:
  davit instance list --json")]
    List,
    /// Describe an instance
    #[command(after_help = "Examples:
  davit instance show web-1 --firecracker-config vm.json --kernel vmlinux")]
    Show {
        /// The instance's name
        id: Id,
        #[command(flatten)]
        firecracker: FirecrackerArgs,
    },
    /// Cancel an instance's pull, remove its scratch disk and drop its pin
    #[command(after_help = "Examples:
  davit instance delete web-1")]
    Delete {
        /// The instance's name
        id: Id,
    },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Firecracker")]
struct FirecrackerArgs {
    /// Write a config for `firecracker --config-file`; - for stdout
    #[arg(long, value_name = "FILE")]
    firecracker_config: Option<PathBuf>,
    /// The guest's kernel
    #[arg(long, value_name = "FILE", requires = "firecracker_config")]
    kernel: Option<PathBuf>,
    /// The initramfs that mounts the disks and starts the entrypoint
    #[arg(long, value_name = "FILE", requires = "firecracker_config")]
    initrd: Option<PathBuf>,
    /// The kernel's command line [default: console=ttyS0 reboot=k panic=1]
    #[arg(long, value_name = "TEXT", requires = "firecracker_config")]
    boot_args: Option<String>,
    /// The guest's processors [default: 1]
    #[arg(long, value_name = "N", requires = "firecracker_config")]
    vcpus: Option<u8>,
    /// The guest's memory [default: 512MiB]
    #[arg(long, value_name = "SIZE", requires = "firecracker_config")]
    memory: Option<Size>,
}

impl FirecrackerArgs {
    fn check(self, node: &Node) -> Result<Option<(PathBuf, Machine)>> {
        let Self { firecracker_config: Some(file), kernel, initrd, boot_args, vcpus, memory } = self else {
            return Ok(None);
        };
        if file.is_dir() {
            return Err(Error::usage(format!("{} is a folder", file.display())).hint("give the name of a file"));
        }
        Ok(Some((file, Firecracker { kernel, initrd, boot_args, vcpus, memory }.over(&node.config.firecracker)?)))
    }
}

/// Writes the Firecracker config if one is wanted, and then prints the result.
fn finish(
    output: Output,
    wanted: Option<(PathBuf, Machine)>,
    instance: &Instance,
    report: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Some((file, machine)) = wanted else { return report() };
    output.file_then(&file, format!("{:#}\n", machine.config(instance)?).as_bytes(), report)
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let node = context.services()?.node();
        let output = context.output;
        match self.action {
            Action::Create { id, spec, firecracker, trust } => {
                let file = if spec.as_os_str() == "-" { "/dev/stdin".into() } else { spec };
                let spec = Spec::parse(&text::read_bytes(&file)?, file.display())?;
                let config = firecracker.check(&node)?;
                let created = node.instances().create(&id, spec, &node.host.trust((*trust).into())?).await?;
                let paths = [&created.instance.rootdisk_path, &created.instance.scratch_path];
                finish(output, config, &created.instance, || output.result(&created, paths.map(|path| path.display())))
            }
            Action::List => {
                let instances = node.instances().list().await?;
                let rows = instances.iter().map(|Instance { record, .. }| {
                    let image = &record.image;
                    let scratch = record.ephemeral_disk_bytes.to_string();
                    let location = image.reference.location.to_string();
                    let digest = format!("{:.19}", image.resolved_digest);
                    [record.id.to_string(), location, digest, scratch, format!("{:.0}", record.created_at)]
                });
                output.result(
                    &json!({"instances": instances}),
                    table(["ID", "IMAGE", "DIGEST", "SCRATCH", "CREATED"], rows),
                )
            }
            Action::Show { id, firecracker } => {
                let instance = node.instances().show(&id).await?;
                finish(output, firecracker.check(&node)?, &instance, || output.result(&instance, describe(&instance)))
            }
            Action::Delete { id } => {
                let deleted = node.instances().delete(&id).await?;
                if !deleted.deleted && !deleted.interrupted {
                    tracing::warn!("there is no instance {id}");
                }
                output.json_only(&deleted)
            }
        }
    }
}

fn describe(instance: &Instance) -> Vec<String> {
    let record = &instance.record;
    let image = &instance.record.image;
    let command: Vec<&String> = record.process.entrypoint.iter().chain(&record.process.cmd).collect();
    let facts = [
        ("id", Some(record.id.to_string())),
        ("image", Some(image.reference.to_string())),
        ("digest", Some(image.resolved_digest.to_string())),
        ("index", image.index_digest.as_ref().map(ToString::to_string)),
        ("platform", Some(format!("{}/{}", image.os, image.arch))),
        ("command", Some(format!("{command:?}"))),
        ("root disk", Some(instance.rootdisk_path.display().to_string())),
        ("scratch", Some(format!("{} ({})", instance.scratch_path.display(), record.ephemeral_disk_bytes))),
        ("created", Some(format!("{:.0}", record.created_at))),
    ];
    facts.into_iter().filter_map(|(name, value)| Some(format!("{name:10} {}", value?))).collect()
}
