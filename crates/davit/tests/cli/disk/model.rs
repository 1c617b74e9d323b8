//! Random stacks of layers, and a model of the layer rules that keeps one flat map of paths.

use std::collections::BTreeMap;

use davit_testkit::tar::{Entry, file, folder, hardlink, symlink};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Debug)]
enum Step {
    File(u8, u16),
    Folder(u32),
    Symlink(String),
    HardLink(String),
    Whiteout,
    Opaque,
}

/// Few names, so that entries collide all the time.
fn path() -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(&["a", "b", "c"]), 1..4).prop_map(|names| names.join("/"))
}

fn step() -> impl Strategy<Value = (String, Step)> {
    let target =
        (prop::sample::select(&["", "/", "../", "../../"]), path()).prop_map(|(start, path)| format!("{start}{path}"));
    let step = prop_oneof![
        6 => (b'a'..=b'z', 0..9000_u16).prop_map(|(letter, length)| Step::File(letter, length)),
        3 => prop::sample::select(&[0o700, 0o750, 0o1777]).prop_map(Step::Folder),
        2 => target.prop_map(Step::Symlink),
        3 => path().prop_map(Step::HardLink),
        3 => Just(Step::Whiteout),
        1 => Just(Step::Opaque),
    ];
    (path(), step)
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

fn join(directory: &str, name: &str) -> String {
    format!("{directory}/{name}").trim_start_matches('/').to_owned()
}

/// A path's content, as in [`RandomImage::listing`].
#[derive(Clone, Default)]
struct Model(BTreeMap<String, String>);

impl Model {
    fn is_directory(&self, path: &str) -> bool {
        self.0.get(path).is_some_and(|what| what.ends_with('/'))
    }

    fn target(&self, path: &str) -> Option<&str> {
        self.0.get(path)?.strip_prefix("->")
    }

    /// `None` for a loop.
    fn resolve(&self, from: &str, path: &str, depth: u8) -> Option<String> {
        let start = if path.starts_with('/') { "" } else { from };
        path.split('/').filter(|name| !name.is_empty()).try_fold(start.to_owned(), |here, name| {
            match self.target(&join(&here, name)) {
                _ if name == ".." => Some(split(&here).0.to_owned()),
                Some(target) => self.resolve(&here, target, depth.checked_sub(1)?),
                None => Some(join(&here, name)),
            }
        })
    }

    fn locate(&self, path: &str) -> Option<String> {
        Some(join(&self.resolve("", split(path).0, 8)?, split(path).1))
    }

    fn empty(&mut self, directory: &str) {
        self.0.retain(|path, _| !path.starts_with(&join(directory, "")));
    }

    fn put(&mut self, path: &str, what: String) {
        let parent = split(path).0;
        if !parent.is_empty() && !self.is_directory(parent) {
            self.put(parent, "755/".into());
        }
        if !what.ends_with('/') {
            self.empty(path);
        }
        self.0.insert(path.to_owned(), what);
    }

    /// The model after this layer, or the place of a step that davit must refuse.
    fn apply(&self, layer: &[(String, Step)]) -> Result<Self, usize> {
        let is_marker = |step: &Step| matches!(step, Step::Whiteout | Step::Opaque);
        let mut next = self.clone();
        let markers = layer.iter().filter(|(_, step)| is_marker(step));
        let mut markers: Vec<_> =
            markers.map(|(path, step)| if let Step::Opaque = step { (&path[..], "") } else { split(path) }).collect();
        markers.sort_by_key(|(directory, _)| directory.len());
        for (directory, name) in markers {
            let replaces_link = |(path, step): &(String, Step)| {
                let is_link = next.locate(path).is_some_and(|found| next.target(&found).is_some());
                !is_marker(step) && join(directory, "").starts_with(&join(path, "")) && is_link
            };
            if let Some(directory) = next.resolve("", directory, 8).filter(|_| !layer.iter().any(replaces_link)) {
                let hidden = join(&directory, name);
                next.0.remove(&hidden);
                next.empty(hidden.trim_end_matches('/'));
            }
        }
        for (location, (path, step)) in layer.iter().enumerate() {
            let what = match step {
                Step::File(letter, length) => char::from(*letter).to_string().repeat((*length).into()),
                Step::Folder(mode) => format!("{mode:o}/"),
                Step::Symlink(target) => format!("->{target}"),
                Step::HardLink(target) => {
                    let found = |model: &Self| model.0.get(&model.locate(target)?).cloned();
                    let lower = found(self).filter(|_| layer.iter().any(|(_, step)| is_marker(step)));
                    found(&next).or(lower).filter(|what| !what.ends_with('/')).ok_or(location)?
                }
                Step::Whiteout | Step::Opaque => continue,
            };
            next.put(&next.locate(path).ok_or(location)?, what);
        }
        Ok(next)
    }
}

fn entry((path, step): &(String, Step)) -> Entry {
    match step {
        Step::File(letter, length) => file(path, vec![*letter; (*length).into()]),
        Step::Folder(mode) => folder(path).mode(*mode),
        Step::Symlink(target) => symlink(path, target),
        Step::HardLink(target) => hardlink(path, target),
        Step::Whiteout => file(join(split(path).0, &format!(".wh.{}", split(path).1)), ""),
        Step::Opaque => file(join(path, ".wh..wh..opq"), ""),
    }
}

/// An image that davit must accept.
#[derive(Clone, Debug)]
pub struct RandomImage {
    pub layers: Vec<Vec<Entry>>,
    /// Each path, with `MODE/` for a directory, `->TARGET` for a link and the content for a file.
    pub listing: BTreeMap<String, String>,
}

pub fn images(max_layers: usize) -> impl Strategy<Value = RandomImage> {
    prop::collection::vec(prop::collection::vec(step(), 0..14), 1..=max_layers).prop_map(|mut layers| {
        let mut model = Model::default();
        for layer in &mut layers {
            model = loop {
                match model.apply(layer) {
                    Ok(next) => break next,
                    Err(refused) => layer.remove(refused),
                };
            };
        }
        RandomImage { layers: layers.iter().map(|layer| layer.iter().map(entry).collect()).collect(), listing: model.0 }
    })
}

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}
