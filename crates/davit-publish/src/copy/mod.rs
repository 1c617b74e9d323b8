//! `davit copy`: verifies the source, decides the copy's name, and runs the graph copy of `davit_oci::copy`.

mod all_tags;

use davit_base::{Error, Result};
use davit_host::Host;
use davit_oci::copy::{self as graph, Summary};
use davit_oci::{Digest, Location, Platform, Reference, Selector, Source, Target, is_tag};
use davit_trust::{Admitted, NoRule, Signer, Trust, Want};
use serde::Serialize;

pub use self::all_tags::{CopiedTags, FailedTag, TagFilter, copy_all_tags};

#[derive(Clone, Debug)]
pub struct CopyOptions {
    /// Copy only this platform's image out of an index.
    pub platform: Option<Platform>,
    /// Whether signatures, sidecars and other referrers come along.
    pub referrers: bool,
    /// Transfers at a time.
    pub jobs: usize,
    /// Refuse to move a tag that the target already has.
    pub no_clobber: bool,
}

impl Default for CopyOptions {
    fn default() -> Self {
        Self { platform: None, referrers: true, jobs: graph::DEFAULT_JOBS, no_clobber: false }
    }
}

#[derive(Debug, Serialize)]
pub struct Copied {
    /// The copy, with its digest.
    pub reference: String,
    pub digest: Digest,
    /// Who signed the source.
    pub signers: Vec<Signer>,
    #[serde(flatten)]
    pub summary: Summary,
}

/// Copies one image or artifact. If `to` has no tag or digest, the copy keeps the source's tag.
pub async fn copy(
    host: &Host,
    trust: &Trust,
    from: &Reference,
    to: &Reference,
    options: &CopyOptions,
) -> Result<Copied> {
    let source = host.source(&from.location).await?;
    let copier = Copier { host, trust, source: &*source, options };
    // The target is opened after the verification, so that a refusal creates nothing.
    let admitted = copier.admit(from).await?;
    let target = host.target(&to.location).await?;
    let copied = copier.transfer(&admitted, from, &*target, to.for_writing()).await?;
    target.finish().await?;
    Ok(copied)
}

struct Copier<'a> {
    host: &'a Host,
    trust: &'a Trust,
    source: &'a dyn Source,
    options: &'a CopyOptions,
}

impl Copier<'_> {
    async fn admit(&self, from: &Reference) -> Result<Admitted> {
        let want = self.options.platform.clone().map_or(Want::Top, Want::StrictPlatform);
        self.trust.admit(self.source, from, &want, NoRule::Warn).await
    }

    async fn transfer(
        &self,
        admitted: &Admitted,
        from: &Reference,
        target: &dyn Target,
        mut to: Reference,
    ) -> Result<Copied> {
        let manifest = admitted.manifest();
        let digest = manifest.digest();
        if to.digest.as_ref().is_some_and(|wanted| wanted != digest) {
            return Err(Error::verification(format!("cannot copy {digest} to {to}: a copy keeps its digest")));
        }

        let source_name = graph::tag_of(self.source, from, admitted.top()).await?;
        if to.tag.is_none()
            && to.digest.is_none()
            && let Some(name) = &source_name
        {
            to.tag = inherited_name(name, &to.location)?;
        }
        if self.options.no_clobber {
            require_tag_unchanged(target, &to, digest).await?;
        }

        let is_local = !matches!(to.location, Location::Registry { .. });
        let repository = self.source.repository_of(admitted.top().digest(), source_name.as_deref()).await?;
        if let (Some(tag), Some(repository)) = (&to.tag, &repository) {
            target.set_origin(tag, repository);
        }

        let is_whole = digest == admitted.top().digest();
        let options = graph::Options {
            source_tag: source_name.filter(|_| is_whole),
            tag: to.tag.clone(),
            referrers: self.options.referrers,
            jobs: self.options.jobs,
            progress: self.host.progress.clone(),
        };
        let summary = graph::copy(self.source, target, manifest, &options).await?;
        if is_local && to.tag.is_some() && repository.is_some() {
            // The graph copy skips a tag that has this digest already, but the layout may lack this repository's name.
            target.put_manifest(manifest, to.tag.as_deref()).await?;
        }

        let may_be_signed = !is_whole || !admitted.signers().is_empty();
        if options.referrers && summary.referrers == 0 && may_be_signed {
            tracing::warn!("the copy has no signature: any on the index that lists it stay behind");
        }
        let has_full_name = to.tag.as_deref().is_some_and(|tag| repository.is_some() || !is_tag(tag));
        if matches!(to.location, Location::DockerArchive(_)) && !has_full_name {
            tracing::warn!("the image will load without a name; to give it one, write docker-archive:FILE:NAME:TAG");
        }

        let reference = Reference { digest: Some(digest.clone()), ..to }.to_string();
        Ok(Copied { reference, digest: digest.clone(), signers: admitted.signers().to_vec(), summary })
    }
}

/// The name that a copy gets from its source's `name`, which in a layout may be a whole image name.
fn inherited_name(name: &str, target: &Location) -> Result<Option<String>> {
    if name.starts_with('@') {
        return Ok(None);
    }
    match (graph::bare_tag(name), target) {
        (Some(tag), _) => Ok(Some(tag.to_owned())),
        (None, Location::Registry { .. }) if name.contains('/') => Ok(Some(Selector::Default.to_string())),
        (None, Location::Registry { .. }) => {
            Err(Error::usage(format!("`{name}` cannot be a tag in a registry")).hint("give the target a tag"))
        }
        (None, _) => Ok(Some(name.to_owned())),
    }
}

async fn require_tag_unchanged(target: &dyn Target, to: &Reference, digest: &Digest) -> Result<()> {
    let Some(tag) = &to.tag else { return Ok(()) };
    match target.manifest(&Selector::Tag(tag.clone())).await {
        Ok(existing) if existing.digest() != digest => {
            Err(Error::usage(format!("{} already names {}", to.at_tag(tag), existing.digest()))
                .hint("leave out --no-clobber to move the tag"))
        }
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_inherits_a_name_that_its_target_can_hold() {
        let registry = "r.example/app".parse::<Reference>().unwrap().location;
        let layout = Location::Layout("dir".into());
        let inherited = |name, target| inherited_name(name, target).map_err(|error| error.kind());
        assert_eq!(inherited("localhost/app:1", &registry), Ok(Some("1".into())));
        assert_eq!(inherited("localhost/app", &registry), Ok(Some("latest".into())));
        assert_eq!(inherited("1.0+build", &registry), Err(davit_base::ErrorKind::Usage));
        assert_eq!(inherited("1.0+build", &layout), Ok(Some("1.0+build".into())));
        assert_eq!(inherited("@0", &layout), Ok(None));
    }
}
