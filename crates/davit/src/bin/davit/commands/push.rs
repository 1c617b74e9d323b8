use std::path::PathBuf;

use davit_base::{Error, Result};
use davit_oci::{Platform, Reference};
use davit_publish::push::{ArtifactTypes, Kind, PackageFormat, Request, RunConfig};
use davit_publish::resolve::Resolved;
use jiff::Timestamp;

use crate::context::Context;
use crate::values::{key_value, media_type, split_media_types};

/// Pack files as a package, an agent type, an image or an artifact, push it, and print its reference with the digest
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit push registry.example/agents/probe:1.2.0 dist --version 1.2.0
  davit push registry.example/app:v1 rootfs --kind image --entrypoint /bin/app
  davit push registry.example/reports:q1 summary.pdf:application/pdf \\
    --kind artifact")]
pub struct Args {
    /// Where to push
    #[arg(value_name = "REF")]
    reference: Reference,
    /// Folders, files or an archive; for an artifact, PATH:MEDIA-TYPE gives one its own type
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// What to make of them [default: package, or artifact with --artifact-type]
    #[arg(long, value_enum)]
    kind: Option<KindArg>,
    /// The platform; several make an index, of one PATH each in the same order, or of the one PATH
    #[arg(long = "platform", value_name = "OS/ARCH[/VARIANT]", value_delimiter = ',')]
    platforms: Vec<Platform>,
    /// An annotation of the manifest; repeatable
    #[arg(long = "annotation", short = 'a', value_name = "KEY=VALUE", value_parser = key_value)]
    annotations: Vec<(String, String)>,
    /// The time to record, in RFC 3339 or as seconds since 1970 [default: $SOURCE_DATE_EPOCH, else none]
    #[arg(long, value_name = "TIME", value_parser = time)]
    created: Option<Timestamp>,

    /// The archive to make of a folder [default: tar.gz]
    #[arg(long, value_enum, help_heading = "Package")]
    format: Option<FormatArg>,
    /// The version to record, also of an agent type
    #[arg(long, help_heading = "Package")]
    version: Option<String>,

    /// One word of the entrypoint, or all of them as a JSON array; repeatable
    #[arg(long, value_name = "WORD", allow_hyphen_values = true, help_heading = "Image")]
    entrypoint: Vec<String>,
    /// One word of the command, or all of them as a JSON array; repeatable
    #[arg(long, visible_alias = "command", value_name = "WORD", allow_hyphen_values = true, help_heading = "Image")]
    cmd: Vec<String>,
    /// An environment variable; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = key_value, help_heading = "Image")]
    env: Vec<(String, String)>,
    /// Who runs the entrypoint
    #[arg(long, value_name = "USER[:GROUP]", help_heading = "Image")]
    user: Option<String>,
    /// The working folder
    #[arg(long, value_name = "DIR", value_parser = absolute, help_heading = "Image")]
    workdir: Option<String>,
    /// A label; repeatable
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = key_value, help_heading = "Image")]
    labels: Vec<(String, String)>,

    /// The type of the artifact
    #[arg(long, value_name = "TYPE", value_parser = media_type, help_heading = "Artifact")]
    artifact_type: Option<String>,
    /// The type of its layers
    #[arg(long, value_name = "TYPE", value_parser = media_type, help_heading = "Artifact")]
    media_type: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum KindArg {
    Package,
    AgentType,
    Image,
    Artifact,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatArg {
    #[value(name = "tar.gz", alias = "tgz")]
    TarGzip,
    Zip,
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    let parsed = match text.parse::<i64>() {
        Ok(seconds) => Timestamp::from_second(seconds),
        Err(_) => text.parse(),
    };
    match parsed {
        Ok(time) if time >= Timestamp::UNIX_EPOCH => Ok(time),
        _ => Err("write seconds since 1970, or a time such as 2026-01-23T08:00:00Z"),
    }
}

fn absolute(text: &str) -> Result<String, &'static str> {
    text.starts_with('/').then(|| text.to_owned()).ok_or("it must start with /")
}

fn words(given: Vec<String>, flag: &str) -> Result<Vec<String>> {
    match &given[..] {
        [array] if array.starts_with('[') && array.len() > 1 => serde_json::from_str(array)
            .map_err(|cause| Error::usage(format!("{flag} is not a JSON array of strings: {cause}"))),
        _ => Ok(given),
    }
}

fn source_date_epoch() -> Result<Option<Timestamp>> {
    let stated = std::env::var("SOURCE_DATE_EPOCH").ok().filter(|stated| !stated.is_empty());
    stated
        .map(|stated| time(&stated).map_err(|hint| Error::usage("SOURCE_DATE_EPOCH is not a time").hint(hint)))
        .transpose()
}

impl Args {
    fn request(mut self) -> Result<Request> {
        let run = RunConfig {
            entrypoint: words(self.entrypoint, "--entrypoint")?,
            cmd: words(self.cmd, "--cmd")?,
            env: self.env.iter().map(|(name, value)| format!("{name}={value}")).collect(),
            user: self.user,
            working_dir: self.workdir,
            labels: self.labels.into_iter().collect(),
        };
        let Self { version, artifact_type, media_type, .. } = self;
        let kind = self.kind.unwrap_or(if artifact_type.is_some() { KindArg::Artifact } else { KindArg::Package });
        if self.format.is_some() && kind != KindArg::Package {
            return Err(Error::usage("--format is for --kind package"));
        }
        if version.is_some() && !matches!(kind, KindArg::Package | KindArg::AgentType) {
            return Err(Error::usage("--version is for --kind package and agent-type"));
        }
        if run != RunConfig::default() && kind != KindArg::Image {
            return Err(Error::usage("--entrypoint, --cmd, --env, --user, --workdir and --label are for --kind image"));
        }
        if (artifact_type.is_some() || media_type.is_some()) && kind != KindArg::Artifact {
            return Err(Error::usage("--artifact-type and --media-type are for --kind artifact"));
        }

        let format = self.format.map(|format| match format {
            FormatArg::TarGzip => PackageFormat::TarGzip,
            FormatArg::Zip => PackageFormat::Zip,
        });
        let kind = match kind {
            KindArg::Package => Kind::Package { format, version },
            KindArg::AgentType => Kind::AgentType { version },
            KindArg::Image => Kind::Image(run),
            KindArg::Artifact => {
                let by_path = split_media_types(&mut self.paths);
                Kind::Artifact(ArtifactTypes { artifact: artifact_type, layers: media_type, by_path })
            }
        };
        let created = if self.created.is_some() { self.created } else { source_date_epoch()? };
        let annotations = self.annotations.into_iter().collect();
        Ok(Request { kind, paths: self.paths, platforms: self.platforms, annotations, created, subject: None })
    }

    pub async fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let reference = self.reference.for_writing();
        let packed = self.request()?.pack(&host.state_dir.scratch(), &host.progress).await?;
        packed.push(&*host.target(&reference.location).await?, &reference).await?;
        let pushed = Resolved::of(&reference, packed.top());
        context.output.beside(&reference.location).result(&pushed, [&pushed.reference])
    }
}
