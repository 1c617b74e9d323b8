//! The file `env` in an instance's folder: the spec's variables, as `NAME=value` with a zero byte after each. Only its
//! owner can read it, and the database has no copy.

use std::path::Path;

use davit_base::{Error, Result};
use davit_store::durable::{self, Staged};
use davit_store::files;
use davit_vm::Environment;

use super::record::Record;

const NAME: &str = "env";

/// Does nothing if the file already holds these variables.
pub fn write(folder: &Path, env: &Environment) -> Result<()> {
    let path = folder.join(NAME);
    if env.is_empty() {
        return if path.exists() { durable::remove(&path).map(drop) } else { Ok(()) };
    }
    let content: String = env.entries().iter().map(|entry| format!("{entry}\0")).collect();
    write_private(&path, content.as_bytes())
}

/// Writes a file that only its owner can read, unless it has these bytes already. It creates no folder, so it cannot
/// bring back a part of an instance that was deleted just now.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    if files::read_optional(path)?.is_some_and(|before| before == bytes) {
        return Ok(());
    }
    let staged = Staged::private_file_in(durable::parent(path))?;
    staged.write_all(bytes)?;
    staged.commit(path)
}

/// Fails unless the file has exactly the variables that the record names, so a guest never starts without one.
pub fn read(folder: &Path, record: &Record) -> Result<Environment> {
    if record.options.env_names.is_empty() {
        return Ok(Environment::default());
    }
    let path = folder.join(NAME);
    let bytes = files::read_optional(&path)?.unwrap_or_default();
    let content = String::from_utf8_lossy(&bytes);

    let env = Environment::from_entries(content.split_inclusive('\0').filter_map(|entry| entry.strip_suffix('\0')));
    if env.names() != record.options.env_names {
        let error = Error::storage(format!("{} is missing or damaged", path.display()));
        return Err(error.hint(format!("create the instance {} again with its spec, which keeps its data", record.id)));
    }
    Ok(env)
}
