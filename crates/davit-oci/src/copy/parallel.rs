//! Runs requests side by side, up to a limit.

use std::collections::BTreeMap;

use davit_base::Result;
use futures_util::{StreamExt, TryStreamExt, stream};

/// Runs at most `jobs` at a time, and stops at the first failure. The results are in the order of `work`.
pub(super) async fn in_parallel<T, F: Future<Output = Result<T>>>(
    jobs: usize,
    work: impl Iterator<Item = F>,
) -> Result<Vec<T>> {
    let work: Vec<_> = work.enumerate().map(numbered).collect();
    let done: BTreeMap<usize, T> = stream::iter(work).buffer_unordered(jobs.max(1)).try_collect().await?;
    Ok(done.into_values().collect())
}

async fn numbered<T>((number, work): (usize, impl Future<Output = Result<T>>)) -> Result<(usize, T)> {
    Ok((number, work.await?))
}
