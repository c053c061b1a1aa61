//! Operations that coordinators have left with an acceptor, beside its slots.
//!
//! A client may be told that its transaction has committed once the owner has agreed and *every* acceptor
//! holds the intent. Three rules make that true:
//!
//! - An acceptor takes no intent once it has made a promise for the slot, and keeps it until the decision.
//!   So one acceptor that lacks it in phase 1 shows that no client has been told, or will be.
//! - If none lacks it, only the partition's owner may choose abort. Anyone else chooses "nothing yet", which
//!   buries a hidden yes, and which the owner's vote or refusal can still replace.
//! - No two intents on an acceptor conflict. So a new owner can run those that it finds in any order.
//!
//! A smaller fast quorum would need these counted, also across a change of acceptors. With all of them, the
//! next set can simply hold whatever any of the last has held.

use std::ops::RangeBounds;

use cornus_planted::{Bug, planted};
use cornus_proto::{Footprint, Instance, Record, TxnId};
use imbl::OrdMap;

/// Past this an acceptor takes no more, and commits go the ordinary way. They all fit in one page.
const MOST_BYTES: usize = 8 << 20;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Intents {
    records: OrdMap<TxnId, Record>,
    /// By a key's hash, how many use it.
    readers: OrdMap<u64, u32>,
    writers: OrdMap<u64, u32>,
    bytes: usize,
}

impl Intents {
    pub(super) fn get(&self, txn: TxnId) -> Option<&Record> {
        self.records.get(&txn)
    }

    pub(super) fn has_room_for(&self, record: &Record) -> bool {
        let Footprint { reads, writes } = Footprint::in_record(record);
        let conflicts = reads.iter().chain(&writes).any(|key| self.writers.contains_key(key))
            || writes.iter().any(|key| self.readers.contains_key(key));
        self.bytes + record.weight() <= MOST_BYTES && (!conflicts || planted(Bug::IntentsMayConflict))
    }

    /// It keeps the first for each transaction.
    pub(super) fn keep(&mut self, txn: TxnId, record: &Record) {
        if self.records.contains_key(&txn) {
            return;
        }
        let Footprint { reads, writes } = Footprint::in_record(record);
        reads.into_iter().for_each(|key| *self.readers.entry(key).or_default() += 1);
        writes.into_iter().for_each(|key| *self.writers.entry(key).or_default() += 1);
        self.bytes += record.weight();
        self.records.insert(txn, record.clone());
    }

    pub(super) fn remove(&mut self, txn: TxnId) {
        let Some(record) = self.records.remove(&txn) else { return };
        let Footprint { reads, writes } = Footprint::in_record(&record);
        for (users, keys) in [(&mut self.readers, reads), (&mut self.writers, writes)] {
            for key in keys {
                let others = users.remove(&key).expect("each key of an intent is counted") - 1;
                users.extend((others > 0).then_some((key, others)));
            }
        }
        self.bytes -= record.weight();
    }

    pub(super) fn forget_below(&mut self, watermark: TxnId) {
        while let Some(&(txn, _)) = self.records.get_min().filter(|(txn, _)| *txn < watermark) {
            self.remove(txn);
        }
    }

    /// As they travel and are stored: among the instances, from which their records tell them apart.
    pub(super) fn listed(&self, ids: impl RangeBounds<TxnId>) -> Vec<Instance> {
        let listed = |(&txn, record): (_, &Record)| Instance { txn, record: record.clone(), ..Instance::default() };
        self.records.range(ids).map(listed).collect()
    }

    /// Those that go with a page of slots.
    pub(super) fn page(&self, from: TxnId, next: Option<TxnId>) -> Vec<Instance> {
        next.map_or_else(|| self.listed(from..), |next| self.listed(from..next))
    }
}
