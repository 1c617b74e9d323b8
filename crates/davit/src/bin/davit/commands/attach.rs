use std::path::PathBuf;

use davit_base::Result;
use davit_oci::Reference;
use davit_publish::inspect::select;
use davit_publish::push::{ArtifactTypes, Kind, Request};
use serde_json::json;

use crate::context::Context;
use crate::platform_args::PlatformArgs;
use crate::values::{key_value, media_type, split_media_types};

/// Attach files, such as an SBOM or a report, to an image, and print the attachment's reference
///
/// The attachment is not signed. `davit tree` lists it, `davit pull` fetches it, and `davit copy` takes it along.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit attach registry.example/app:v1 sbom.spdx.json \\
    --artifact-type application/spdx+json")]
pub struct Args {
    /// The image or artifact to attach to
    #[arg(value_name = "REF")]
    reference: Reference,
    /// Files or folders, each as PATH or PATH:MEDIA-TYPE
    #[arg(value_name = "FILE", required = true)]
    paths: Vec<PathBuf>,
    /// What the attachment is
    #[arg(long, value_name = "TYPE", value_parser = media_type)]
    artifact_type: String,
    /// The type of its layers
    #[arg(long, value_name = "TYPE", value_parser = media_type)]
    media_type: Option<String>,
    /// An annotation of the attachment; repeatable
    #[arg(long = "annotation", short = 'a', value_name = "KEY=VALUE", value_parser = key_value)]
    annotations: Vec<(String, String)>,
    #[command(flatten)]
    platform: PlatformArgs,
}

impl Args {
    pub async fn run(mut self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let target = host.target(&self.reference.location).await?;
        let mut subject = target.manifest(&self.reference.selector()).await?;
        if let Some(platform) = self.platform.get()? {
            subject = select(&*target, subject, Some(&platform)).await?;
        }

        let by_path = split_media_types(&mut self.paths);
        let request = Request {
            kind: Kind::Artifact(ArtifactTypes {
                artifact: Some(self.artifact_type),
                layers: self.media_type,
                by_path,
            }),
            paths: self.paths,
            platforms: Vec::new(),
            annotations: self.annotations.into_iter().collect(),
            created: None,
            subject: Some(subject.descriptor()),
        };
        let packed = request.pack(&host.state_dir.scratch(), &host.progress).await?;
        let digest = packed.top().digest();
        let reference = self.reference.at_digest(digest);
        packed.push(&*target, &reference).await?;

        let result = json!({"reference": reference.to_string(), "digest": digest, "subject": subject.digest()});
        context.output.result(&result, [reference])
    }
}
