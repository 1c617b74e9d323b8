//! The layer rules (image-spec, "Applying Changesets"), on a tree in memory.
//!
//! A layer's whiteouts all go first, so they hide lower layers only, wherever they stand in the archive. Its other
//! entries follow in their order. A symbolic link on the way to an entry is followed within the tree, where no path
//! can lead out, and one at the end of the path is replaced.

use std::collections::{HashMap, HashSet};

use davit_archive::{Budget, shown};
use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{Attributes, Content, Image, Node, NodeId, Time, Tree};

use super::acl::Acl;
use super::attributes::{TextAcl, set_acl};
use super::device::explain;
use super::layer::{Addition, Changes, Path, WHITEOUT, Whiteout, ancestors, split};

/// The names that links may add to one path. It ends a loop, and bounds the work for each entry.
const MAX_DETOUR: usize = 255;

/// How much of `/etc/passwd` or `/etc/group` is searched.
const MAX_ACCOUNTS: usize = 16 << 20;

pub struct Flattener {
    tree: Tree,
    budget: Budget,
    /// By node, since a later entry for a directory replaces its attributes.
    acls: std::collections::BTreeMap<NodeId, (Path, Box<[TextAcl]>)>,
    /// The directory of the last entry, unless a link led there. Entries mostly come folder by folder.
    recent: Option<(Path, NodeId)>,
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
    let (mut directories, mut missing, mut detour) = (Vec::new(), Vec::new(), 0);
    let (mut own_left, mut links) = (pending.len(), Vec::new());
    while let Some(name) = pending.pop() {
        let is_own = pending.len() < own_left;
        own_left = own_left.min(pending.len());
        let here = directories.last().copied().unwrap_or(Tree::ROOT);
        match tree.child(here, name).filter(|_| missing.is_empty()).map(|id| (id, &tree[id].content)) {
            _ if name == b".." => drop(missing.pop().map(drop).or_else(|| directories.pop().map(drop))),
            Some((id, Content::Directory(_))) => directories.push(id),
            Some((_, Content::Symlink(target))) => {
                links.extend(is_own.then_some(own_left));
                if target.starts_with(b"/") {
                    directories.clear();
                }
                let before = pending.len();
                pending.extend(names(target).rev());
                detour += 1 + pending.len() - before;
                if detour > MAX_DETOUR {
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
        Self { tree: Tree::default(), budget, acls: Default::default(), recent: None }
    }

    pub fn apply(&mut self, mut changes: Changes, cancel: &Cancel) -> Result<()> {
        // A layer may link to a file and hide its old name: that is a rename.
        let mut hidden = HashMap::new();
        if !changes.whiteouts.is_empty() {
            for (_, addition) in &changes.additions {
                if let Addition::HardLink(target, _) = addition {
                    cancel.check()?;
                    hidden.extend(find(&self.tree, target).map(|id| (target.clone(), id)));
                }
            }
            let listed: HashSet<&[u8]> = changes.additions.iter().map(|(path, _)| &**path).collect();
            // From the top down, so that none goes through a link that another removes.
            changes.whiteouts.sort_by_cached_key(|whiteout| names(&whiteout.directory).count());
            changes.whiteouts.iter().try_for_each(|whiteout| cancel.check().map(|()| self.hide(whiteout, &listed)))?;
        }
        self.recent = None;
        changes.additions.into_iter().try_for_each(|(path, addition)| {
            cancel.check()?;
            self.add(&path, addition, &hidden).map_err(|error| error.context(format_args!("entry {}", shown(&path))))
        })
    }

    fn hide(&mut self, whiteout: &Whiteout, listed: &HashSet<&[u8]>) {
        let path = &whiteout.directory;
        let Some(end) = walk(&self.tree, path).ok().filter(|end| end.missing.is_empty()) else { return };
        // Where this layer replaces a link on the way, the whiteout is about the new thing, not about the link's target.
        if !end.links.iter().filter_map(|below| ancestors(path).nth(*below)).any(|link| listed.contains(link)) {
            self.tree.unlink(end.directory, whiteout.name.as_deref());
        }
    }

    fn add(&mut self, path: &[u8], addition: Addition, hidden: &HashMap<Path, NodeId>) -> Result<()> {
        let (parent, name) = split(path);
        let (node, acls) = match addition {
            Addition::Node(node, acls) => (node, acls),
            Addition::HardLink(target, time) => {
                let found = find(&self.tree, &target).or_else(|| hidden.get(&target).copied());
                let id = found.filter(|id| !self.tree[*id].is_directory()).ok_or_else(|| {
                    Error::invalid(format!(
                        "it is a hard link to {}, which is missing or is a directory",
                        shown(&target)
                    ))
                })?;
                let directory = self.directory(parent, time)?;
                return self.tree.link(directory, name, id).map_err(explain);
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
            self.acls.insert(id, (path.into(), acls));
        }
        Ok(())
    }

    fn insert(&mut self, directory: NodeId, name: &[u8], node: Node) -> Result<NodeId> {
        let id = self.tree.add(node);
        self.tree.link(directory, name, id).map(|()| id).map_err(explain)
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

    /// `image` holds the data of the tree's files.
    pub fn finish(mut self, image: &Image<'_>) -> Result<Tree> {
        if self.tree.child(Tree::ROOT, b"lost+found").is_some_and(|id| !self.tree[id].is_directory()) {
            tracing::warn!("the image's /lost+found is not a directory, which e2fsck will want to repair");
        }
        if !self.acls.is_empty() {
            let present = self.tree.reachable();
            self.acls.retain(|id, _| present.contains(id));
        }
        let mut accounts: [Option<HashMap<String, u32>>; 2] = Default::default();
        for (id, (path, acls)) in self.acls {
            for TextAcl { name, text } in acls {
                let acl = Acl::from_text(&text, &mut |name, is_group| {
                    let known = match &mut accounts[usize::from(is_group)] {
                        Some(known) => known,
                        unread => unread.insert(read_accounts(
                            &self.tree,
                            image,
                            if is_group { "etc/group" } else { "etc/passwd" },
                        )?),
                    };
                    Ok(known.get(name).copied())
                });
                let set = acl.and_then(|acl| set_acl(&mut self.tree[id].attributes, name, &acl));
                set.map_err(|error| error.context(format_args!("entry {}", shown(&path))))?;
            }
        }
        Ok(self.tree)
    }
}

/// The ids by name. Of two lines with one name, the first counts.
fn read_accounts(tree: &Tree, image: &Image<'_>, path: &str) -> Result<HashMap<String, u32>> {
    let Some(Content::File(data)) = find(tree, path.as_bytes()).map(|id| &tree[id].content) else {
        return Ok(HashMap::new());
    };
    let bytes = image.read(data, MAX_ACCOUNTS).map_err(explain)?;
    let account = |line: &str| {
        let mut fields = line.split(':');
        Some((fields.next()?.to_owned(), fields.nth(1)?.parse().ok()?))
    };
    Ok(String::from_utf8_lossy(&bytes).lines().rev().filter_map(account).collect())
}
