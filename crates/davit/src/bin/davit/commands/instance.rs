use std::path::PathBuf;

use davit_base::{Error, Result, text, units::Size};
use davit_node::Node;
use davit_node::instance::{Firecracker, FirecrackerSettings, Id, Instance, Spec};
use davit_oci::Reference;
use davit_trust::Trust;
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
  davit instance create web-1 --spec workload.json --key cosign.pub
  davit instance create web-2 registry.example/app:v1 \\
    --firecracker-config vm.json --kernel vmlinux --builtin-init")]
    Create {
        /// The instance's name
        id: Id,
        #[command(flatten)]
        source: Box<SourceArgs>,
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

/// What an instance is created from.
#[derive(clap::Args)]
struct SourceArgs {
    /// The image, in place of a spec
    #[arg(value_name = "REF", required_unless_present = "spec")]
    reference: Option<Reference>,
    /// The workload spec, in JSON or YAML; - for stdin
    #[arg(long, value_name = "FILE", conflicts_with_all = ["reference", "scratch_size", "stacked", "verity"])]
    spec: Option<PathBuf>,
    /// With REF, the size of the scratch disk [default: 4GiB]
    #[arg(long, value_name = "SIZE")]
    scratch_size: Option<Size>,
    /// With REF, use a stack of disks that releases of the image share
    #[arg(long)]
    stacked: bool,
    /// With REF, have the guest check every block against a dm-verity hash tree
    #[arg(long)]
    verity: bool,
}

impl SourceArgs {
    async fn into_spec(self, node: &Node, trust: &Trust) -> Result<Spec> {
        if let Some(reference) = &self.reference {
            let mut spec = node.instances().resolve(reference, trust).await?;
            spec.options.stacked = self.stacked;
            spec.options.verity = self.verity;
            return spec.with_scratch_size(self.scratch_size);
        }
        let file = self.spec.filter(|path| path != "-").unwrap_or_else(|| "/dev/stdin".into());
        Spec::parse(&text::read_bytes(&file)?, file.display())
    }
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
    /// Use davit's own init in place of an initrd
    #[arg(long, requires = "firecracker_config", conflicts_with = "initrd")]
    builtin_init: bool,
    /// The kernel's modules, for davit's init [default: beside the kernel, or in /lib/modules]
    #[arg(long, value_name = "DIR", requires = "firecracker_config")]
    modules: Option<PathBuf>,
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

/// A Firecracker config that the user asked for.
struct ConfigRequest {
    file: PathBuf,
    settings: FirecrackerSettings,
}

impl FirecrackerArgs {
    fn check(self, node: &Node) -> Result<Option<ConfigRequest>> {
        let Self { firecracker_config, kernel, initrd, builtin_init, modules, boot_args, vcpus, memory } = self;
        let Some(file) = firecracker_config else { return Ok(None) };
        if file.is_dir() {
            return Err(Error::usage(format!("{} is a folder", file.display())).hint("give the name of a file"));
        }
        let builtin_init = builtin_init.then_some(true);
        let flags = Firecracker { kernel, initrd, builtin_init, modules, boot_args, vcpus, memory };
        Ok(Some(ConfigRequest { file, settings: flags.over(&node.config.firecracker)? }))
    }
}

/// Writes the Firecracker config if one is wanted, and then prints the result.
fn finish(
    node: &Node,
    output: Output,
    wanted: Option<ConfigRequest>,
    instance: &Instance,
    report: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Some(ConfigRequest { file, settings }) = wanted else { return report() };
    let config = settings.config(&node.host.state_dir, instance)?;
    output.file_then(&file, format!("{config:#}\n").as_bytes(), report)
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let node = context.services()?.node();
        let output = context.output;
        match self.action {
            Action::Create { id, source, firecracker, trust } => {
                let config = firecracker.check(&node)?;
                let trust = node.host.trust((*trust).into())?;
                let spec = source.into_spec(&node, &trust).await?;
                if let Some(config) = &config {
                    config.settings.check(&spec)?;
                }
                let created = node.instances().create(&id, spec, &trust).await?;

                let mut paths = created.instance.root_disk_paths();
                paths.push(created.instance.scratch_path.clone());
                let report = || output.result(&created, paths.iter().map(|path| path.display()));
                finish(&node, output, config, &created.instance, report)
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
                finish(&node, output, firecracker.check(&node)?, &instance, || {
                    output.result(&instance, describe(&instance))
                })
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
    let options = &record.options;
    let command = instance.process().command();
    let root_disks: Vec<String> = instance.root_disk_paths().iter().map(|path| path.display().to_string()).collect();
    let facts = [
        ("id", Some(record.id.to_string())),
        ("image", Some(image.reference.to_string())),
        ("digest", Some(image.resolved_digest.to_string())),
        ("index", image.index_digest.as_ref().map(ToString::to_string)),
        ("platform", Some(format!("{}/{}", image.os, image.arch))),
        ("command", Some(format!("{command:?}"))),
        ("variables", (!options.env_names.is_empty()).then(|| options.env_names.join(" "))),
        ("host name", options.hostname.as_ref().map(ToString::to_string)),
        ("tap", options.network.as_ref().map(|network| network.tap.to_string())),
        ("root disk", Some(root_disks.join(" "))),
        ("verity", options.verity.then(|| "on".to_owned())),
        ("scratch", Some(format!("{} ({})", instance.scratch_path.display(), record.ephemeral_disk_bytes))),
        ("created", Some(format!("{:.0}", record.created_at))),
        ("exited", instance.exit.as_ref().map(|exit| exit.status.to_string())),
    ];
    facts.into_iter().filter_map(|(name, value)| Some(format!("{name:10} {}", value?))).collect()
}
