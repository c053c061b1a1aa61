//! Long-lived rows: the latest writes in memory, over a shelf that holds the rest.
//!
//! Applying a write never waits for the shelf. And since the shelf changes only in a spill, a clone
//! is a consistent view for as long as spills are held off, which is what a snapshot needs.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use cornus_net::env::{self, Instant};
use imbl::OrdMap;

use super::shelf::{Shelf, Shelves};

#[derive(Clone)]
pub(crate) struct Table {
    /// Each row with the number of its write. `None` hides the shelf's row.
    recent: OrdMap<Bytes, (u64, Option<Bytes>)>,
    recent_bytes: usize,
    writes: u64,
    last_write: Instant,
    shelves: Arc<dyn Shelves>,
    /// Made on first use.
    shelf: Arc<OnceLock<Box<dyn Shelf>>>,
}

fn weight(key: &Bytes, value: &Option<Bytes>) -> usize {
    size_of::<(Bytes, u64, Option<Bytes>)>() + key.len() + value.as_ref().map_or(0, Bytes::len)
}

impl Table {
    pub(super) fn new(shelves: Arc<dyn Shelves>) -> Self {
        Self {
            recent: OrdMap::new(),
            recent_bytes: 0,
            writes: 0,
            last_write: env::now(),
            shelves,
            shelf: Arc::default(),
        }
    }

    pub(super) fn shelves(&self) -> Arc<dyn Shelves> {
        self.shelves.clone()
    }

    pub(super) fn get(&self, key: &Bytes) -> io::Result<Option<Bytes>> {
        match (self.recent.get(key), self.shelf.get()) {
            (Some((_, value)), _) => Ok(value.clone()),
            (None, Some(shelf)) => shelf.get(key),
            (None, None) => Ok(None),
        }
    }

    pub(super) fn put(&mut self, key: Bytes, value: Option<Bytes>) {
        self.writes += 1;
        self.last_write = env::now();
        self.recent_bytes += weight(&key, &value);
        let replaced = self.recent.insert(key.clone(), (self.writes, value));
        self.recent_bytes -= replaced.map_or(0, |(_, old)| weight(&key, &old));
    }

    /// The rows in key order.
    pub(super) fn rows_from(self, mut from: Bytes) -> impl Iterator<Item = io::Result<(Bytes, Bytes)>> + Send {
        let mut next_row = move || loop {
            let shelved = self.shelf.get().map(|shelf| shelf.first_from(&from)).transpose()?.flatten();
            let recent = self.recent.range(from.clone()..).next().map(|(key, (_, value))| (key.clone(), value.clone()));
            // Of equal keys the first wins.
            let candidates = recent.into_iter().chain(shelved.map(|(key, value)| (key, Some(value))));
            let Some((key, value)) = candidates.min_by(|a, b| a.0.cmp(&b.0)) else { return Ok(None) };
            from = [&key[..], &[0]].concat().into();
            if let Some(value) = value {
                return Ok(Some((key, value)));
            }
        };
        std::iter::from_fn(move || next_row().transpose())
    }

    /// Puts a row straight on the shelf. It blocks.
    pub(super) fn load(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.shelf()?.put(key, Some(value))
    }

    pub(crate) fn should_spill(&self, bytes: usize, idle: Duration) -> bool {
        self.recent_bytes >= bytes || (self.recent_bytes >= bytes / 8 && self.last_write.elapsed() > idle)
    }

    /// Writes a clone's recent rows to the shelf. It blocks.
    pub(crate) fn spill(self) -> io::Result<Self> {
        let shelf = self.shelf()?;
        self.recent.iter().try_for_each(|(key, (_, value))| shelf.put(key, value.as_deref()))?;
        Ok(self)
    }

    /// Drops from memory what `spilled` wrote and nobody has replaced since.
    pub(crate) fn forget_spilled(&mut self, spilled: &Self) {
        for (key, (number, value)) in &spilled.recent {
            if self.recent.get(key).is_some_and(|(latest, _)| latest == number) {
                self.recent.remove(key);
                self.recent_bytes -= weight(key, value);
            }
        }
    }

    fn shelf(&self) -> io::Result<&dyn Shelf> {
        if let Some(shelf) = self.shelf.get() {
            return Ok(&**shelf);
        }
        let made = self.shelves.create()?;
        Ok(&**self.shelf.get_or_init(|| made))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::state::SledShelves;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_is_a_sorted_map_whenever_spills_start_and_end(steps in prop::collection::vec((0..6u8, 0..8u8, any::<Option<u8>>()), 0..80)) {
            let folder = tempfile::tempdir().unwrap();
            let mut table = Table::new(Arc::new(SledShelves::open(&folder.path().join("sled")).unwrap()));
            let (mut model, mut spilling) = (BTreeMap::new(), None);
            for (kind, key, value) in steps {
                let (key, value) = (Bytes::from(vec![key]), value.map(|value| Bytes::from(vec![value; usize::from(value) * 128])));
                if kind == 0 {
                    match spilling.take() {
                        None => spilling = Some(table.clone().spill().unwrap()),
                        Some(spilled) => table.forget_spilled(&spilled),
                    }
                } else {
                    table.put(key.clone(), value.clone());
                    match value {
                        Some(value) => model.insert(key.clone(), value),
                        None => model.remove(&key),
                    };
                }
                prop_assert_eq!(table.get(&key).unwrap(), model.get(&key).cloned());
                let rows: Vec<_> = table.clone().rows_from(Bytes::new()).map(Result::unwrap).collect();
                prop_assert_eq!(rows, model.clone().into_iter().collect::<Vec<_>>());
            }
        }
    }
}
