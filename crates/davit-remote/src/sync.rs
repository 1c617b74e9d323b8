//! Locking without poisoning.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Every mutex in this crate guards a value that is valid between any two statements, so a panic cannot spoil it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
