//! Finds manifests in a layout: by digest, by name, as its only image, and as referrers. All of it blocks.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use davit_base::{Error, ErrorKind, Result, units::Size};
use davit_oci::{Descriptor, Digest, Location, MAX_MANIFEST, Manifest, Selector, media};
use serde_json::json;

use super::index::{Entry, FULL_NAME, Index};
use super::{INDEX_FILE, absent, blob_name, shelf::Shelf};

/// Room for some 60,000 entries.
pub const MAX_INDEX: u64 = 16 << 20;

/// The bytes of manifests that a search for referrers keeps in memory; as many entries again fit twice over.
const MAX_SEARCHED: u64 = 128 << 20;

/// Names in one hint.
const SHOWN: usize = 20;

pub struct Catalog {
    pub location: Location,
    pub shelf: Shelf,
    /// Indexes made here for a name that several platforms share. No file holds them.
    joined: Mutex<Manifests>,
    /// The last search, which holds for as long as `index.json` stays the same. It is locked during a search, so that
    /// callers at the same moment share one, and its memory.
    searched: Mutex<Option<Search>>,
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
    pub fn new(location: Location, shelf: Shelf) -> Self {
        Self { location, shelf, joined: Mutex::default(), searched: Mutex::default() }
    }

    pub fn stored_index(&self) -> Result<Option<Index>> {
        let bytes = self.shelf.read(INDEX_FILE, MAX_INDEX)?;
        let index = bytes.map(|bytes| Index::parse(&bytes)).transpose();
        index.map_err(|error| error.context(self.shelf.path(INDEX_FILE).display()))
    }

    pub fn index(&self) -> Result<Index> {
        Ok(self.stored_index()?.unwrap_or_default())
    }

    pub fn require_index(&self) -> Result<()> {
        let missing = || absent(&self.location, INDEX_FILE).hint("check the path; `davit copy` makes a layout");
        self.stored_index()?.map(drop).ok_or_else(missing)
    }

