//! Long-lived rows: the latest writes in memory, large values in packs, and the rest on a shelf.
//!
//! A row in memory hides one in a pack, and that hides one on the shelf. The shelf changes only in a
//! spill, so a clone is a consistent view for as long as spills are held off.
//!
//! A lasting shelf takes only rows that the snapshot on disk holds. Laid over the shelf, that snapshot
//! therefore gives the same state wherever a crash comes.

mod saving;
mod spill;

use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use cornus_consensus::packs::Packs;
use cornus_net::env::{self, Instant};
use cornus_proto::Place;
use imbl::OrdMap;
use saving::Saving;
use smallvec::SmallVec;

use super::overlay::{entries_from, overlay};
use super::packed::Packed;
use super::shelf::{Stock, Stocked};
use crate::Tuning;

/// Where the tables of one node put their rows.
pub(crate) struct Backing {
    pub(crate) shelves: Stock,
    pub(crate) packs: Packs,
    pub(crate) tuning: Tuning,
}

/// Most keys lie within the map's nodes, so that a search follows no pointer for each comparison.
type InlineKey = SmallVec<[u8; 40]>;

#[derive(Clone)]
pub(crate) struct Table {
    /// Each row with the number of its write. `None` hides the shelf's row.
    recent: OrdMap<InlineKey, (u64, Option<Bytes>)>,
    /// The memory of the recent rows that are bound for the shelf, and of those bound for packs.
    small_bytes: usize,
    large_bytes: usize,
    /// Of the keys and values of all its rows.
    bytes: u64,
    writes: u64,
    last_write: Instant,
    /// None of these is recent.
    packed: Packed,
    backing: Arc<Backing>,
    /// Made on first use.
    shelf: Arc<OnceLock<Arc<Stocked>>>,
    saving: Saving,
}

pub(super) enum Value {
    Here(Bytes),
    Packed(Place),
}

/// With `None` for a row that was deleted lately.
type Row = io::Result<(Bytes, Option<Value>)>;

impl Table {
    pub(super) fn new(backing: Arc<Backing>) -> Self {
        let (recent, small_bytes, large_bytes, bytes, writes, packed, shelf, saving) = Default::default();
        Self { recent, small_bytes, large_bytes, bytes, writes, last_write: env::now(), packed, backing, shelf, saving }
    }

    pub(super) fn backing(&self) -> Arc<Backing> {
        self.backing.clone()
    }

    pub(super) fn packed(&self) -> &Packed {
        &self.packed
    }

    pub(crate) fn recent_bytes(&self) -> usize {
        self.small_bytes + self.large_bytes
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        if let Some((_, value)) = self.recent.get(key) {
            return Ok(value.clone());
        }
        match (self.packed.place(key), self.shelf.get()) {
            (Some(place), _) => self.packed.read(&place).map(Some),
            (None, Some(shelf)) => shelf.get(key),
            (None, None) => Ok(None),
        }
    }

    pub(super) fn read(&self, value: Value) -> io::Result<Bytes> {
        match value {
            Value::Here(value) => Ok(value),
            Value::Packed(place) => self.packed.read(&place),
        }
    }

    /// The caller knows the length of the value that it replaces, which saves a read.
    pub(super) fn put(&mut self, key: &[u8], value: Option<Bytes>, replaced: Option<usize>) {
        let size = |length: Option<usize>| length.map_or(0, |length| (key.len() + length) as u64);
        self.bytes = (self.bytes + size(value.as_ref().map(Bytes::len))).saturating_sub(size(replaced));
        self.last_write = env::now();
        self.packed.remove(key);
        self.remember(key, value);
    }

    fn remember(&mut self, key: &[u8], value: Option<Bytes>) {
        self.writes += 1;
        *self.count_of(&value) += weight(key.len(), &value);
        if let Some((_, old)) = self.recent.insert(InlineKey::from_slice(key), (self.writes, value)) {
            *self.count_of(&old) -= weight(key.len(), &old);
        }
    }

    fn forget(&mut self, key: &[u8]) {
        if let Some((_, value)) = self.recent.remove(key) {
            *self.count_of(&value) -= weight(key.len(), &value);
        }
    }

    fn count_of(&mut self, value: &Option<Bytes>) -> &mut usize {
        if self.is_large(value) { &mut self.large_bytes } else { &mut self.small_bytes }
    }

    fn is_large(&self, value: &Option<Bytes>) -> bool {
        value.as_ref().is_some_and(|value| value.len() > self.backing.tuning.shelf_value_bytes)
    }

    /// In key order. Rows that were deleted lately take as long to pass as others, so they are there too.
    pub(super) fn rows_from(&self, from: Bytes) -> impl Iterator<Item = Row> + Send + use<> {
        let shelved = self.shelf.get().map(|stocked| shelved_rows(stocked.clone(), stocked.shelf.rows_from(&from)));
        overlay(self.unshelved_rows_from(from), shelved.into_iter().flatten())
    }

    fn unshelved_rows_from(&self, from: Bytes) -> impl Iterator<Item = Row> + Send + use<> {
        let recent = entries_from(self.recent.clone(), InlineKey::from_slice(&from));
        let packed = self.packed.places_from(from).map(|(key, place)| Ok((key, Some(Value::Packed(place)))));
        overlay(recent.map(|(key, (_, value))| Ok((Bytes::copy_from_slice(&key), value.map(Value::Here)))), packed)
    }

    fn has_lasting_shelf(&self) -> bool {
        self.shelf.get().map_or(self.backing.shelves.creates_lasting(), |stocked| stocked.shelf.lasting().is_some())
    }
}

fn weight(key_bytes: usize, value: &Option<Bytes>) -> usize {
    size_of::<(Bytes, u64, Option<Bytes>)>() + key_bytes + value.as_ref().map_or(0, Bytes::len)
}

/// It holds the shelf, which would otherwise be removed with its table.
fn shelved_rows(stocked: Arc<Stocked>, rows: super::shelf::Rows) -> impl Iterator<Item = Row> + Send {
    let rows = rows.filter(|row| !row.as_ref().is_ok_and(|(key, _)| **key == *saving::MARK));
    rows.map(move |row| {
        row.map(|(key, value)| (key, Some(Value::Here(value)))).inspect_err(|error| stocked.note_failure(error))
    })
}

#[cfg(test)]
mod tests;
