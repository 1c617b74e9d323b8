//! Finds every manifest that a copy covers: the content under the top one, and what is attached to any of them.
//!
//! | Attachment | Found by |
//! |---|---|
//! | A referrer | its `subject` |
//! | A Notary v2 signature | an index with a `config` that lists the manifest |
//! | Cosign's simple signatures, attestations and SBOM | the tags `sha256-<hex>.sig`, `.att` and `.sbom` |
//! | A lock or policy sidecar | the tags `<tag>-lock` and `<tag>-policy`, or `sha256-<hex>` in place of `<tag>` |

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use davit_base::{Error, ErrorKind, Result, units::Size};
use tokio::sync::OnceCell;

use super::options::Options;
use super::parallel::in_parallel;
use crate::media::annotation::SIDECAR_SUBJECT;
use crate::{Descriptor, Digest, Manifest, Selector, Source, is_tag, media};

/// A signed and attested image of twenty platforms has some hundreds of manifests. All are held in memory.
const MAX_MANIFESTS: usize = 10_000;
const MAX_MANIFEST_BYTES: u64 = 256 << 20;

struct CosignTag {
    suffix: &'static str,
    /// The tag holds a set, to which a copy must add. Cosign reads one SBOM only.
    merge: bool,
}

const COSIGN_TAGS: [CosignTag; 3] = [
    CosignTag { suffix: ".sig", merge: true },
    CosignTag { suffix: ".att", merge: true },
    CosignTag { suffix: ".sbom", merge: false },
];

struct SidecarKind {
    suffix: &'static str,
    layer_type: &'static str,
}

const SIDECARS: [SidecarKind; 2] = [
    SidecarKind { suffix: "-lock", layer_type: media::LOCK },
    SidecarKind { suffix: "-policy", layer_type: media::POLICY_BUNDLE },
];

#[derive(Default)]
pub(super) struct Plan {
    /// In the order found.
    pub manifests: Vec<Manifest>,
    /// How many of them are attachments.
    pub referrers: usize,
    /// Attachments by the tag that they get at the target.
    pub tags: BTreeMap<String, TaggedManifest>,
}

pub(super) struct TaggedManifest {
    pub manifest: Manifest,
    /// Its layers are added to those that the tag has at the target.
    pub merge: bool,
}

/// Why a manifest is in the plan. A later role brings more along than an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Role {
    /// Only because a Notary v2 signature lists it too, or with referrers turned off: its content alone.
    ContentOnly,
    /// With its own signatures and referrers.
    Attachment,
    /// The top manifest and what it lists: with sidecars as well.
    Image,
}

/// One request to the source.
enum Step {
    Child(Descriptor, Role),
    ListReferrers(Digest),
    ListConfigReferrers(Digest),
    /// What the source lists as referring to a digest.
    Referrer(Descriptor, Digest),
    Cosign {
        tag: String,
        merge: bool,
    },
    Sidecar {
        from: String,
        to: String,
        layer_type: &'static str,
        image: Digest,
    },
}

enum Found {
    Nothing,
    Steps(Vec<Step>),
    Manifest(Manifest, Role),
    Tagged(String, TaggedManifest),
}

impl Plan {
    pub async fn new(source: &dyn Source, top: &Manifest, options: &Options) -> Result<Self> {
        let mut walk = Walk::default();
        walk.add(top.clone(), if options.referrers { Role::Image } else { Role::ContentOnly });
        if let Some(from) = options.source_tag.as_deref().filter(|_| options.referrers) {
            walk.steps.extend(sidecar_steps(from, options.tag.as_deref(), top.digest()));
        }

        // Most tags that are looked for do not exist, and each look counts against a rate limit. A list of the tags
        // saves those requests, but a cache may list only what it holds. So the top manifest's tags are always looked
        // for, and the list is used for the others only if it agrees.
        let has_many = options.referrers && top.manifests().len() > 1;
        let snapshot = if has_many { source.with_tag_snapshot().await } else { None };
        walk.run(&Finder::new(source), walk.steps.len(), options.jobs).await?;
        let source = match &snapshot {
            Some(snapshot) if walk.agrees_with(&**snapshot, top, options).await? => &**snapshot,
            _ => source,
        };
        walk.run(&Finder::new(source), usize::MAX, options.jobs).await?;
        Ok(walk.plan)
    }

