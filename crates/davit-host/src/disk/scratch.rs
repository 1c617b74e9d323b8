//! An instance's scratch disk: an empty file system for the writable half of its overlay.

use davit_base::{Result, units::Size};
use davit_ext4::{Attributes, Image, Node, Options, Sizing, Time, Tree};
use davit_store::durable::Staged;

use super::device::{FileDevice, explain};

/// Formats an empty file, sparsely, with the folders `upper` and `work`. `name` decides its UUID.
pub fn format_scratch(file: &Staged, size: Size, name: &str) -> Result<()> {
    let mut tree = Tree::default();
    for name in ["upper", "work"] {
        let folder = tree.add(Node::directory(Attributes::plain(0o755, Time::default())));
        tree.link(Tree::ROOT, name.as_bytes(), folder).map_err(explain)?;
    }
    let sizing = Sizing::Exactly(super::whole_blocks(size)?);
    let options = Options { sizing, identity: super::build::identity(&format!("scratch {name}")), label: "scratch" };
    Image::without_data(&FileDevice::new(file)).finish(tree, Vec::new(), &options).map(drop).map_err(explain)
}
