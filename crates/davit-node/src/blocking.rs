//! Blocking work on the state folder.

use davit_base::{Result, task};
use davit_store::StateDir;

/// Runs `work` off the async threads.
pub async fn with_state_dir<T: Send + 'static>(
    state_dir: &StateDir,
    work: impl FnOnce(&StateDir) -> Result<T> + Send + 'static,
) -> Result<T> {
    let state_dir = state_dir.clone();
    task::blocking(move || work(&state_dir)).await
}
