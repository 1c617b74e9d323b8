//! The blocking half of a build: from layers, inflated or replayed, to finished file systems.
//!
//! A flat disk is one disk of all the layers. For a stack the same single tree is built, and at each cut its changes
//! since the last cut become one disk. No disk is finished before the last cut, so until then every layer's data can
//! still be read where its lane put it.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::ops::Range;
use std::path::PathBuf;

use davit_archive::Budget;
use davit_base::Result;
use davit_base::task::Cancel;
use davit_ext4::{Content, FileData, Image, Lane, LaneBlocks, Options, Sizing, Stripes, Summary, Tree};
use davit_oci::{Descriptor, Digest};
use davit_store::durable::{self, Staged};
use davit_store::{BlobReader, StateDir};

use crate::attributes::DroppedXattrs;
use crate::device::{FileDevice, ext4_error};
use crate::diff::{self, Census};
use crate::flatten::Flattener;
use crate::index::{LayerIndex, StagedIndex};
use crate::key::identity;
use crate::layer::{AdditionKind, Changes};
use crate::layer_data::LayerData;
use crate::meta::DiskSummary;
use crate::parallel;
use crate::replay::{self, Donor, LaneMaps, Reinflate, ReplayedLane};
use crate::unpack::{DiskDevices, Results, Task, Unpacker};
use crate::verity::TreeBuilder;

/// The largest layer starts first, since it ends last. Only layers up to this size go before it: they take no time,
/// and their round trips should not wait for the end.
const TINY_LAYER_BYTES: u64 = 256 << 10;

pub struct DiskPlan {
    pub layers: Range<usize>,
    /// The disk's UUID and its hash tree's salt come from this.
    pub key: String,
    /// False for a disk of a stack that exists already. Its layers are still needed for the tree.
    pub is_wanted: bool,
}

/// A complete disk that is not synced and has no name yet.
pub struct BuiltDisk {
    pub file: Staged,
    pub hash_tree: Option<Staged>,
    pub summary: DiskSummary,
    pub lanes: LaneMaps,
}

pub struct Job {
    /// The digest of the manifest.
    pub image: Digest,
    pub layers: Vec<Descriptor>,
    pub disks: Vec<DiskPlan>,
    pub stacked: bool,
    pub verity: bool,
    pub sizing: Sizing,
    pub budget: Budget,
    pub donors: Vec<Donor>,
    /// Where the disks are staged.
    pub folder: PathBuf,
    pub state_dir: StateDir,
    /// Whether to index the layers that are inflated.
    pub index_layers: bool,
}

pub struct Output {
    /// One for each plan, and `None` where the disk was not wanted.
    pub disks: Vec<Option<BuiltDisk>>,
    pub indexes: Vec<StagedIndex>,
    pub dropped: DroppedXattrs,
}

/// What a disk needs to be finished.
struct Contents {
    tree: Tree,
    /// The lane of the files that a stacked disk repeats from lower ones.
    copied_up: Option<LaneBlocks>,
}

struct Flattened<'a> {
    layers: Vec<LayerData<'a>>,
    /// One for each plan, and `None` where the disk is not wanted.
    contents: Vec<Option<Contents>>,
    indexes: Vec<StagedIndex>,
    dropped: DroppedXattrs,
}

impl Job {
    /// `open_blob` starts the download of a layer.
    pub fn run(&self, open_blob: impl Fn(&Descriptor) -> BlobReader + Sync, cancel: &Cancel) -> Result<Output> {
        let indexes = self.load_indexes()?;
        let mut to_inflate: Vec<usize> = (0..self.layers.len()).filter(|layer| indexes[*layer].is_none()).collect();
        to_inflate
            .sort_by_key(|layer| (self.layers[*layer].size > TINY_LAYER_BYTES, Reverse(self.layers[*layer].size)));
        let blobs: Vec<_> = to_inflate.into_iter().map(|layer| (layer, open_blob(&self.layers[layer]))).collect();

        let mut devices = Vec::new();
        for plan in &self.disks {
            let is_needed = plan.is_wanted || indexes[plan.layers.clone()].iter().any(Option::is_none);
            devices.push(if is_needed { Some(self.create_devices(plan)?) } else { None });
        }
        let images: Vec<Option<Image<'_>>> = (self.disks.iter().zip(&devices))
            .map(|(plan, devices)| devices.as_ref().map(|it| Image::new(&it.disk, &it.spool, self.stripes(plan))))
            .collect();

        let mut tasks = Vec::new();
        for (layer, blob) in blobs {
            let disk = self.disks.partition_point(|plan| plan.layers.end <= layer);
            if let (Some(devices), Some(image)) = (&devices[disk], &images[disk]) {
                let lane = layer - self.disks[disk].layers.start;
                tasks.push(Task { layer, blob, devices, image, lane });
            }
        }
        let unpacker = Unpacker {
            layers: &self.layers,
            budget: &self.budget,
            index_dir: self.index_layers.then_some(&self.state_dir),
            cancel,
        };
        let reinflate = |layer| unpacker.reinflate(layer, open_blob(&self.layers[layer]), &self.folder);
        let Flattened { layers, contents, indexes, dropped } =
            unpacker.run(tasks, |results| self.flatten(&unpacker, results, indexes, &images, &reinflate))?;
        tracing::debug!("unpacked every layer");

        let finished =
            parallel::map(contents.into_iter().enumerate().collect(), self.disks.len(), |(disk, contents)| {
                let (Some(contents), Some(image), Some(devices)) = (contents, &images[disk], &devices[disk]) else {
                    return Ok(None);
                };
                let plan = &self.disks[disk];
                self.finish(plan, contents, image, &devices.disk, &layers[plan.layers.clone()], cancel).map(Some)
            })?;

        let mut disks = Vec::new();
        for ((plan, devices), summary) in self.disks.iter().zip(devices).zip(finished) {
            disks.push(match devices.zip(summary) {
                Some((devices, summary)) => Some(self.describe(plan, devices.disk, &summary)?),
                None => None,
            });
        }
        Ok(Output { disks, indexes, dropped })
    }

