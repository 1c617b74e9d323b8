use std::path::PathBuf;

use davit_base::{Result, units::Size};
use davit_oci::Reference;
use davit_publish::inspect::{Inspection, ManifestDetails, Part, inspect, read_config, select};

use crate::{context::Context, platform_args::PlatformArgs};

/// Describe an image or an artifact, without fetching its layers or checking its signatures
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit inspect registry.example/app:v1
  davit inspect registry.example/app:v1 --config --platform linux/arm64")]
pub struct Args {
    /// An image or an artifact
    #[arg(value_name = "REF")]
    reference: Reference,
    /// Print the manifest or the index, byte for byte
    #[arg(long)]
    raw: bool,
    /// Print the image's config, byte for byte
    #[arg(long = "config")]
    image_config: bool,
    #[command(flatten)]
    platform: PlatformArgs,
    /// davit's own config file, which other commands take as --config
    // Having the global flag's id, this replaces that flag here and passes its value on.
    #[arg(id = "config", long = "config-file", value_name = "FILE")]
    _config_file: Option<PathBuf>,
    /// skopeo's flag to leave out the repository's tags, which davit never lists here.
    #[arg(long = "no-tags", short = 'n', hide = true)]
    _no_tags: bool,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let platform = self.platform.get()?;
        let source = context.host()?.source(&self.reference.location).await?;
        if !self.raw && !self.image_config {
            let inspection = inspect(&*source, &self.reference, platform.as_ref()).await?;
            return context.output.result(&inspection, describe(&inspection));
        }

        let mut manifest = source.manifest(&self.reference.selector()).await?;
        if self.image_config || platform.is_some() {
            manifest = select(&*source, manifest, platform.as_ref()).await?;
        }
        if self.image_config {
            return context.output.raw(&read_config(&*source, &manifest).await?);
        }
        context.output.raw(manifest.bytes())
    }
}

/// Lines of a name and a value. A name with several values stands only before the first.
#[derive(Default)]
struct Fields(Vec<String>);

impl Fields {
    fn add(&mut self, name: &str, values: impl IntoIterator<Item: ToString>) {
        let mut name = name;
        for value in values.into_iter().map(|value| value.to_string()).filter(|value| !value.is_empty()) {
            self.0.push(format!("{name:12} {value}"));
            name = "";
        }
    }
}

fn describe(inspection: &Inspection) -> Vec<String> {
    let mut fields = Fields::default();
    fields.add("reference", [&inspection.reference]);
    fields.add("media type", [inspection.media_type]);
    fields.add("annotations", inspection.annotations.iter().map(|(key, value)| format!("{key}={value}")));
    let entry = |part: &Part| format!("{}  {}", part.digest, part.platform.as_ref().unwrap_or(&part.media_type));
    fields.add("manifests", inspection.manifests.iter().map(entry));
    if let Some(manifest) = &inspection.manifest {
        fields.add("manifest", Some(&manifest.digest).filter(|digest| **digest != inspection.digest));
        describe_manifest(&mut fields, manifest);
    }
    fields.0
}

fn describe_manifest(fields: &mut Fields, manifest: &ManifestDetails) {
    let execution = &manifest.execution;
    let words = |words: &[String]| (!words.is_empty()).then(|| format!("{words:?}"));
    let layer = |layer: &Part| {
        format!("{}  {}  {}", layer.digest, Size(layer.size), layer.title.as_ref().unwrap_or(&layer.media_type))
    };
    fields.add("kind", [manifest.kind.name()]);
    fields.add("type", &manifest.artifact_type);
    fields.add("attached to", &manifest.subject);
    fields.add("platform", &manifest.platform);
    fields.add("created", &manifest.created);
    fields.add("size", [Size(manifest.size)]);
    fields.add("entrypoint", words(&execution.entrypoint));
    fields.add("command", words(&execution.cmd));
    fields.add("user", [&execution.user]);
    fields.add("workdir", [&execution.working_dir]);
    fields.add("ports", [execution.exposed_ports.join(", ")]);
    fields.add("environment", &execution.env);
    fields.add("labels", execution.labels.iter().map(|(key, value)| format!("{key}={value}")));
    fields.add("layers", manifest.layers.iter().map(layer));
}
