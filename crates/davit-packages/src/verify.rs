//! The trust check of one package. Its result names the version, and is all that staging works from.

use std::sync::Arc;

use davit_base::{IoContext, Result};
use davit_oci::{Location, Platform, Source, media::annotation::VERSION};
use davit_trust::{NoRule, Trust, TrustOptions, Want};
use serde_json::json;

use super::agent_type::Wanted;
use super::artifact::Artifact;
use super::record::Origin;
use super::{Id, Packages, layout, template};

/// A package that passed the trust check.
pub struct Verified {
    pub wanted: Wanted,
    pub source: Arc<dyn Source>,
    pub origin: Origin,
}

impl Verified {
    /// All that decides what its folder holds.
    fn identity(&self) -> serde_json::Value {
        let Origin { reference, digest, executables, .. } = &self.origin;
        let hook = self.wanted.hook.as_ref().map(|hook| &hook.command);
        json!([reference, digest, executables.declared, executables.implied, hook.map(Self::command_identity)])
    }

    /// As a list, because the order of a JSON object's keys depends on how the program was built.
    fn command_identity(command: &template::Command<template::Template>) -> serde_json::Value {
        json!([command.path, command.args, Vec::from_iter(&command.env), command.workdir])
    }

    /// The name of its folder. `all` are the packages that are installed together with it, itself included.
    pub fn name(&self, all: &[Self]) -> Result<Id> {
        let mut named = self.wanted.hook.iter().flat_map(|hook| hook.command.packages());
        // A post-install command that uses another package must run again when that one changes.
        let others = if named.any(|package| *package != self.wanted.package) { all } else { &[] };
        let identities: Vec<_> = [self].into_iter().chain(others).map(Self::identity).collect();
        layout::version_name(&self.wanted.reference, &identities.into())
    }
}

impl Packages {
    /// Every layer of trust options must be met, so an agent type's key can only add to what the operator requires.
    fn trust_for(&self, wanted: &Wanted, flags: &TrustOptions) -> Result<Trust> {
        let keys = wanted.key_url.iter().cloned().collect();
        let publisher = TrustOptions { keys, origin: Some("the agent type"), ..TrustOptions::default() };
        let options = flags.clone().over(&self.host.trust_options).over(&publisher);
        Trust::new(options, self.host.client.clone(), &self.host.state_dir)
    }

    pub(super) async fn verify(
        &self,
        mut wanted: Wanted,
        platform: &Platform,
        trust: &TrustOptions,
    ) -> Result<Verified> {
        let source = self.host.cached_source(&wanted.reference.location);
        let want = Want::Platform(platform.clone());
        let admitted =
            self.trust_for(&wanted, trust)?.admit(&*source, &wanted.reference, &want, NoRule::Refuse).await?;
        let (top, manifest) = (admitted.top(), admitted.manifest());
        let layer = Artifact::Package.layer(manifest).map_err(|error| error.context(&wanted.reference))?;
        let stated = layer.annotation(VERSION).or(manifest.annotation(VERSION)).or(top.annotation(VERSION));
        // A repair may run in another working folder.
        if let Location::Layout(path) | Location::OciArchive(path) | Location::DockerArchive(path) =
            &mut wanted.reference.location
        {
            *path = std::path::absolute(&*path).at("find", path)?;
        }
        let origin = Origin {
            reference: wanted.reference.to_string(),
            version: stated.map(str::to_owned).or(wanted.reference.tag.clone()),
            digest: manifest.digest().clone(),
            index_digest: top.is_index().then(|| top.digest().clone()),
            layer: layer.clone(),
            signed: !admitted.signers().is_empty(),
            executables: wanted.executables.clone(),
            post_install: wanted.hook.is_some(),
        };
        Ok(Verified { wanted, source, origin })
    }
}
