//! Internal to davit, with no stable API: what the fuzz targets check, and the seeds that they start from.
//!
//! `fuzz/` wraps each [`Target`] for libFuzzer. This crate's own test runs each on its seeds and on a few hundred
//! mutations of them.
#![allow(clippy::unwrap_used)]

mod archive;
mod keys;
mod layers;
mod manifest;
mod opamp;
mod reference;
mod script;
mod signatures;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;

use davit_base::{Error, ErrorKind};
use davit_oci::Digest;

pub use self::signatures::{Claims, Envelopes};
pub use self::{
    archive::Archives, keys::Keys, layers::Layers, manifest::Manifests, opamp::Opamp, reference::References,
};

pub trait Target: Sized {
    /// Files that the target writes to `keep` are there again in the next run on the same corpus.
    fn open(keep: &Path) -> Self;

    /// Inputs that davit accepts.
    fn seeds(&self) -> Vec<Vec<u8>>;

    /// Panics if a property does not hold. Says whether davit accepted the input.
    fn check(&self, input: &[u8]) -> bool;

    /// Opens the target for `cargo fuzz` in `folder`, and adds the seeds to the corpus of `binary`.
    fn open_with_corpus(folder: &str, binary: &str) -> Self {
        let [corpus, keep] = [binary, "keep"].map(|name| Path::new(folder).join("corpus").join(name));
        fs::create_dir_all(&corpus).unwrap();
        fs::create_dir_all(&keep).unwrap();

        let target = Self::open(&keep);
        for seed in target.seeds() {
            fs::write(corpus.join(Digest::of(&seed).hex()), seed).unwrap();
        }
        target
    }
}

/// The body of a libFuzzer binary for one [`Target`].
#[macro_export]
macro_rules! fuzz {
    ($target:ident) => {
        thread_local! {
            static TARGET: $crate::$target = $crate::Target::open_with_corpus(env!("CARGO_MANIFEST_DIR"), env!("CARGO_BIN_NAME"));
        }
        libfuzzer_sys::fuzz_target!(init: TARGET.with(|_| ()), |input: &[u8]| {
            TARGET.with(|target| $crate::Target::check(target, input));
        });
    };
}

/// Returns the value. An error must be of this `kind` and one printable line.
#[track_caller]
fn accepted<T>(result: Result<T, Error>, kind: ErrorKind) -> Option<T> {
    let check = |error: &Error| {
        let line = error.to_string();
        assert_eq!(error.kind(), kind, "{line}");
        assert!(!line.is_empty() && !line.contains(char::is_control), "{line:?}");
    };
    result.inspect_err(check).ok()
}

/// An input whose first byte chooses what the rest is.
fn tagged(tag: u8, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [&[tag], rest.as_ref()].concat()
}
