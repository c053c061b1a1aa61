//! A table in a snapshot: all its rows, or a mark that names its shelf and then the rows that differ.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cornus_consensus::raft::{Completion, Items};
use cornus_consensus::snapshot::Item;
use cornus_planted::{Bug, planted};
use cornus_proto::{PackedRow, ShelfMark, TableRow};
use prost::Message;

use super::{Row, Table, Value, shelved_rows};
use crate::state::overlay::overlay;

/// In a snapshot this row is a `ShelfMark`. On a shelf it is the round whose rows came last.
pub(super) const MARK: &[u8] = b"#";
/// In a snapshot, before the key of a row that the shelf may still have.
const DELETED: u8 = b'x';

#[derive(Clone, Default)]
pub(super) struct Saving {
    /// The snapshot that is being written, or else the same as `saved`.
    frozen: Round,
    pub(super) saved: Round,
    pub(super) shelved_round: u64,
    /// Its snapshot has a mark, and so no more rows than fit in memory.
    is_marked: bool,
}

/// The table as one snapshot holds it.
#[derive(Clone, Copy, Default)]
pub(super) struct Round {
    pub(super) round: u64,
    pub(super) writes: u64,
    /// Zero once they have been shelved.
    pub(super) small_bytes: usize,
    shelf_row_bytes: u64,
}

fn item(row: Row) -> io::Result<Item> {
    Ok(match row? {
        (key, Some(Value::Here(value))) => Item::Row(TableRow { key, value }),
        (key, Some(Value::Packed(place))) => Item::Packed(PackedRow { key, place }),
        (key, None) => Item::Row(TableRow { key: [&[DELETED], &key[..]].concat().into(), value: Bytes::new() }),
    })
}

fn row(item: io::Result<Item>) -> Row {
    match item? {
        Item::Row(TableRow { key, .. }) if key.first() == Some(&DELETED) => Ok((key.slice(1..), None)),
        Item::Row(TableRow { key, value }) => Ok((key, Some(Value::Here(value)))),
        Item::Packed(PackedRow { key, place }) => Ok((key, Some(Value::Packed(place)))),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "a snapshot has an item out of place")),
    }
}

fn is_mark(item: &io::Result<Item>) -> bool {
    matches!(item, Ok(Item::Row(row)) if row.key == MARK)
}

fn is_there(row: &Row) -> bool {
    !matches!(row, Ok((_, None)))
}

impl Table {
    pub(in crate::state) fn all_items(&self) -> Items {
        Box::new(self.rows_from(Bytes::new()).filter(is_there).map(item))
    }

    /// True if the items leave rows to the shelf.
    pub(in crate::state) fn freeze(&mut self) -> (Items, bool) {
        self.saving.frozen = self.as_round(self.saving.frozen.round + 1);
        let Some(lasting) = self.shelf.get().and_then(|stocked| stocked.shelf.lasting()) else {
            return (self.all_items(), false);
        };
        let Saving { frozen: Round { round, .. }, shelved_round, .. } = self.saving;
        let mark = ShelfMark { number: lasting.number(), round, shelved_round, table_bytes: self.bytes };
        let mark = Item::Row(TableRow { key: MARK.into(), value: mark.encode_to_vec().into() });
        let is_kept = |row: &Row| is_there(row) || !planted(Bug::SnapshotOmitsDeletes);
        let rows = self.unshelved_rows_from(Bytes::new()).filter(is_kept).map(item);
        (Box::new(std::iter::once(Ok(mark)).chain(rows)), true)
    }

    /// What was frozen or loaded is the snapshot on disk.
    pub(in crate::state) fn saved(&mut self) {
        self.saving.saved = self.saving.frozen;
    }

    fn as_round(&self, round: u64) -> Round {
        Round { round, writes: self.writes, small_bytes: self.small_bytes, shelf_row_bytes: self.shelf_row_bytes() }
    }

