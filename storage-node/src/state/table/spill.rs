//! Moving rows out of memory, while writes go on.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cornus_consensus::packs::Pack;
use cornus_planted::{Bug, planted};
use cornus_proto::Place;

use super::{InlineKey, Stocked, Table};

const FORGOTTEN_AT_ONCE: usize = 256;

/// Rows that are now on disk, each with the number of its write.
pub(crate) struct Spilled {
    shelved: Vec<(InlineKey, u64)>,
    /// One that came from another pack has no number.
    packed: Vec<(Bytes, Option<u64>, Pack, Place)>,
    has_shelved_saved_rows: bool,
}

impl Table {
    /// It takes less if nothing has been written for `idle`.
    pub(crate) fn should_spill(&self, idle: Duration) -> bool {
        let bytes = self.backing.tuning.spill_bytes;
        let movable = if self.has_lasting_shelf() { self.large_bytes } else { self.recent_bytes() };
        movable >= if self.last_write.elapsed() >= idle { bytes / 8 } else { bytes }
            || self.has_wasteful_packs()
            || self.should_shelve_saved_rows()
    }

    fn has_wasteful_packs(&self) -> bool {
        self.packed.is_wasteful(self.backing.tuning.slack_bytes())
    }

    /// Writes a clone's recent rows to the shelf and to packs, and with them the few rows that keep
    /// old packs alive. It blocks.
    pub(crate) fn spill(self) -> io::Result<Spilled> {
        let most_bytes = self.backing.tuning.spill_bytes as u64;
        let stragglers = if self.has_wasteful_packs() { self.packed.stragglers(most_bytes) } else { Vec::new() };
        self.spill_with(stragglers)
    }

    pub(super) fn spill_with(self, stragglers: Vec<(Bytes, Place)>) -> io::Result<Spilled> {
        let has_shelved_saved_rows = self.should_shelve_saved_rows();
        let last_to_shelve = match (self.has_lasting_shelf(), has_shelved_saved_rows) {
            (true, true) if !planted(Bug::ShelfRunsAhead) => self.saving.saved.writes,
            (true, false) => 0,
            _ => u64::MAX,
        };
        let (mut small, mut shelved, mut large) = (Vec::new(), Vec::new(), Vec::new());
        for (key, (number, value)) in &self.recent {
            if self.is_large(value) {
                large.extend(value.clone().map(|value| (Bytes::copy_from_slice(key), Some(*number), value)));
            } else if *number <= last_to_shelve {
                small.push((Bytes::copy_from_slice(key), value.clone()));
                shelved.push((key.clone(), *number));
            }
        }
        if !small.is_empty() {
            self.shelve(small)?;
        }
        for (key, place) in stragglers {
            large.push((key, None, self.packed.read(&place)?));
        }
        let (mut packed, mut bytes, spill_bytes) = (Vec::new(), 0, self.backing.tuning.spill_bytes);
        let has_room = |(.., last): &(_, _, Bytes), _: &_| {
            bytes = if bytes + last.len() < 2 * spill_bytes { bytes + last.len() } else { 0 };
            bytes > 0
        };
        for rows in large.chunk_by(has_room) {
            let (pack, places) = self.backing.packs.write(rows.iter().map(|(.., value)| value))?;
            let placed = rows.iter().zip(places);
            packed.extend(placed.map(|((key, number, _), place)| (key.clone(), *number, pack.clone(), place)));
        }
        Ok(Spilled { shelved, packed, has_shelved_saved_rows })
    }

    /// Drops from memory a few of the rows that were spilled and that nobody has replaced since. False
    /// once none is left.
    pub(crate) fn forget_some(&mut self, spilled: &mut Spilled) -> bool {
        for _ in 0..FORGOTTEN_AT_ONCE {
            if let Some((key, number, pack, place)) = spilled.packed.pop() {
                if self.last_write_of(&key) == number {
                    self.packed.insert(&key, &pack, place);
                    self.forget(&key);
                }
            } else if let Some((key, number)) = spilled.shelved.pop() {
                self.saving.shelved_round = self.saving.saved.round;
                if self.last_write_of(&key) == Some(number) {
                    self.forget(&key);
                }
            } else {
                if spilled.has_shelved_saved_rows {
                    self.saving.saved.small_bytes = 0;
                }
                return false;
            }
        }
        true
    }

    pub(super) fn forget_spilled(&mut self, mut spilled: Spilled) {
        while self.forget_some(&mut spilled) {}
    }

    fn last_write_of(&self, key: &[u8]) -> Option<u64> {
        self.recent.get(key).map(|(number, _)| *number)
    }

    pub(super) fn stocked(&self) -> io::Result<&Arc<Stocked>> {
        if let Some(stocked) = self.shelf.get() {
            return Ok(stocked);
        }
        let made = self.backing.shelves.create()?;
        Ok(self.shelf.get_or_init(|| made))
    }
}
