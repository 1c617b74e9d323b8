//! Runs blocking work on a few threads.

use std::sync::{Mutex, PoisonError};
use std::thread::Builder;

use davit_base::Result;

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// How many layers are downloaded at once, and how many are inflated at once. Each takes about 4 MiB. There are more
/// than cores because some wait for the network, and a registry is not asked for more than 32.
pub(crate) fn layers_in_flight() -> usize {
    (cores() + 4).clamp(6, 32)
}

/// Applies `work` to each item on up to `threads` threads, and returns the results in the items' order. After an error
/// no further item is started. The calling thread is one of the workers, so this succeeds even if no other can start.
pub fn map<T: Send, R: Send>(items: Vec<T>, threads: usize, work: impl Fn(T) -> Result<R> + Sync) -> Result<Vec<R>> {
    let threads = threads.min(items.len());
    let queue = Mutex::new(items.into_iter().enumerate());
    let lock_queue = || queue.lock().unwrap_or_else(PoisonError::into_inner);
    let results = Mutex::new(Vec::new());
    let span = tracing::Span::current();

    let run = || {
        let _entered = span.enter();
        loop {
            let Some((position, item)) = lock_queue().next() else { break };
            let result = work(item);
            if result.is_err() {
                lock_queue().by_ref().for_each(drop);
            }
            results.lock().unwrap_or_else(PoisonError::into_inner).push((position, result));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            if Builder::new().spawn_scoped(scope, run).is_err() {
                break;
            }
        }
        run();
    });

    let mut results = results.into_inner().unwrap_or_else(PoisonError::into_inner);
    results.sort_by_key(|(position, _)| *position);
    results.into_iter().map(|(_, result)| result).collect()
}