    /// Returns the index of each layer that can be replayed, and makes the folders for the indexes of the others.
    fn load_indexes(&self) -> Result<Vec<Option<LayerIndex>>> {
        if self.index_layers {
            let paths = self.layers.iter().map(|layer| self.state_dir.layer_index(&layer.digest));
            let folders: HashSet<_> = paths.map(|path| durable::parent(&path).to_owned()).collect();
            for folder in folders {
                durable::create_dir_all(&folder)?;
                durable::sweep(&folder)?;
            }
        }
        parallel::map(self.layers.iter().collect(), parallel::cores(), |layer: &Descriptor| {
            let has_donor = self.donors.iter().any(|donor| donor.lanes.contains(&layer.digest));
            Ok(if has_donor { LayerIndex::load(&self.state_dir, layer) } else { None })
        })
    }

    fn create_devices(&self, plan: &DiskPlan) -> Result<DiskDevices> {
        let file = Staged::file_in(&self.folder)?;
        let disk = if plan.is_wanted {
            FileDevice::new(file).with_hash_tree(self.verity.then(|| TreeBuilder::new(&plan.key)))
        } else {
            FileDevice::temporary(file)
        };
        Ok(DiskDevices { disk, spool: FileDevice::temporary(Staged::file_in(&self.folder)?) })
    }

    /// A lane for each layer. A stacked disk has one more, for the files that it repeats from lower disks.
    fn stripes(&self, plan: &DiskPlan) -> Stripes {
        let mut weights: Vec<u64> = self.layers[plan.layers.clone()].iter().map(|layer| layer.size).collect();
        if self.stacked {
            weights.push(0);
        }
        Stripes::new(&weights)
    }

    /// Applies each layer as soon as those below it are applied, while larger ones above are still being read.
    fn flatten<'a>(
        &self,
        unpacker: &Unpacker<'_>,
        mut results: Results<'a>,
        mut indexes: Vec<Option<LayerIndex>>,
        images: &[Option<Image<'_>>],
        reinflate: &'a Reinflate<'a>,
    ) -> Result<Flattened<'a>> {
        let mut flattener = Flattener::new(self.budget.clone());
        let mut census = Census::default();
        let mut done = Flattened {
            layers: Vec::new(),
            contents: Vec::new(),
            indexes: Vec::new(),
            dropped: DroppedXattrs::default(),
        };

        for (plan, image) in self.disks.iter().zip(images) {
            let image = image.as_ref().filter(|_| plan.is_wanted);
            for layer in plan.layers.clone() {
                let in_layer = |error| unpacker.in_layer(layer, error);
                let (mut changes, data) = match indexes[layer].take() {
                    Some(index) => {
                        self.replay(layer, index, image, layer - plan.layers.start, reinflate).map_err(in_layer)?
                    }
                    None => {
                        let inflated = results.wait_for(layer)?;
                        done.indexes.extend(inflated.index);
                        (inflated.changes, LayerData::Inflated { image: inflated.image, blocks: inflated.blocks })
                    }
                };
                for name in std::mem::take(&mut changes.dropped.0) {
                    done.dropped.add(name);
                }
                flattener.apply(changes, unpacker.cancel).map_err(in_layer)?;
                done.layers.push(data);
            }

            if self.stacked {
                // This disk may be the top of one image and a lower disk of another, and has the same bytes in both.
                flattener.resolve_acls(&done.layers, false)?;
                done.contents.push(cut(&mut flattener, &mut census, plan, image, &done.layers, unpacker.cancel)?);
            }
        }

