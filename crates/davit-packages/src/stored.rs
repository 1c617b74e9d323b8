//! States and records as JSON, each with the number of its format.

use std::path::Path;

use davit_base::{Error, Result};
use davit_store::files;
use serde::{Deserialize, de::DeserializeOwned};

pub const FORMAT: u32 = 1;

pub fn damaged(path: &Path, how: impl std::fmt::Display) -> Error {
    Error::storage(format!("{} {how}", path.display())).hint("run `davit cache check --repair`")
}

/// Reads a state or a record. One of a later format is a `Usage` error, so that nothing takes it for damage.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let Some(bytes) = files::read_optional(path)? else { return Ok(None) };
    let wrong = |cause| damaged(path, format_args!("is damaged: {cause}"));
    match serde_json::from_slice::<Head>(&bytes).map_err(wrong)?.format {
        ..=FORMAT => serde_json::from_slice(&bytes).map(Some).map_err(wrong),
        later => Err(Error::usage(format!("{} has the format {later}, which this davit cannot read", path.display()))
            .hint("use the newer davit that wrote it")),
    }
}

pub fn encode(value: &impl serde::Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|cause| Error::storage(format!("cannot write a record: {cause}")))
}
