//! The layer rules (image-spec, "Applying Changesets"), on a tree in memory.
//!
//! A layer's whiteouts all go first, so they hide lower layers only, wherever they stand in the archive. Its other
//! entries follow in their order. A symbolic link on the way to an entry is followed within the tree, where no path
//! can lead out, and one at the end of the path is replaced.

use std::collections::{BTreeMap, HashMap, HashSet};

use davit_archive::{Budget, shown};
use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{Attributes, Content, Node, NodeId, Time, Tree};

use crate::acl::{AccountKind, Acl, LookUp};
use crate::attributes::{TextAcl, set_acl};
use crate::device::ext4_error;
use crate::layer::{Addition, AdditionKind, Changes, WHITEOUT, Whiteout};
use crate::layer_data::LayerData;
use crate::path::{ImagePath, ancestors, split};

/// The names that links may add to one path. It ends a loop, and bounds the work for each entry.
const MAX_LINK_NAMES: usize = 255;

/// How much of `/etc/passwd` or `/etc/group` is searched.
const MAX_ACCOUNTS: u64 = 16 << 20;

pub struct Flattener {
    tree: Tree,
    budget: Budget,
    layer_starts: LayerStarts,
    /// ACLs in text form, keyed by node, since a later entry for a directory replaces its attributes.
    acls: BTreeMap<NodeId, PendingAcls>,
    /// The directory of the last entry, unless a link led there. Entries mostly come folder by folder.
    recent: Option<(ImagePath, NodeId)>,
}

struct PendingAcls {
    path: ImagePath,
    acls: Box<[TextAcl]>,
    /// The node's attributes without them.
    attributes: Attributes,
}

impl PendingAcls {
    fn resolve(&self, look_up: &mut LookUp<'_>) -> Result<Attributes> {
        let mut attributes = self.attributes.clone();
        for TextAcl { name, text } in &self.acls {
            set_acl(&mut attributes, name, &Acl::from_text(text, look_up)?)?;
        }
        Ok(attributes)
    }
}

/// The index of each layer's first node.
#[derive(Clone, Default)]
pub struct LayerStarts(Vec<usize>);

impl LayerStarts {
    /// The layer that added a node.
    pub fn layer_of(&self, id: NodeId) -> usize {
        self.0.partition_point(|start| *start <= id.index()).saturating_sub(1)
    }
}

/// Where a path leads: the last directory that exists, and the names that are missing below it.
struct Walk {
    directory: NodeId,
    missing: Vec<Box<[u8]>>,
    /// For each name of the path that is a link, how many names follow it.
    links: Vec<usize>,
}

fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

fn walk(tree: &Tree, path: &[u8]) -> Result<Walk> {
    let mut pending: Vec<&[u8]> = names(path).rev().collect();
    let mut directories = Vec::new();
    let mut missing = Vec::new();
    let mut links = Vec::new();
    let mut link_names = 0;
    // The names at the bottom of `pending` that come from `path` itself, and not from a link's target.
    let mut own_left = pending.len();

    while let Some(name) = pending.pop() {
        let is_own = pending.len() < own_left;
        own_left = own_left.min(pending.len());
        if name == b".." {
            if missing.pop().is_none() {
                directories.pop();
            }
            continue;
        }

        let here = directories.last().copied().unwrap_or(Tree::ROOT);
        match tree.child(here, name).filter(|_| missing.is_empty()).map(|id| (id, &tree[id].content)) {
            Some((id, Content::Directory(_))) => directories.push(id),
            Some((_, Content::Symlink(target))) => {
                if is_own {
                    links.push(own_left);
                }
                if target.starts_with(b"/") {
                    directories.clear();
                }
                let before = pending.len();
                pending.extend(names(target).rev());
                link_names += 1 + pending.len() - before;
                if link_names > MAX_LINK_NAMES {
                    return Err(Error::invalid("its path leads through too many symbolic links"));
                }
            }
            _ => missing.push(name.into()),
        }
    }
    Ok(Walk { directory: directories.pop().unwrap_or(Tree::ROOT), missing, links })
}

/// The node with this path. A link at its end is not followed.
fn find(tree: &Tree, path: &[u8]) -> Option<NodeId> {
    let (directory, name) = split(path);
    tree.child(walk(tree, directory).ok().filter(|walk| walk.missing.is_empty())?.directory, name)
}

impl Flattener {
    pub fn new(budget: Budget) -> Self {
        Self {
            tree: Tree::default(),
            budget,
            layer_starts: LayerStarts::default(),
            acls: Default::default(),
            recent: None,
        }
    }

    pub fn apply(&mut self, mut changes: Changes, cancel: &Cancel) -> Result<()> {
        self.layer_starts.0.push(self.tree.node_count());

        // A layer may link to a file and hide its old name: that is a rename.
        let mut hidden = HashMap::new();
        if !changes.whiteouts.is_empty() {
            for addition in &changes.additions {
                if let AdditionKind::HardLink { target, .. } = &addition.kind {
                    cancel.check()?;
                    if let Some(id) = find(&self.tree, target) {
                        hidden.insert(target.clone(), id);
                    }
                }
            }
            let listed: HashSet<&[u8]> = changes.additions.iter().map(|addition| &*addition.path).collect();
            // From the top down, so that none goes through a link that another removes.
            changes.whiteouts.sort_by_cached_key(|whiteout| names(&whiteout.directory).count());
            for whiteout in &changes.whiteouts {
                cancel.check()?;
                self.hide(whiteout, &listed);
            }
        }

        self.recent = None;
        for Addition { path, kind } in changes.additions {
            cancel.check()?;
            self.add(&path, kind, &hidden).map_err(|error| error.context(format_args!("entry {}", shown(&path))))?;
        }
        Ok(())
    }

