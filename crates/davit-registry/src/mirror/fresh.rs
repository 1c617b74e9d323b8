//! Answers that are worked out once for all who ask at the same time, and then count for a while.

use std::sync::Arc;
use std::time::{Duration, Instant};

use davit_base::Result;
use tokio::sync::Mutex;

use crate::recent::Recent;

/// Long enough for all who waited to share a failure, short enough for a retry to be a real one.
const FAILURE_LIFE: Duration = Duration::from_secs(1);

type Slot<V> = Arc<Mutex<Option<(Instant, Result<V>)>>>;

pub struct Fresh<V> {
    slots: Recent<String, Slot<V>>,
    life: Duration,
}

impl<V: Clone> Fresh<V> {
    pub fn new(entries: u64, life: Duration) -> Self {
        Self { slots: Recent::new(entries), life }
    }

    /// If whoever runs `work` goes away, the next in line runs its own.
    pub async fn get<F: Future<Output = Result<V>>>(&self, key: String, work: impl FnOnce() -> F) -> Result<V> {
        let (asked, slot) = (Instant::now(), self.slots.get_or_insert(key, 1, Slot::default));
        let mut slot = slot.lock().await;
        if let Some((made, answer)) = &*slot {
            let life = if answer.is_ok() { self.life } else { self.life.min(FAILURE_LIFE) };
            if *made + life >= asked {
                return answer.clone();
            }
        }
        let answer = Box::pin(work()).await;
        *slot = Some((Instant::now(), answer.clone()));
        answer
    }
}