    pub fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let entries = match selector {
            Selector::Digest(digest) => return self.by_digest(digest),
            Selector::Tag(tag) => self.index()?.named(tag),
            Selector::Default => self.default_entries()?,
        };
        let digests: BTreeSet<&Digest> = entries.iter().map(|entry| &entry.descriptor.digest).collect();
        match (digests.first(), digests.len()) {
            (None, _) => Err(self.with_names(absent(&self.location, format_args!("tag {selector}")))),
            (Some(digest), 1) => self.by_digest(digest),
            _ if is_one_image(&entries) => self.join(entries),
            _ => Err(self.with_names(Error::usage(format!("{} holds more than one such image", self.location)))),
        }
    }

    fn by_digest(&self, digest: &Digest) -> Result<Manifest> {
        match self.shelf.read(&blob_name(digest), MAX_MANIFEST)? {
            Some(bytes) => Manifest::parse_expecting(bytes, digest).map_err(|error| error.context(&self.location)),
            None => (lock(&self.joined).get(digest).cloned())
                .ok_or_else(|| absent(&self.location, format_args!("manifest {digest}"))),
        }
    }

    fn join(&self, entries: Vec<Entry>) -> Result<Manifest> {
        let unnamed = |entry: Entry| Descriptor { annotations: Default::default(), ..entry.descriptor };
        let listed: Vec<Descriptor> = entries.into_iter().map(unnamed).collect();
        let index = Manifest::from_json(&json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": listed}))?;
        lock(&self.joined).insert(index.digest().clone(), index.clone());
        Ok(index)
    }

    /// `latest`; else what is left without signatures, sidecars and the parts of indexes, the named ones first.
    fn default_entries(&self) -> Result<Vec<Entry>> {
        let index = self.index()?;
        let (latest, mut entries) = (index.named("latest"), index.entries());
        if !latest.is_empty() || entries.len() == 1 {
            return Ok(if latest.is_empty() { entries } else { latest });
        }
        let all = self.all()?;
        entries.retain(|entry| {
            !entry.tag().is_some_and(is_digest_tag) && !all.get(&entry.descriptor.digest).is_some_and(is_attachment)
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

    fn with_names(&self, error: Error) -> Error {
        let entries = self.index().unwrap_or_default().entries();
        let images = entries.iter().filter(|entry| !entry.tag().is_some_and(is_digest_tag));
        let names = images.filter_map(|entry| entry.descriptor.annotation(FULL_NAME).or(entry.name.as_deref()));
        let mut names: Vec<&str> = names.take(SHOWN).collect();
        if names.is_empty() {
            names.extend(entries.iter().take(SHOWN).map(|entry| entry.descriptor.digest.as_str()));
        }
        if names.is_empty() { error } else { error.hint(format!("name one of {}", names.join(", "))) }
    }

    /// The referrer entry of each manifest that `keep` accepts, in the order of their digests.
    pub fn search(&self, keep: impl Fn(&Manifest) -> bool) -> Result<Vec<Descriptor>> {
        let all = self.all()?;
        let mut found: Vec<_> = all.values().filter(|found| keep(found)).map(Manifest::referrer_descriptor).collect();
        found.sort_by(|a, b| a.digest.cmp(&b.digest));
        Ok(found)
    }

    /// Every manifest that `index.json` leads to. That takes in the entries with no name that oras writes, and the
    /// indexes of fallback tags. One that is absent or damaged is left out, and so hides no other.
    fn all(&self) -> Result<Arc<Manifests>> {
        let mut searched = lock(&self.searched);
        let index = self.index()?;
        if let Some(last) = searched.as_ref().filter(|last| last.index == index) {
            return last.found.clone();
        }
        let known = searched.take().and_then(|last| last.found.ok()).unwrap_or_default();
        let found = self.read_all(&index, &known).map(Arc::new);
        searched.insert(Search { index, found }).found.clone()
    }

    fn read_all(&self, index: &Index, known: &Manifests) -> Result<Manifests> {
        let mut pending: Vec<Digest> = index.entries().into_iter().map(|entry| entry.descriptor.digest).collect();
        if index.is_from_cosign() {
            pending.extend(self.unlisted()?);
        }
        let (mut all, mut seen, mut bytes) = (HashMap::new(), HashSet::new(), 0);
        while let Some(digest) = pending.pop() {
            if !seen.insert(digest.clone()) {
                continue;
            }
            let manifest = match known.get(&digest).cloned().map_or_else(|| self.by_digest(&digest), Ok) {
                Ok(manifest) => manifest,
                Err(error) if error.kind() == ErrorKind::Storage => return Err(error),
                Err(error) => {
                    tracing::debug!("passing over {digest}: {error}");
                    continue;
                }
            };
            bytes += manifest.size();
            if bytes > MAX_SEARCHED {
                return Err(Error::invalid(format!(
                    "{} has more than {} of manifests",
                    self.location,
                    Size(MAX_SEARCHED)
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
            let mut first = [0];
            let piece = self.shelf.open(&blob_name(digest)).ok().flatten();
            piece.is_some_and(|mut piece| piece.read_exact(&mut first).is_ok() && first == *b"{")
        };
        let names = self.shelf.list("blobs/sha256")?;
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

/// A fallback tag, or one of cosign's such as `sha256-<hex>.sig`.
fn is_digest_tag(tag: &str) -> bool {
    tag.split('.').next().is_some_and(|stem| stem.replacen('-', ":", 1).parse::<Digest>().is_ok())
}

fn is_attachment(manifest: &Manifest) -> bool {
    let attached = [media::LOCK, media::POLICY_BUNDLE, media::SIMPLE_SIGNING];
    manifest.subject().is_some()
        || (manifest.is_index() && manifest.config().is_some())
        || manifest.layers().iter().any(|layer| attached.contains(&layer.media_type.as_str()))
}
