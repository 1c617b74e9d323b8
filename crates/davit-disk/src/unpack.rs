//! Inflates layers on a pool of threads, each into its lane, and hands them over in the manifest's order.

use std::collections::HashMap;
use std::io::BufRead;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::Builder;

use davit_archive::{Budget, decode, read_ahead};
use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, IoContext, Result};
use davit_ext4::{Image, Lane, LaneBlocks, Stripes, spool_block};
use davit_oci::Descriptor;
use davit_store::durable::Staged;
use davit_store::{BlobReader, StateDir};

use crate::checksum::BlockSum;
use crate::device::FileDevice;
use crate::index::{LayerIndex, StagedIndex};
use crate::layer::{self, Changes};
use crate::parallel::layers_in_flight;
use crate::pull_failed;
use crate::replay::DonorLane;

/// The files of one disk under construction.
pub struct DiskDevices {
    pub disk: FileDevice,
    pub spool: FileDevice,
}

impl DiskDevices {
    fn lane_sums(&self, lane: &LaneBlocks) -> Vec<BlockSum> {
        let sums = lane.map.extents().iter().flat_map(|extent| match spool_block(extent.start) {
            Some(start) => self.spool.block_sums(start..start + extent.count),
            None => self.disk.block_sums(extent.blocks()),
        });
        sums.collect()
    }
}

/// A layer to inflate, and where to.
pub struct Task<'a> {
    /// The layer's place in the manifest.
    pub layer: usize,
    pub blob: BlobReader,
    pub devices: &'a DiskDevices,
    pub image: &'a Image<'a>,
    pub lane: usize,
}

pub struct Inflated<'a> {
    pub changes: Changes,
    pub image: &'a Image<'a>,
    pub blocks: LaneBlocks,
    pub index: Option<StagedIndex>,
}

/// The results of the threads, which end in any order.
pub struct Results<'a> {
    receiver: mpsc::Receiver<(usize, Result<Inflated<'a>>)>,
    early: HashMap<usize, Inflated<'a>>,
}

impl<'a> Results<'a> {
    /// Waits for a layer. Fails as soon as any layer does.
    pub fn wait_for(&mut self, layer: usize) -> Result<Inflated<'a>> {
        loop {
            if let Some(inflated) = self.early.remove(&layer) {
                return Ok(inflated);
            }
            let (ended, result) = self.receiver.recv().map_err(|_| Error::cancelled())?;
            self.early.insert(ended, result?);
        }
    }
}

pub struct Unpacker<'a> {
    pub layers: &'a [Descriptor],
    pub budget: &'a Budget,
    /// Where the layers' indexes are staged, if they are wanted.
    pub index_dir: Option<&'a StateDir>,
    pub cancel: &'a Cancel,
}

impl Unpacker<'_> {
    /// Starts the tasks in their order, and runs `consume` meanwhile. If that fails, the tasks are stopped.
    pub fn run<'t, T>(&self, tasks: Vec<Task<'t>>, consume: impl FnOnce(Results<'t>) -> Result<T>) -> Result<T> {
        let stoppers: Vec<_> = tasks.iter().map(|task| task.blob.stopper()).collect();
        let threads = layers_in_flight().min(tasks.len());
        let queue = Mutex::new(tasks.into_iter());
        let next_task = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();

        std::thread::scope(|scope| {
            let (sender, receiver) = mpsc::channel();
            for started in 0..threads {
                let sender = sender.clone();
                let work = move || {
                    while let Some(task) = next_task() {
                        let layer = task.layer;
                        let result = self.inflate(task).map_err(|error| self.in_layer(layer, error));
                        if sender.send((layer, result)).is_err() {
                            break;
                        }
                    }
                };
                match Builder::new().spawn_scoped(scope, work) {
                    Ok(_) => {}
                    Err(cause) if started == 0 => {
                        return Err(task::no_thread(cause));
                    }
                    Err(_) => break,
                }
            }
            drop(sender);

            let result = consume(Results { receiver, early: HashMap::new() });
            if result.is_err() {
                for stop in &stoppers {
                    stop();
                }
            }
            result
        })
    }

    fn inflate<'t>(&self, mut task: Task<'t>) -> Result<Inflated<'t>> {
        let descriptor = &self.layers[task.layer];
        let budget = self.budget.share();
        let (changes, blocks) = self.read_layer(&mut task.blob, task.image.lane(task.lane), budget.clone())?;

        let Some(state_dir) = self.index_dir else {
            return Ok(Inflated { changes, image: task.image, blocks, index: None });
        };
        let index = LayerIndex { changes, spent: budget.spent(), sums: task.devices.lane_sums(&blocks) };
        let staged = index.stage(state_dir, descriptor)?;
        Ok(Inflated { changes: index.changes, image: task.image, blocks, index: Some(staged) })
    }

    /// Inflates `blob` on one more thread, while this one writes its files to `lane`.
    fn read_layer(&self, blob: &mut BlobReader, lane: Lane<'_>, budget: Budget) -> Result<(Changes, LaneBlocks)> {
        // Bytes that were altered on the way look like a damaged archive long before the digest tells.
        let may_be_altered = |error: &Error| error.kind() == ErrorKind::InvalidContent && !self.budget.is_exceeded();
        let stop_reading = blob.stopper();
        let write_files = |tar: &mut dyn BufRead| {
            let result = layer::read(tar, lane, budget, self.cancel);
            if result.as_ref().is_err_and(|error| !may_be_altered(error)) {
                stop_reading();
            }
            result
        };

        let result = decode(self.cancel.watch(&mut *blob)).and_then(|tar| read_ahead(tar, write_files));
        if result.as_ref().is_err_and(may_be_altered) {
            blob.finish()?;
        }
        result
    }

    /// Inflates a replayed layer into a nameless file in `folder`, for the blocks that no donor has.
    pub fn reinflate(&self, layer: usize, mut blob: BlobReader, folder: &Path) -> Result<DonorLane> {
        tracing::info!(
            "inflating layer {} again, since no cached disk has all of it intact",
            self.layers[layer].digest
        );
        let device = FileDevice::temporary(Staged::file_in(folder)?);
        // With this weight the lane never overflows into the spool.
        let image = Image::new(&device, &device, Stripes::new(&[u64::MAX]));
        let (_, blocks) = self
            .read_layer(&mut blob, image.lane(0), self.budget.renewed())
            .map_err(|error| self.in_layer(layer, error))?;
        let staged = device.into_file();
        Ok(DonorLane { file: Arc::new(staged.file().try_clone().at("open", staged.path())?), map: blocks.map })
    }

    /// Names the layer in an error.
    pub fn in_layer(&self, layer: usize, error: Error) -> Error {
        let error = error.context(format_args!("layer {}", self.layers[layer].digest));
        match error.kind() {
            ErrorKind::InvalidContent if self.budget.is_exceeded() => error.hint(
                "if the image is really that large, raise `max_entries` or `max_unpacked_bytes` under [disk] in davit.toml",
            ),
            ErrorKind::Verification | ErrorKind::Network | ErrorKind::NotFound | ErrorKind::Denied => pull_failed(error),
            _ => error,
        }
    }
}