    /// A plan of only those sidecars that are named after the tag `from`, under their names for the tag `to`.
    pub async fn of_sidecars(source: &dyn Source, image: &Digest, from: &str, to: &str) -> Result<Self> {
        let mut walk = Walk { steps: sidecar_steps(from, Some(to), image).into(), ..Walk::default() };
        walk.run(&Finder::new(source), walk.steps.len(), 1).await?;
        Ok(walk.plan)
    }

    /// Each blob once, largest first, so that the longest transfer does not start last.
    pub fn blobs(&self) -> Vec<&Descriptor> {
        let mut blobs: Vec<&Descriptor> = self.manifests.iter().flat_map(Manifest::all_blobs).collect();
        // Of two descriptors that differ only in their URLs, the one with none is kept: its blob must not be skipped.
        blobs.sort_by_key(|&blob| (std::cmp::Reverse(blob.size), &blob.digest, blob.urls.len()));
        blobs.dedup_by_key(|blob| (blob.size, blob.digest.clone()));
        blobs
    }
}

fn is_sidecar(manifest: &Manifest, layer_type: &str) -> bool {
    matches!(manifest.layers(), [layer] if layer.media_type == layer_type || manifest.artifact_type() == Some(layer_type))
}

/// With no tag at the target, or one too long for the suffix, a sidecar is named after the digest.
fn sidecar_steps(from: &str, to: Option<&str>, image: &Digest) -> Vec<Step> {
    let step = |SidecarKind { suffix, layer_type }| {
        let to = to.map(|to| format!("{to}{suffix}")).filter(|to| is_tag(to));
        let to = to.unwrap_or_else(|| format!("{}{suffix}", image.fallback_tag()));
        let from = Some(format!("{from}{suffix}")).filter(|from| is_tag(from))?;
        Some(Step::Sidecar { from, to, layer_type, image: image.clone() })
    };
    SIDECARS.into_iter().filter_map(step).collect()
}

#[derive(Default)]
struct Walk {
    plan: Plan,
    steps: VecDeque<Step>,
    roles: HashMap<Digest, Role>,
    /// Children that a step already asks for.
    asked: HashSet<(Digest, u64, Role)>,
    bytes: u64,
}

impl Walk {
    /// Takes up to `count` steps, in batches, so that the limits stop a wide graph before it is all in memory.
    async fn run(&mut self, finder: &Finder<'_>, mut count: usize, jobs: usize) -> Result<()> {
        while count > 0 && !self.steps.is_empty() {
            let batch = self.steps.len().min(jobs.max(1) * 4).min(count);
            count -= batch;
            let steps: Vec<_> = self.steps.drain(..batch).map(|step| finder.run(step)).collect();
            for found in in_parallel(jobs, steps.into_iter()).await? {
                self.record(found)?;
            }
        }
        Ok(())
    }

    /// Whether a snapshot of the tags has all that the top manifest's own steps found.
    async fn agrees_with(&self, snapshot: &dyn Source, top: &Manifest, options: &Options) -> Result<bool> {
        let listed = snapshot.tags().await?;
        let stem = top.digest().fallback_tag();
        let mut found_tags = self.plan.tags.keys().filter(|tag| tag.starts_with(&format!("{stem}.")));
        if !found_tags.all(|tag| listed.contains(tag)) || options.source_tag.iter().any(|tag| !listed.contains(tag)) {
            return Ok(false);
        }

        let referrers = self.steps.iter().filter(|step| matches!(step, Step::Referrer(..))).count();
        if referrers == 0 {
            return Ok(true);
        }
        let by_subject = snapshot.referrers(top.digest()).await.unwrap_or_default();
        let by_config = snapshot.config_referrers(top.digest()).await.unwrap_or_default();
        Ok(by_subject.len() + by_config.len() >= referrers)
    }

    fn record(&mut self, found: Found) -> Result<()> {
        match found {
            Found::Nothing => {}
            Found::Steps(steps) => self.steps.extend(steps),
            Found::Manifest(manifest, role) => self.add(manifest, role),
            Found::Tagged(tag, tagged) => {
                self.add(tagged.manifest.clone(), Role::Attachment);
                self.plan.tags.insert(tag, tagged);
            }
        }
        // Each manifest adds a few steps; a source that lists far more has passed the limit already.
        if self.plan.manifests.len() > MAX_MANIFESTS
            || self.bytes > MAX_MANIFEST_BYTES
            || self.steps.len() > 10 * MAX_MANIFESTS
        {
            let limit = format!("{MAX_MANIFESTS} manifests, or {} of them", Size(MAX_MANIFEST_BYTES));
            return Err(Error::invalid(format!("the copy passes the limit of {limit}")));
        }
        Ok(())
    }

