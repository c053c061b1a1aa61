//! The latest changes to a partition's named keys, for watches.
//!
//! It is part of the replicated state, so every replica can go on with a watch. A value is kept here only
//! once the table no longer has it.

use std::io;

use bytes::Bytes;
use cornus_consensus::disk::check_version;
use cornus_proto::past_change::Kind;
use cornus_proto::{HistoryBlock, PastChange};
use imbl::Vector;
use prost::Message;

use crate::Tuning;

const VERSION: u32 = 1;
const BLOCK_CHANGES: usize = 256;
/// The number of `HistoryBlock.changes`.
const CHANGES_FIELD: u32 = 3;
/// What a snapshot adds to each change's key and value, about.
const FRAMING_BYTES: usize = 16;

#[derive(Default)]
pub(super) struct History {
    /// The version before that of the first change.
    start: u64,
    changes: Vector<PastChange>,
    bytes: usize,
}

fn weight(change: &PastChange) -> usize {
    FRAMING_BYTES + change.key.len() + change.replaced_value.as_ref().map_or(0, Bytes::len)
}

impl History {
    /// A watch can go on after this version, or any later one.
    pub(super) fn start(&self) -> u64 {
        self.start
    }

    pub(super) fn last_version(&self) -> u64 {
        self.start + self.changes.len() as u64
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    pub(super) fn change(&self, version: u64) -> Option<&PastChange> {
        self.changes.get(self.index(version)?)
    }

    fn index(&self, version: u64) -> Option<usize> {
        version.checked_sub(self.start)?.checked_sub(1)?.try_into().ok()
    }

    /// Gives it the next version.
    pub(super) fn push(&mut self, change: PastChange) -> u64 {
        let version = self.last_version() + 1;
        self.bytes += weight(&change);
        self.changes.push_back(change);
        version
    }

    /// The key no longer holds the value that it got at this version.
    pub(super) fn keep_value(&mut self, version: u64, value: &[u8]) {
        if let Some(change) = self.index(version).and_then(|index| self.changes.get_mut(index)) {
            debug_assert!(change.kind() == Kind::Put && change.replaced_value.is_none(), "a value is replaced once");
            // A copy, so that it pins no block of a snapshot.
            change.replaced_value = Some(Bytes::copy_from_slice(value));
            self.bytes += value.len();
        }
    }

    pub(super) fn trim(&mut self, tuning: &Tuning) {
        while (self.changes.len() > tuning.history_changes || self.bytes > tuning.history_bytes)
            && let Some(oldest) = self.changes.pop_front()
        {
            self.start += 1;
            self.bytes -= weight(&oldest);
        }
    }

    /// Each with its first version.
    pub(super) fn blocks(&self) -> impl Iterator<Item = (u64, Bytes)> + Send + use<> {
        let (changes, start) = (self.changes.clone(), self.start);
        (0..changes.len()).step_by(BLOCK_CHANGES).map(move |first| {
            let first_version = start + 1 + first as u64;
            let mut block = HistoryBlock { version: VERSION, first_version, changes: Vec::new() }.encode_to_vec();
            // In place, since every snapshot holds them all, and to clone each costs more than to write it.
            for change in changes.focus().narrow(first..changes.len().min(first + BLOCK_CHANGES)) {
                prost::encoding::message::encode(CHANGES_FIELD, change, &mut block);
            }
            (first_version, block.into())
        })
    }

    pub(super) fn load(&mut self, block: Bytes) -> io::Result<()> {
        let block = HistoryBlock::decode(block)?;
        check_version("the history of named keys", block.version, VERSION)?;
        self.end_at(block.first_version.saturating_sub(1));
        block.changes.into_iter().for_each(|change| _ = self.push(change));
        Ok(())
    }

    /// A node of the first release keeps no history, and passes on unchanged any that it was sent. So
    /// one that ends elsewhere is dropped.
    pub(super) fn end_at(&mut self, last_version: u64) {
        if self.last_version() != last_version {
            *self = Self { start: last_version, ..Self::default() };
        }
    }
}
