//! The entry point for `davit-fuzz`: a build on one thread, with no download and no file.

use std::collections::BTreeMap;

use davit_archive::{Budget, Limits, decode};
use davit_base::{Result, task::Cancel};
use davit_ext4::{Device, Image, Node, NodeId, Options, Sizing, Stripes};

use crate::{device::ext4_error, flatten::Flattener, layer, layer_data::LayerData};

/// Writes the image of `layers` to `disk`, and gives the nodes of the tree that it should hold.
pub fn build(
    layers: &[Vec<u8>],
    limits: Limits,
    sizing: Sizing,
    disk: &dyn Device,
    spool: &dyn Device,
) -> Result<BTreeMap<NodeId, Node>> {
    let weights: Vec<u64> = layers.iter().map(|layer| layer.len() as u64).collect();
    let image = Image::new(disk, spool, Stripes::new(&weights));
    let budget = Budget::new(limits);
    let cancel = Cancel::default();

    let mut flattener = Flattener::new(budget.clone());
    let mut data = Vec::new();
    for (index, blob) in layers.iter().enumerate() {
        let (changes, blocks) = layer::read(decode(&blob[..])?, image.lane(index), budget.clone(), &cancel)?;
        flattener.apply(changes, &cancel)?;
        data.push(LayerData::Inflated { image: &image, blocks });
    }
    flattener.resolve_acls(&data, true)?;

    let tree = flattener.into_tree();
    let nodes = tree.reachable().into_iter().map(|id| (id, tree[id].clone())).collect();
    let lanes: Vec<_> = data.iter().filter_map(LayerData::blocks).collect();
    image.finish(tree, &lanes, &Options { sizing, identity: [7; 32], label: "rootfs" }).map_err(ext4_error)?;
    Ok(nodes)
}