    fn shelf_row_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.packed.used_bytes())
    }

    /// What a snapshot copies.
    pub(in crate::state) fn snapshot_bytes(&self) -> u64 {
        let packed = self.packed.used_bytes() - self.packed.saved_bytes();
        let others = if self.has_lasting_shelf() { self.recent_bytes() as u64 } else { u64::MAX };
        others.min(self.shelf_row_bytes()) + packed
    }

    pub(crate) fn shelf_disk_bytes(&self) -> u64 {
        self.shelf.get().map_or(0, |stocked| stocked.disk_bytes())
    }

    /// The memory of the rows that cannot go to the shelf until a snapshot has them.
    pub(in crate::state) fn unsaved_bytes(&self) -> usize {
        if self.has_lasting_shelf() { self.small_bytes.saturating_sub(self.saving.saved.small_bytes) } else { 0 }
    }

    /// Whether much of the shelf is rows that were deleted or replaced since the last snapshot.
    pub(crate) fn hides_much_of_its_shelf(&self) -> bool {
        self.writes > self.saving.saved.writes && self.is_shelf_wasteful(self.shelf_row_bytes())
    }

    fn is_shelf_wasteful(&self, row_bytes: u64) -> bool {
        self.shelf.get().is_some_and(|stocked| stocked.is_wasteful(row_bytes, self.backing.tuning.slack_bytes()))
    }

    pub(super) fn should_shelve_saved_rows(&self) -> bool {
        let Round { small_bytes, shelf_row_bytes, .. } = self.saving.saved;
        let are_many = small_bytes as u64 >= self.backing.tuning.slack_bytes();
        small_bytes > 0 && self.has_lasting_shelf() && (are_many || self.is_shelf_wasteful(shelf_row_bytes))
    }

    /// It blocks.
    pub(super) fn shelve(&self, mut rows: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        let (stocked, saved) = (self.stocked()?, self.saving.saved);
        let mark = Some(Bytes::copy_from_slice(&saved.round.to_le_bytes()));
        // Without it, the pieces of a snapshot that is being loaded do not overlap, and need no merging.
        if stocked.get(MARK)? != mark {
            rows.push((MARK.into(), mark));
        }
        stocked.shelf.write(rows)?;
        stocked.has_changed(saved.shelf_row_bytes);
        Ok(())
    }

    pub(in crate::state) fn completion(&self) -> Option<Completion> {
        let stocked = self.shelf.get()?.clone();
        let view = Arc::new(stocked.shelf.lasting()?.view());
        Some(Arc::new(move |mut items: Items| {
            let (stocked, view) = (stocked.clone(), view.clone());
            let mut is_past_mark = false;
            Box::new(std::iter::from_fn(move || {
                let next = items.next()?;
                if is_past_mark || !is_mark(&next) {
                    return Some(next);
                }
                is_past_mark = true;
                let own = std::mem::replace(&mut items, Box::new(std::iter::empty())).map(row);
                items = Box::new(overlay(own, shelved_rows(stocked.clone(), view())).filter(is_there).map(item));
                items.next()
            }))
        }))
    }

    /// Takes an item back from a snapshot. It blocks.
    pub(in crate::state) fn load(&mut self, item: Item, has_mark: bool) -> io::Result<()> {
        let (key, value) = row(Ok(item))?;
        let length = match value {
            Some(Value::Here(mark)) if key == MARK && has_mark => return self.claim_shelf(ShelfMark::decode(mark)?),
            // No checksum covers the version, and to believe it would lose the shelf's rows.
            _ if key == MARK || has_mark != self.saving.is_marked => {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "a snapshot's version does not fit its rows"));
            }
            Some(Value::Packed(place)) => {
                self.packed.insert(&key, &self.backing.packs.claim(&place)?, place);
                place.length as usize
            }
            Some(Value::Here(value)) => {
                self.remember(&key, Some(value.clone()));
                value.len()
            }
            None => {
                self.remember(&key, None);
                0
            }
        };
        let is_marked = self.saving.is_marked;
        self.bytes += if is_marked { 0 } else { (key.len() + length) as u64 };
        if !is_marked && self.recent_bytes() >= self.backing.tuning.spill_bytes {
            self.loaded();
            // No row leaves its pack, because the snapshot on disk goes on referring to it there.
            self.forget_spilled(self.clone().spill_with(Vec::new())?);
        }
        Ok(())
    }

    /// All its rows so far are a snapshot's.
    pub(in crate::state) fn loaded(&mut self) {
        self.saving.frozen = self.as_round(self.saving.frozen.round);
        self.saved();
        self.shelf.get().inspect(|stocked| stocked.has_changed(self.shelf_row_bytes()));
    }

    fn claim_shelf(&mut self, mark: ShelfMark) -> io::Result<()> {
        let stocked = self.backing.shelves.claim(mark.number)?;
        let round = stocked.get(MARK)?.and_then(|round| Some(u64::from_le_bytes(round[..].try_into().ok()?)));
        let Some(shelved_round) = round.filter(|round| (mark.shelved_round..=mark.round).contains(round)) else {
            let message = format!("shelf-{:016x} is from another time than its snapshot", mark.number);
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        };
        let frozen = Round { round: mark.round, ..Round::default() };
        self.saving = Saving { frozen, saved: frozen, shelved_round, is_marked: true };
        (self.shelf, self.bytes) = (Arc::new(stocked.into()), mark.table_bytes);
        Ok(())
    }
}