        flattener.resolve_acls(&done.layers, true)?;
        if !self.stacked {
            done.contents.push(Some(Contents { tree: flattener.into_tree(), copied_up: None }));
        }
        Ok(done)
    }

    /// Takes a layer from its index. With an `image`, its files get their blocks in that image's `lane`.
    fn replay<'a>(
        &self,
        layer: usize,
        index: LayerIndex,
        image: Option<&Image<'_>>,
        lane: usize,
        reinflate: &'a Reinflate<'a>,
    ) -> Result<(Changes, LayerData<'a>)> {
        let LayerIndex { mut changes, spent, sums } = index;
        self.budget.spend(spent)?;
        let replayed = ReplayedLane::new(layer, &self.layers[layer].digest, sums, &self.donors, reinflate);
        let blocks = image.map(|image| image.allocate_lane(lane, replayed.blocks()));
        if let Some(blocks) = &blocks {
            for addition in &mut changes.additions {
                if let AdditionKind::Node { node, .. } = &mut addition.kind
                    && let Content::File(data) = &mut node.content
                {
                    blocks.place(data);
                }
            }
        }
        Ok((changes, LayerData::Replayed { lane: Box::new(replayed), blocks }))
    }

    /// Writes a disk's metadata, and then the data of its replayed layers.
    fn finish(
        &self,
        plan: &DiskPlan,
        contents: Contents,
        image: &Image<'_>,
        device: &FileDevice,
        layers: &[LayerData<'_>],
        cancel: &Cancel,
    ) -> Result<Summary> {
        let lanes: Vec<_> = layers.iter().filter_map(LayerData::blocks).chain(&contents.copied_up).collect();
        let options = Options { sizing: self.sizing, identity: identity(&plan.key), label: "rootfs" };
        let summary = image.finish(contents.tree, &lanes, &options).map_err(ext4_error)?;

        let mut replayed = Vec::new();
        for (layer, map) in layers.iter().zip(&summary.lanes) {
            if let LayerData::Replayed { lane, .. } = layer {
                replayed.push((&**lane, map));
            }
        }
        replay::fill(device, &replayed, cancel)?;

        let Summary { size, used_bytes, inodes, moved_bytes, .. } = summary;
        let replayed_layers = replayed.len();
        tracing::info!(resolved_digest = %self.image, size, used_bytes, inodes, moved_bytes, replayed_layers, "built a root disk");
        Ok(summary)
    }

    fn describe(&self, plan: &DiskPlan, device: FileDevice, summary: &Summary) -> Result<BuiltDisk> {
        let mut lanes = LaneMaps::default();
        for (layer, map) in self.layers[plan.layers.clone()].iter().zip(&summary.lanes) {
            lanes.insert(&layer.digest, map);
        }
        let hash_tree = device.hash_tree().map(|tree| tree.stage(summary.size, &self.folder)).transpose()?;
        let summary = DiskSummary {
            size_bytes: summary.size,
            used_bytes: summary.used_bytes,
            inodes: summary.inodes,
            checksum: device.checksum(summary.size),
        };
        Ok(BuiltDisk { file: device.into_file(), hash_tree, summary, lanes })
    }
}

/// Ends one disk of a stack, and returns its contents if it has an `image`. `census` is that of the cut before.
fn cut(
    flattener: &mut Flattener,
    census: &mut Census,
    plan: &DiskPlan,
    image: Option<&Image<'_>>,
    layers: &[LayerData<'_>],
    cancel: &Cancel,
) -> Result<Option<Contents>> {
    let layer_starts = flattener.layer_starts();
    let tree = flattener.tree();
    let before = std::mem::replace(census, Census::of(tree));

    let mut contents = None;
    if let Some(image) = image {
        let mut lane = image.lane(plan.layers.len());
        let difference = diff::since_checkpoint(tree, &before, census, |id, data| match layer_starts.layer_of(id) {
            layer if plan.layers.contains(&layer) => Ok(data.clone()),
            layer => copy_up(data, &layers[layer], &mut lane, cancel),
        })?;
        contents = Some(Contents { tree: difference, copied_up: Some(lane.finish().map_err(ext4_error)?) });
    }
    tree.checkpoint();
    Ok(contents)
}

/// Writes a file of a lower disk again.
fn copy_up(file: &FileData, from: &LayerData<'_>, to: &mut Lane<'_>, cancel: &Cancel) -> Result<FileData> {
    let mut writer = to.file(file.size()).map_err(ext4_error)?;
    from.read(file, u64::MAX, |offset, bytes| {
        cancel.check()?;
        writer.write(offset, bytes).map_err(ext4_error)
    })?;
    writer.finish().map_err(ext4_error)
}
