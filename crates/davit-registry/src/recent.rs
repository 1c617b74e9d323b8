//! A bounded cache in memory, which forgets what was not used recently.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Two generations: when the young one is full, the old one is dropped. A hit moves an entry to the young one.
pub struct Recent<K, V>(Mutex<Generations<K, V>>);

struct Generations<K, V> {
    young: HashMap<K, (V, u64)>,
    old: HashMap<K, (V, u64)>,
    young_weight: u64,
    limit: u64,
}

impl<K: Eq + Hash, V: Clone> Generations<K, V> {
    fn get(&mut self, key: &K) -> Option<V> {
        if let Some((value, _)) = self.young.get(key) {
            return Some(value.clone());
        }
        let (key, (value, weight)) = self.old.remove_entry(key)?;
        self.insert(key, value.clone(), weight);
        Some(value)
    }

    fn insert(&mut self, key: K, value: V, weight: u64) {
        if self.young_weight + weight > self.limit {
            self.old = std::mem::take(&mut self.young);
            self.young_weight = 0;
        }
        self.young_weight += weight;
        self.young_weight -= self.young.insert(key, (value, weight)).map_or(0, |(_, replaced)| replaced);
    }
}

impl<K: Eq + Hash, V: Clone> Recent<K, V> {
    /// Holds entries whose weights add up to about `capacity`.
    pub fn new(capacity: u64) -> Self {
        Self(Mutex::new(Generations {
            young: HashMap::new(),
            old: HashMap::new(),
            young_weight: 0,
            limit: capacity / 2,
        }))
    }

    fn lock(&self) -> MutexGuard<'_, Generations<K, V>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.lock().get(key)
    }

    pub fn insert(&self, key: K, value: V, weight: u64) {
        self.lock().insert(key, value, weight);
    }

    pub fn get_or_insert(&self, key: K, weight: u64, make: impl FnOnce() -> V) -> V {
        let mut generations = self.lock();
        generations.get(&key).unwrap_or_else(|| {
            let value = make();
            generations.insert(key, value.clone(), weight);
            value
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_is_used_stays_and_the_rest_goes() {
        let recent = super::Recent::new(10);
        for key in 0..100 {
            recent.insert(key, key, 1);
            assert_eq!(recent.get(&0), Some(0));
        }
        assert_eq!([recent.get(&50), recent.get(&99)], [None, Some(99)]);
    }
}
