//! Instances in the library's API.

use std::fmt;
use std::path::PathBuf;
use std::time::SystemTime;

use davit_base::units::Size;
use davit_node::instance::{self as inner, Spec};

use crate::time::system_time;
use crate::{Client, Result, Signer};

/// Which instance to create. A mistake in it is an error of [`Client::create_instance`].
#[derive(Clone, Debug)]
#[must_use]
pub struct InstanceRequest {
    id: String,
    source: InstanceSource,
    scratch_bytes: Option<u64>,
    stacked: bool,
}

#[derive(Clone)]
enum InstanceSource {
    Reference(String),
    Spec(Vec<u8>),
}

/// Leaves a spec out, because it can hold a login and secret variables.
impl fmt::Debug for InstanceSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reference(reference) => reference.fmt(f),
            Self::Spec(_) => f.write_str("Spec"),
        }
    }
}

impl InstanceRequest {
    /// An instance of the image that `reference` names now, for this host's platform. `id` is a plain name of your choice.
    pub fn new(id: impl Into<String>, reference: impl Into<String>) -> Self {
        Self { id: id.into(), source: InstanceSource::Reference(reference.into()), scratch_bytes: None, stacked: false }
    }

    /// An instance from a workload spec in JSON or YAML, as `davit instance create --spec` takes it.
    pub fn from_spec(id: impl Into<String>, spec: impl Into<Vec<u8>>) -> Self {
        Self { id: id.into(), source: InstanceSource::Spec(spec.into()), scratch_bytes: None, stacked: false }
    }

    /// The size of the scratch disk. By default the spec's, or else 4 GiB.
    pub fn scratch_bytes(self, bytes: u64) -> Self {
        Self { scratch_bytes: Some(bytes), ..self }
    }

    /// Uses a stack of root disks, which releases of an image share, as `--stacked` does. The guest must lay them
    /// over each other.
    pub fn stacked(self) -> Self {
        Self { stacked: true, ..self }
    }
}

/// A microVM's disks. Its root disks are pinned, so nothing evicts them until the instance is deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Instance {
    /// Its name.
    pub id: String,
    /// What it was created from.
    pub reference: String,
    /// The digest of the image's manifest.
    pub digest: String,
    /// The read-only root disks, lowest first. There is one, unless a stack was asked for.
    pub root_disks: Vec<PathBuf>,
    /// The writable disk that only this instance uses.
    pub scratch_disk: PathBuf,
    /// The image's entrypoint and its arguments, before any change by the spec.
    pub command: Vec<String>,
    /// The image's variables, each as `NAME=VALUE`.
    pub env: Vec<String>,
    /// The image's user. Empty if it names none.
    pub user: String,
    /// The image's working folder. Empty if it names none.
    pub working_dir: String,
    /// When it was first created.
    pub created_at: SystemTime,
}

impl Instance {
    fn of(instance: inner::Instance) -> Self {
        let root_disks = instance.root_disk_paths();
        let record = instance.record;
        Self {
            id: record.id.to_string(),
            reference: record.image.reference.to_string(),
            digest: record.image.resolved_digest.to_string(),
            root_disks,
            scratch_disk: instance.scratch_path,
            command: [record.process.entrypoint, record.process.cmd].concat(),
            env: record.process.env,
            user: record.process.user,
            working_dir: record.process.working_dir,
            created_at: system_time(record.created_at),
        }
    }
}

/// The result of [`Client::create_instance`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CreatedInstance {
    /// The instance, ready to boot.
    pub instance: Instance,
    /// False if it existed already.
    pub is_new: bool,
    /// Who signed its image. Empty if no trust rule applied.
    pub signers: Vec<Signer>,
}

impl Client {
    /// Verifies an image, pins its root disk and makes a scratch disk, as `davit instance create` does. Repeating it
    /// verifies again and keeps the scratch disk. If the id exists with another image, the error's reason is
    /// `instance_exists`. With no trust rule it behaves as [`Client::pull`] does.
    pub async fn create_instance(&self, request: InstanceRequest) -> Result<CreatedInstance> {
        self.run_with_trust(move |services, trust| async move {
            let id = request.id.parse()?;
            let instances = services.node().instances();
            let mut spec = match request.source {
                InstanceSource::Reference(reference) => instances.resolve(&reference.parse()?, &trust).await?,
                InstanceSource::Spec(spec) => Spec::parse(&spec, "the spec")?,
            };
            spec.options.stacked |= request.stacked;
            let created =
                instances.create(&id, spec.with_scratch_size(request.scratch_bytes.map(Size))?, &trust).await?;
            let signers = Signer::list(&created.signers);
            Ok(CreatedInstance { instance: Instance::of(created.instance), is_new: created.created, signers })
        })
        .await
    }

    /// One instance. It fails with [`ErrorKind::NotFound`](crate::ErrorKind::NotFound) if there is none of that id.
    pub async fn instance(&self, id: &str) -> Result<Instance> {
        let id = id.to_owned();
        self.run(|services| async move { services.node().instances().show(&id.parse()?).await }).await.map(Instance::of)
    }

    /// Every instance of the state folder, whoever created it.
    pub async fn instances(&self) -> Result<Vec<Instance>> {
        let all = self.run(|services| async move { services.node().instances().list().await }).await?;
        Ok(all.into_iter().map(Instance::of).collect())
    }

    /// Removes an instance's scratch disk and drops its pin. Returns whether it existed. Stop its microVM first.
    pub async fn delete_instance(&self, id: &str) -> Result<bool> {
        let id = id.to_owned();
        let deleted =
            self.run(|services| async move { services.node().instances().delete(&id.parse()?).await }).await?;
        Ok(deleted.deleted)
    }
}
