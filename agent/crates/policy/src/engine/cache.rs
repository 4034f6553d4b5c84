//! A bounded map of answers that can always be worked out again.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::RwLock;

/// Starts afresh when full. That costs a sandbox that floods it one recomputation for each key it
/// really uses, and costs readers no bookkeeping.
pub(super) struct Cache<K, V> {
    capacity: usize,
    map: RwLock<HashMap<K, V>>,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, map: RwLock::default() }
    }

    pub fn get_or_insert<Q>(&self, key: &Q, compute: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.map.read().ok().and_then(|map| map.get(key).cloned()) {
            return value;
        }
        let value = compute();
        if let Ok(mut map) = self.map.write() {
            if map.len() >= self.capacity {
                map.clear();
            }
            map.insert(key.to_owned(), value.clone());
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::Cache;

    #[test]
    fn remembers_answers_and_never_outgrows_its_capacity() {
        let cache = Cache::new(4);
        for key in 0..100 {
            assert_eq!(cache.get_or_insert(&key, || key), key);
            assert_eq!(cache.get_or_insert(&key, || -1), key);
            assert!(cache.map.read().unwrap().len() <= 4);
        }
    }
}
