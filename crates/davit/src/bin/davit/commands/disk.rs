use std::path::PathBuf;

use davit_base::{Result, units::Size};
use davit_node::disk::{self, Request};
use davit_oci::{Platform, Reference};
use serde::Serialize;

use crate::{context::Context, trust_args::TrustArgs};

/// Turn an image into an ext4 root disk, and print the disk's path
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit disk registry.example/app:v1 --key cosign.pub
  davit disk docker-archive:app.tar -o app.ext4 --size 4GiB")]
pub struct Args {
    /// The image
    #[arg(value_name = "REF")]
    reference: Reference,
    /// Write a file of your own, in place of a read-only one in the cache
    #[arg(long, short, alias = "out", value_name = "FILE", value_parser = crate::values::path_not_stdout())]
    output: Option<PathBuf>,
    /// The platform to pick from an index [default: Linux on this host's architecture]
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    /// The disk's size, such as 4GiB [default: 1.2 times what the image needs, and at least 512MiB]
    #[arg(long)]
    size: Option<Size>,
    /// Make a stack of disks for overlayfs, which releases of an image share, and print their paths, lowest first
    #[arg(long, conflicts_with_all = ["output", "size"])]
    stacked: bool,
    /// Also write a dm-verity hash tree for each disk; --json gives its path and root hash
    #[arg(long)]
    verity: bool,
    #[command(flatten)]
    trust: TrustArgs,
}

#[derive(Serialize)]
struct Printed<'a> {
    reference: String,
    #[serde(flatten)]
    disk: &'a disk::Disk,
    index_digest: Option<&'a davit_oci::Digest>,
    signers: &'a [davit_trust::Signer],
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let node = context.services()?.node();
        let request = Request { size: self.size, platform: self.platform, stacked: self.stacked, verity: self.verity };
        let trust = node.host.trust(self.trust.into())?;
        let (disk, admitted) = node.disks().get(&trust, &self.reference, &request, self.output.as_deref()).await?;
        let index_digest = admitted.top().is_index().then(|| admitted.top().digest());
        let reference = self.reference.to_string();
        let printed = Printed { reference, disk: &disk, index_digest, signers: admitted.signers() };
        context.output.result(&printed, disk.drives.iter().map(|drive| drive.path.display()))
    }
}
