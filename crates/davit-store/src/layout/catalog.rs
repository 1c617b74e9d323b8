//! Finds manifests in a layout: by digest, by name, as its only image, and as referrers. Every method blocks.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use davit_base::{Error, Result, units::Size};
use davit_oci::{Descriptor, Digest, Location, MAX_MANIFEST, Manifest, Selector, is_attachment_tag, media};
use serde_json::json;

use super::files::LayoutFiles;
use super::index::{Entry, FULL_NAME, Index};
use super::names::{INDEX_FILE, blob_name};

/// Room for some 60,000 entries.
pub const MAX_INDEX: u64 = 16 << 20;

/// The bytes of manifests that a search for referrers keeps in memory; as many entries again fit twice over.
const MAX_SEARCHED_BYTES: u64 = 128 << 20;

const MAX_NAMES_IN_HINT: usize = 20;

pub struct Catalog {
    pub location: Location,
    pub files: LayoutFiles,
    /// Indexes made here for a name that several platforms share. No file holds them.
    joined: Mutex<Manifests>,
    /// The last search stays valid until `index.json` changes. The mutex is held during a search, so that
    /// concurrent callers share one search and its memory.
    last_search: Mutex<Option<Search>>,
}

type Manifests = HashMap<Digest, Manifest>;

struct Search {
    index: Index,
    found: Result<Arc<Manifests>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Catalog {
    pub fn new(location: Location, files: LayoutFiles) -> Self {
        Self { location, files, joined: Mutex::default(), last_search: Mutex::default() }
    }

    pub fn not_found(&self, what: impl std::fmt::Display) -> Error {
        Error::not_found(format!("{} has no {what}", self.location))
    }

    fn stored_index(&self) -> Result<Option<Index>> {
        let Some(bytes) = self.files.read(INDEX_FILE, MAX_INDEX)? else { return Ok(None) };
        let index = Index::parse(&bytes).map_err(|error| error.context(self.files.path(INDEX_FILE).display()))?;
        Ok(Some(index))
    }

    pub fn index(&self) -> Result<Index> {
        Ok(self.stored_index()?.unwrap_or_default())
    }

    pub fn require_index(&self) -> Result<()> {
        match self.stored_index()? {
            Some(_) => Ok(()),
            None => Err(self.not_found(INDEX_FILE).hint("check the path; `davit copy` makes a layout")),
        }
    }

    pub fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let entries = match selector {
            Selector::Digest(digest) => return self.by_digest(digest),
            Selector::Tag(tag) => self.index()?.named(tag),
            Selector::Default => self.default_entries()?,
        };
        let digests: BTreeSet<&Digest> = entries.iter().map(|entry| &entry.descriptor.digest).collect();
        match (digests.first(), digests.len()) {
            (None, _) => Err(self.with_name_hint(self.not_found(format_args!("tag {selector}")))),
            (Some(digest), 1) => self.by_digest(digest),
            _ if is_one_image(&entries) => self.join(entries),
            _ => Err(self.with_name_hint(Error::usage(format!("{} holds more than one such image", self.location)))),
        }
    }

    fn by_digest(&self, digest: &Digest) -> Result<Manifest> {
        if let Some(bytes) = self.files.read(&blob_name(digest), MAX_MANIFEST)? {
            return Manifest::parse_expecting(bytes, digest).map_err(|error| error.context(&self.location));
        }
        let joined = lock(&self.joined).get(digest).cloned();
        joined.ok_or_else(|| self.not_found(format_args!("manifest {digest}")))
    }