    fn add(&mut self, manifest: Manifest, role: Role) {
        let digest = manifest.digest().clone();
        let before = self.roles.get(&digest).copied();
        if before >= Some(role) {
            return;
        }
        self.roles.insert(digest.clone(), role);

        let inherited = if role == Role::Attachment && manifest.config().is_some() { Role::ContentOnly } else { role };
        for child in manifest.manifests().iter().filter(|entry| entry.is_manifest()) {
            let known = inherited == Role::ContentOnly && self.roles.contains_key(&child.digest);
            if !known && self.asked.insert((child.digest.clone(), child.size, inherited)) {
                self.steps.push_back(Step::Child(child.clone(), inherited));
            }
        }

        if role >= Role::Attachment {
            self.steps.extend([Step::ListReferrers(digest.clone()), Step::ListConfigReferrers(digest.clone())]);
            for CosignTag { suffix, merge } in COSIGN_TAGS {
                self.steps.push_back(Step::Cosign { tag: format!("{}{suffix}", digest.fallback_tag()), merge });
            }
        }
        if role == Role::Image {
            self.steps.extend(sidecar_steps(&digest.fallback_tag(), None, &digest));
        }

        if before.is_none() {
            self.bytes += manifest.size();
            self.plan.referrers += usize::from(role == Role::Attachment);
            self.plan.manifests.push(manifest);
        }
    }
}

struct Finder<'a> {
    source: &'a dyn Source,
    /// Listed only if the source refuses to read a tag.
    tags: OnceCell<Option<Vec<String>>>,
}

impl<'a> Finder<'a> {
    fn new(source: &'a dyn Source) -> Self {
        Self { source, tags: OnceCell::new() }
    }

    async fn run(&self, step: Step) -> Result<Found> {
        let optional = !matches!(step, Step::Child(..));
        self.find(step).await.map_err(|error| match error.kind() {
            ErrorKind::Denied | ErrorKind::InvalidContent if optional => {
                error.context("cannot copy the signatures and referrers").hint("--no-referrers leaves them behind")
            }
            _ => error,
        })
    }

    async fn find(&self, step: Step) -> Result<Found> {
        let steps = |listed: Vec<Descriptor>, subject: Digest| {
            Found::Steps(listed.into_iter().map(|entry| Step::Referrer(entry, subject.clone())).collect())
        };
        Ok(match step {
            Step::Child(child, role) => Found::Manifest(self.source.child(&child).await?, role),
            Step::ListReferrers(subject) => steps(self.source.referrers(&subject).await?, subject),
            Step::ListConfigReferrers(subject) => steps(self.source.config_referrers(&subject).await?, subject),
            Step::Referrer(entry, subject) => match self.source.child(&entry).await {
                Ok(manifest) if manifest.linked_digests().any(|linked| *linked == subject) => {
                    Found::Manifest(manifest, Role::Attachment)
                }
                Err(error) if !error.is_not_found() => return Err(error),
                // A fallback tag keeps listing what was deleted, and anyone who can push can put anything there.
                _ => {
                    tracing::warn!("skipping {}: it is listed as a referrer of {subject}, but is none", entry.digest);
                    Found::Nothing
                }
            },
            Step::Cosign { tag, merge } => match self.optional_manifest(&tag).await? {
                Some(manifest) => Found::Tagged(tag, TaggedManifest { manifest, merge }),
                None => Found::Nothing,
            },
            // The tag may be an image's own, or be left from an image that had this tag before.
            Step::Sidecar { from, to, layer_type, image } => match self.optional_manifest(&from).await? {
                Some(manifest)
                    if is_sidecar(&manifest, layer_type)
                        && manifest.annotation(SIDECAR_SUBJECT).is_none_or(|subject| subject == image.as_str()) =>
                {
                    Found::Tagged(to, TaggedManifest { manifest, merge: false })
                }
                _ => Found::Nothing,
            },
        })
    }

    /// Artifactory refuses a tag that does not exist, so a refusal counts as absence if the list of tags agrees.
    async fn optional_manifest(&self, tag: &str) -> Result<Option<Manifest>> {
        match self.source.manifest(&Selector::Tag(tag.to_owned())).await {
            Err(error) if error.is_not_found() => Ok(None),
            Err(refusal) if refusal.kind() == ErrorKind::Denied => {
                match self.tags.get_or_init(|| async { self.source.tags().await.ok() }).await {
                    Some(tags) if !tags.iter().any(|listed| listed == tag) => Ok(None),
                    _ => Err(refusal),
                }
            }
            found => found.map(Some),
        }
    }
}