    fn hide(&mut self, whiteout: &Whiteout, listed: &HashSet<&[u8]>) {
        let path = &whiteout.directory;
        let Some(end) = walk(&self.tree, path).ok().filter(|end| end.missing.is_empty()) else { return };
        // Where this layer replaces a link on the way, the whiteout is about the new thing, not about the link's target.
        if !end.links.iter().filter_map(|below| ancestors(path).nth(*below)).any(|link| listed.contains(link)) {
            match &whiteout.name {
                Some(name) => self.tree.unlink(end.directory, name),
                None => self.tree.clear(end.directory),
            }
        }
    }

    fn add(&mut self, path: &[u8], kind: AdditionKind, hidden: &HashMap<ImagePath, NodeId>) -> Result<()> {
        let (parent, name) = split(path);
        let (node, acls) = match kind {
            AdditionKind::Node { node, text_acls } => (node, text_acls),
            AdditionKind::HardLink { target, mtime } => {
                let found = find(&self.tree, &target).or_else(|| hidden.get(&target).copied());
                let id = found.filter(|id| !self.tree[*id].is_directory()).ok_or_else(|| {
                    Error::invalid(format!(
                        "it is a hard link to {}, which is missing or is a directory",
                        shown(&target)
                    ))
                })?;
                let directory = self.directory(parent, mtime)?;
                return self.tree.link(directory, name, id).map_err(ext4_error);
            }
        };
        let directory = self.directory(parent, node.attributes.mtime)?;
        let existing = if path.is_empty() { Some(Tree::ROOT) } else { self.tree.child(directory, name) };
        let id = match existing.filter(|id| node.is_directory() && self.tree[*id].is_directory()) {
            Some(id) => {
                self.tree[id].attributes = node.attributes;
                self.acls.remove(&id);
                id
            }
            None => self.insert(directory, name, node)?,
        };
        if !acls.is_empty() {
            self.acls.insert(id, PendingAcls { path: path.into(), acls, attributes: self.tree[id].attributes.clone() });
        }
        Ok(())
    }

    fn insert(&mut self, directory: NodeId, name: &[u8], node: Node) -> Result<NodeId> {
        let id = self.tree.add(node);
        self.tree.link(directory, name, id).map_err(ext4_error)?;
        Ok(id)
    }

    /// The directory at `path`. One that no layer lists is made with `time`, in place of any file that is in its way.
    fn directory(&mut self, path: &[u8], time: Time) -> Result<NodeId> {
        if let Some((_, id)) = self.recent.as_ref().filter(|(recent, _)| **recent == *path) {
            return Ok(*id);
        }
        let Walk { mut directory, missing, links } = walk(&self.tree, path)?;
        for name in missing {
            if name.starts_with(WHITEOUT) {
                return Err(Error::invalid("a link on its path leads to the name of a whiteout"));
            }
            self.budget.spend_entry()?;
            directory = self.insert(directory, &name, Node::directory(Attributes::plain(0o755, time)))?;
        }
        self.recent = links.is_empty().then(|| (path.into(), directory));
        Ok(directory)
    }

    /// The tree with the layers so far.
    pub fn tree(&mut self) -> &mut Tree {
        &mut self.tree
    }

    pub fn into_tree(self) -> Tree {
        self.tree
    }

    pub fn layer_starts(&self) -> LayerStarts {
        self.layer_starts.clone()
    }

    /// Sets the ACLs that are in text form, by the accounts that the tree has now. `layers` holds its files' data.
    ///
    /// Unless the tree `is_final`, an upper layer may yet add a missing account or delete the file. Until then, only the
    /// owner gets access to it.
    pub fn resolve_acls(&mut self, layers: &[LayerData<'_>], is_final: bool) -> Result<()> {
        if is_final && self.tree.child(Tree::ROOT, b"lost+found").is_some_and(|id| !self.tree[id].is_directory()) {
            tracing::warn!("the image's /lost+found is not a directory, which e2fsck will want to repair");
        }
        if self.acls.is_empty() {
            return Ok(());
        }

        let present = self.tree.reachable();
        self.acls.retain(|id, _| present.contains(id));
        let users = self.read_accounts(b"etc/passwd", layers)?;
        let groups = self.read_accounts(b"etc/group", layers)?;
        let mut look_up = |name: &str, kind| match kind {
            AccountKind::User => users.get(name).copied(),
            AccountKind::Group => groups.get(name).copied(),
        };

        for (id, pending) in &self.acls {
            self.tree[*id].attributes = match pending.resolve(&mut look_up) {
                Ok(attributes) => attributes,
                Err(error) if is_final => return Err(error.context(format_args!("entry {}", shown(&pending.path)))),
                Err(_) => Attributes { mode: pending.attributes.mode & !0o077, ..pending.attributes.clone() },
            };
        }
        Ok(())
    }

    /// Reads the ids by name from `/etc/passwd` or `/etc/group`. Of two lines with one name, the first counts.
    fn read_accounts(&self, path: &[u8], layers: &[LayerData<'_>]) -> Result<HashMap<String, u32>> {
        let mut bytes = Vec::new();
        if let Some(id) = find(&self.tree, path)
            && let Content::File(data) = &self.tree[id].content
        {
            layers[self.layer_starts.layer_of(id)].read(data, MAX_ACCOUNTS, |offset, chunk| {
                bytes.resize(davit_ext4::index(offset), 0);
                bytes.extend_from_slice(chunk);
                Ok(())
            })?;
        }
        let account = |line: &str| {
            let mut fields = line.split(':');
            Some((fields.next()?.to_owned(), fields.nth(1)?.parse().ok()?))
        };
        Ok(String::from_utf8_lossy(&bytes).lines().rev().filter_map(account).collect())
    }
}
