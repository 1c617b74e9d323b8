//! A cache whose values are computed once for all callers who ask at the same time, and then kept for a TTL.

use std::sync::Arc;
use std::time::{Duration, Instant};

use davit_base::{Error, Result};
use quick_cache::sync::Cache;
use tokio::sync::Mutex;

/// Long enough for all who waited to share a failure, short enough for a retry to be a real one.
const FAILURE_TTL: Duration = Duration::from_secs(1);

struct Cached<V> {
    computed: Instant,
    result: Result<V>,
}

type Slot<V> = Arc<Mutex<Option<Cached<V>>>>;

pub struct SingleFlightCache<V> {
    slots: Cache<String, Slot<V>>,
    ttl: Duration,
}

impl<V: Clone> SingleFlightCache<V> {
    pub fn new(entries: usize, ttl: Duration) -> Self {
        Self { slots: Cache::new(entries), ttl }
    }

    /// Returns the cached result, or that of `work`. If the caller that runs `work` is dropped, the next runs its own.
    pub async fn get<F: Future<Output = Result<V>>>(&self, key: String, work: impl FnOnce() -> F) -> Result<V> {
        let asked = Instant::now();
        let slot = self.slots.get_or_insert_with(&key, || Ok::<_, Error>(Slot::default()))?;
        let mut slot = slot.lock().await;
        if let Some(cached) = &*slot {
            let ttl = if cached.result.is_ok() { self.ttl } else { self.ttl.min(FAILURE_TTL) };
            if cached.computed + ttl >= asked {
                return cached.result.clone();
            }
        }

        let result = Box::pin(work()).await;
        *slot = Some(Cached { computed: Instant::now(), result: result.clone() });
        result
    }

    pub fn remove(&self, key: &str) {
        self.slots.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn concurrent_callers_share_one_result_even_with_no_ttl() {
        let cache = SingleFlightCache::new(8, Duration::ZERO);
        let get = |value| {
            cache.get("key".into(), move || async move {
                tokio::task::yield_now().await;
                Ok(value)
            })
        };
        assert_eq!(tokio::try_join!(biased; get(1), get(2)).unwrap(), (1, 1));
        tokio::time::sleep(Duration::from_millis(1)).await;
        assert_eq!(get(3).await.unwrap(), 3);
    }
}