    /// Makes an index of entries that are the platforms of one image.
    fn join(&self, entries: Vec<Entry>) -> Result<Manifest> {
        let unnamed = |entry: Entry| Descriptor { annotations: Default::default(), ..entry.descriptor };
        let listed: Vec<Descriptor> = entries.into_iter().map(unnamed).collect();
        let index = Manifest::from_json(&json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": listed}))?;
        lock(&self.joined).insert(index.digest().clone(), index.clone());
        Ok(index)
    }

    /// The entries that a reference with no tag means: `latest`, or else the layout's images.
    fn default_entries(&self) -> Result<Vec<Entry>> {
        let index = self.index()?;
        let latest = index.named("latest");
        if !latest.is_empty() {
            return Ok(latest);
        }
        let entries = index.entries();
        if entries.len() == 1 {
            return Ok(entries);
        }
        self.image_entries()
    }

    /// The entries other than signatures, sidecars and the parts of an index. Unnamed ones count only if none has a name.
    pub fn image_entries(&self) -> Result<Vec<Entry>> {
        let mut entries = self.index()?.entries();
        let all = self.reachable()?;
        entries.retain(|entry| {
            !entry.tag().is_some_and(is_attachment_tag) && !all.get(&entry.descriptor.digest).is_some_and(is_attachment)
        });
        if entries.iter().any(|entry| entry.name.is_some()) {
            entries.retain(|entry| entry.name.is_some());
        } else {
            let indexes = entries.iter().filter_map(|entry| all.get(&entry.descriptor.digest));
            let parts: HashSet<_> = indexes.flat_map(Manifest::manifests).map(|part| &part.digest).collect();
            entries.retain(|entry| !parts.contains(&entry.descriptor.digest));
        }
        Ok(entries)
    }

    fn with_name_hint(&self, error: Error) -> Error {
        let entries = self.index().unwrap_or_default().entries();
        let images = entries.iter().filter(|entry| !entry.tag().is_some_and(is_attachment_tag));
        let names = images.filter_map(|entry| entry.descriptor.annotation(FULL_NAME).or(entry.name.as_deref()));
        let mut names: Vec<&str> = names.take(MAX_NAMES_IN_HINT).collect();
        if names.is_empty() {
            names.extend(entries.iter().take(MAX_NAMES_IN_HINT).map(|entry| entry.descriptor.digest.as_str()));
        }
        if names.is_empty() { error } else { error.hint(format!("name one of {}", names.join(", "))) }
    }

    /// An index of the layout that has `digest` as one of its parts, if there is one.
    pub fn parent_of(&self, digest: &Digest) -> Result<Option<Digest>> {
        let is_parent =
            |index: &Manifest| index.config().is_none() && index.manifests().iter().any(|part| part.digest == *digest);
        let entries = self.index()?.entries();
        // A fallback tag's index only lists referrers, and does not need them.
        let is_referrer_list = |index: &Descriptor| {
            entries
                .iter()
                .any(|entry| entry.descriptor.digest == index.digest && entry.tag().is_some_and(is_attachment_tag))
        };
        Ok(self.search(is_parent)?.into_iter().find(|index| !is_referrer_list(index)).map(|index| index.digest))
    }

    /// The referrer entry of each manifest that `keep` accepts, in the order of their digests.
    pub fn search(&self, keep: impl Fn(&Manifest) -> bool) -> Result<Vec<Descriptor>> {
        let all = self.reachable()?;
        let mut found: Vec<_> = all.values().filter(|found| keep(found)).map(Manifest::referrer_descriptor).collect();
        found.sort_by(|a, b| a.digest.cmp(&b.digest));
        Ok(found)
    }

    /// Every manifest that `index.json` leads to, including the unnamed entries that oras writes and the indexes of
    /// fallback tags. An absent or damaged manifest is skipped, so that it hides no other.
    fn reachable(&self) -> Result<Arc<Manifests>> {
        let mut last_search = lock(&self.last_search);
        let index = self.index()?;
        if let Some(last) = last_search.as_ref().filter(|last| last.index == index) {
            return last.found.clone();
        }
        let known = last_search.take().and_then(|last| last.found.ok()).unwrap_or_default();
        let found = self.read_all(&index, &known).map(Arc::new);
        *last_search = Some(Search { index, found: found.clone() });
        found
    }

    fn read_all(&self, index: &Index, known: &Manifests) -> Result<Manifests> {
        let mut pending: Vec<Digest> = index.entries().into_iter().map(|entry| entry.descriptor.digest).collect();
        if index.is_from_cosign() {
            pending.extend(self.unlisted()?);
        }

        let mut all = HashMap::new();
        let mut seen = HashSet::new();
        let mut bytes = 0;
        while let Some(digest) = pending.pop() {
            if !seen.insert(digest.clone()) {
                continue;
            }
            let read = match known.get(&digest) {
                Some(manifest) => Ok(manifest.clone()),
                None => self.by_digest(&digest),
            };
            let manifest = match read {
                Ok(manifest) => manifest,
                Err(error) if error.is_local() => return Err(error),
                Err(error) => {
                    tracing::debug!("passing over {digest}: {error}");
                    continue;
                }
            };
            bytes += manifest.size();
            if bytes > MAX_SEARCHED_BYTES {
                return Err(Error::invalid(format!(
                    "{} has more than {} of manifests",
                    self.location,
                    Size(MAX_SEARCHED_BYTES)
                )));
            }
            pending.extend(manifest.manifests().iter().map(|child| child.digest.clone()));
            all.insert(digest, manifest);
        }
        Ok(all)
    }

    /// The blobs that start like JSON. `cosign save` leaves referrers among them, with no entry in `index.json`.
    fn unlisted(&self) -> Result<Vec<Digest>> {
        let is_json = |digest: &Digest| {
            let Ok(Some(mut content)) = self.files.open(&blob_name(digest)) else { return false };
            let mut first = [0];
            content.read_exact(&mut first).is_ok() && first == *b"{"
        };
        let names = self.files.list("blobs/sha256")?;
        Ok(names.iter().filter_map(|hex| format!("sha256:{hex}").parse().ok()).filter(is_json).collect())
    }
}

/// The standard lets `index.json` list the platforms of one image side by side, under one name or none.
fn is_one_image(entries: &[Entry]) -> bool {
    let mut platforms = HashSet::new();
    let name = |entry: &Entry| (entry.name.clone(), entry.descriptor.annotation(FULL_NAME).map(str::to_owned));
    entries.iter().all(|entry| {
        name(entry) == name(&entries[0]) && entry.descriptor.platform.as_ref().is_some_and(|own| platforms.insert(own))
    })
}

fn is_attachment(manifest: &Manifest) -> bool {
    let attached = [media::LOCK, media::POLICY_BUNDLE, media::SIMPLE_SIGNING];
    manifest.subject().is_some()
        || (manifest.is_index() && manifest.config().is_some())
        || manifest.layers().iter().any(|layer| attached.contains(&layer.media_type.as_str()))
}
