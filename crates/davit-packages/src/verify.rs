//! The trust check of one package. Its result names the version, and is all that staging works from.

use std::collections::BTreeMap;
use std::sync::Arc;

use davit_base::{Id, IoContext, Result};
use davit_host::Host;
use davit_oci::{Location, Platform, Source, media::annotation::VERSION};
use davit_trust::{Admitted, EmptyKeyList, NoRule, Trust, TrustOptions, Want};
use serde_json::{Value, json};

use crate::agent_type::PackageSpec;
use crate::artifact::Artifact;
use crate::record::Origin;
use crate::version_name;

/// A package that passed the trust check.
pub struct Verified {
    pub spec: PackageSpec,
    pub source: Arc<dyn Source>,
    pub origin: Origin,
    pub signers: Vec<davit_trust::Signer>,
}

impl Verified {
    /// All that decides what the package's folder holds. Only lists are used, because the order of a JSON object's keys
    /// depends on how the program was built.
    fn identity(&self, reference: &str) -> Value {
        let Origin { digest, executables, .. } = &self.origin;
        let hook = self.spec.hook.as_ref().map(|hook| {
            let command = &hook.command;
            json!([command.path, command.args, Vec::from_iter(&command.env), command.workdir])
        });
        json!([reference, digest, executables.declared, executables.implied, hook])
    }

    fn hook_uses_other_packages(&self) -> bool {
        let Some(hook) = &self.spec.hook else { return false };
        hook.command.packages().any(|package| *package != self.spec.package)
    }

    /// The name of the version's folder. `all` are the packages that are installed together, this one included.
    pub fn version_name(&self, all: &[Self]) -> Result<Id> {
        version_name::new(&self.spec.reference, &self.full_identity(all, &BTreeMap::new()))
    }

    /// Whether `version` names just what this package would be, had it and the others come from `references`.
    pub fn is_same_release(&self, version: &Id, all: &[Self], references: &BTreeMap<Id, String>) -> bool {
        version_name::has_identity(version, &self.full_identity(all, references))
    }

    /// `references` takes the place of the packages' own references.
    fn full_identity(&self, all: &[Self], references: &BTreeMap<Id, String>) -> Value {
        let identity = |one: &Self| one.identity(references.get(&one.spec.package).unwrap_or(&one.origin.reference));
        let mut identities = vec![identity(self)];
        // A post-install command that uses another package must run again when that one changes.
        if self.hook_uses_other_packages() {
            identities.extend(all.iter().map(identity));
        }
        identities.into()
    }
}

/// Every layer of trust options must be met, so an agent type's key can only add to what the operator requires.
async fn admit(
    host: &Host,
    source: &dyn Source,
    agent: &Id,
    spec: &PackageSpec,
    platform: &Platform,
    flags: &TrustOptions,
) -> Result<Admitted> {
    let operator = flags.clone().over(&host.trust_options);
    let trust_with =
        |last: TrustOptions| Trust::new(operator.clone().over(&last), host.client.clone(), &host.state_dir);
    let want = Want::Platform(platform.clone());

    let keys = spec.key_url.iter().cloned().collect();
    let trust = trust_with(TrustOptions { keys, origin: Some("the agent type"), ..TrustOptions::default() })?;
    let refusal = match trust.admit(source, &spec.reference, &want, NoRule::Refuse).await {
        Ok(admitted) => return Ok(admitted),
        Err(refusal) => refusal,
    };

    let name = format!("{agent}/{}", spec.package);
    let lists_no_key = |url: &String| refusal.find::<EmptyKeyList>().is_some_and(|empty| empty.is_at(url));
    let is_allowed = operator.layers().any(|layer| layer.allow_no_keys.contains(&name));
    if !is_allowed || !spec.key_url.as_ref().is_some_and(lists_no_key) {
        return Err(refusal);
    }

    tracing::warn!(
        "THE PUBLISHER'S SIGNATURE ON {name} IS NOT CHECKED: its key URL lists no key, and allow_no_keys is set"
    );
    // Unsigned content cannot meet a condition on signatures, so the operator's conditions then need another signer.
    let has_conditions = operator
        .layers()
        .any(|layer| layer.max_age.is_some() || !layer.annotations.is_empty() || layer.require_log == Some(true));
    let trust = trust_with(TrustOptions { allow_unsigned: !has_conditions, ..TrustOptions::default() })?;
    trust.admit(source, &spec.reference, &want, NoRule::Refuse).await
}

pub async fn verify(
    host: &Host,
    agent: &Id,
    mut spec: PackageSpec,
    platform: &Platform,
    flags: &TrustOptions,
) -> Result<Verified> {
    let source = host.cached_source(&spec.reference.location);
    let admitted = admit(host, &*source, agent, &spec, platform, flags).await?;
    admitted.check_package_platform(&*source, platform).await?;

    let top = admitted.top();
    let manifest = admitted.manifest();
    let layer = Artifact::Package.layer(manifest).map_err(|error| error.context(&spec.reference))?;
    let annotated_version = layer.annotation(VERSION).or(admitted.annotation(VERSION));

    // A repair may run in another working folder.
    if let Location::Layout(path) | Location::OciArchive(path) | Location::DockerArchive(path) =
        &mut spec.reference.location
    {
        *path = std::path::absolute(&*path).at("find", path)?;
    }
    let origin = Origin {
        reference: spec.reference.to_string(),
        version: annotated_version.map(str::to_owned).or(spec.reference.tag.clone()),
        digest: manifest.digest().clone(),
        index_digest: top.is_index().then(|| top.digest().clone()),
        layer: layer.clone(),
        signed: !admitted.signers().is_empty(),
        executables: spec.executables.clone(),
        post_install: spec.hook.is_some(),
    };
    Ok(Verified { spec, source, origin, signers: admitted.signers().to_vec() })
}
