//! What a Raft group replicates: one partition's slots, owner, checkpoint blobs and named keys.
//!
//! Slots live for seconds, so they stay in memory. Blobs and keys live on, so they move to disk.

mod answers;
mod history;
mod keys;
mod overlay;
mod packed;
mod shelf;
mod table;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use answers::Answers;
use bytes::Bytes;
use cornus_consensus::Slots;
use cornus_consensus::packs::Pack;
use cornus_consensus::raft::{Completion, Items, StateMachine};
use cornus_consensus::snapshot::{Item, Reader};
use cornus_planted::{Bug, planted};
use cornus_proto::log_call::Call;
use cornus_proto::{
    Blob, BlobNames, Body, Decided, Empty, Failure, GroupConfig, LogOnce, Owner, PartitionMarks, Record, Slot,
    SlotPage, State, TableRow, TxnId, WriteBlob, WriteKeys, limits,
};
use history::History;
pub use shelf::{Lasting, MemoryShelves, Rows, Shelf, Shelves, View};
pub(crate) use shelf::{LsmShelves, SledShelves, Stock};
pub(crate) use table::Backing;
use table::{Table, Value};
use tokio::sync::Notify;

/// The first byte of a row's key in the table.
const BLOB: u8 = b'b';
const NAMED_KEY: u8 = b'k';
/// Only in a snapshot, where the first release takes them for rows like any other.
const ANSWERS: u8 = b'a';
const HISTORY: u8 = b'h';

fn row_key(kind: u8, name: &[u8]) -> Bytes {
    [&[kind], name].concat().into()
}

pub(crate) struct LogState {
    owner: Owner,
    slots: Slots<Record>,
    table: Table,
    /// Each blob's length, so that listing and replacing blobs reads none of them.
    blobs: BTreeMap<String, usize>,
    history: History,
    answers: Answers,
    /// Wakes watches after each write of named keys.
    changed: Arc<Notify>,
    config: GroupConfig,
}

impl LogState {
    pub(crate) fn new(backing: Arc<Backing>) -> Self {
        let (owner, slots, blobs, history, answers, changed, config) = Default::default();
        Self { owner, slots, table: Table::new(backing), blobs, history, answers, changed, config }
    }

    pub(crate) fn changed(&self) -> Arc<Notify> {
        self.changed.clone()
    }

    pub(crate) fn slots(&self) -> &Slots<Record> {
        &self.slots
    }

    pub(crate) fn slot_count(&self) -> u64 {
        self.slots.count() as u64
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.slots.bytes() as u64 + self.table.bytes()
    }

    /// What a snapshot copies of its slots, and of its rows.
    pub(crate) fn snapshot_bytes(&self) -> (u64, u64) {
        (self.slots.bytes() as u64, self.table.snapshot_bytes() + self.past_bytes())
    }

    fn past_bytes(&self) -> u64 {
        self.history.bytes() + self.answers.bytes()
    }

    /// Whether so many rows wait for a snapshot that they are worth copying all else with them. It keeps
    /// memory small, and also the part of the log that a start must apply.
    pub(crate) fn wants_snapshot(&self) -> bool {
        let all_else = (self.slots.bytes() + self.past_bytes() as usize).min(limits::UNSPILLED_BYTES / 2);
        self.table.unsaved_bytes() >= all_else.max(self.table.backing().tuning.spill_bytes.saturating_mul(2))
    }

    pub(crate) fn config(&self) -> &GroupConfig {
        &self.config
    }

    pub(crate) fn table(&mut self) -> &mut Table {
        &mut self.table
    }

    pub(crate) fn read(&self, call: &Call) -> Result<Body, Failure> {
        Ok(match call {
            Call::ReadSlot(read) => Body::Record(self.slot(read.txn).unwrap_or_default()),
            Call::ScanSlots(scan) => {
                self.owner.admit(scan.epoch)?;
                let (page, next) = self.slots.page(scan.from);
                Body::SlotPage(SlotPage {
                    slots: page.into_iter().map(|(txn, record)| Slot { txn, record }).collect(),
                    next,
                })
            }
            Call::ReadGroup(_) => Body::GroupConfig(self.config.clone()),
            Call::ReadOwner(_) => Body::Owner(self.owner.clone()),
            Call::ReadBlob(read) => Body::Blob(Blob {
                value: self.table.get(&row_key(BLOB, read.name.as_bytes())).map_err(Failure::unavailable)?,
            }),
            Call::ListBlobs(list) => {
                let names = self.blobs.range(list.prefix.clone()..).map(|(name, _)| name);
                Body::BlobNames(BlobNames {
                    names: names.take_while(|name| name.starts_with(&list.prefix)).cloned().collect(),
                })
            }
            Call::GetKey(get) => Body::Entry(self.get_key(&get.key).map_err(Failure::unavailable)?),
            Call::ScanKeys(scan) => Body::KeyPage(self.scan_keys(scan).map_err(Failure::unavailable)?),
            _ => return Err(Failure::invalid("a write cannot be served as a read")),
        })
    }

    /// Without its data.
    fn slot(&self, txn: TxnId) -> Option<Record> {
        self.slots.settled(txn).map(Record::bare).or_else(|| self.slots.get(txn).map(Record::without_data))
    }

    fn log_once(&mut self, write: LogOnce) -> Result<Record, Failure> {
        let is_abort = write.record.state() == State::Abort;
        match self.slot(write.txn) {
            Some(yes) if is_abort && yes.state() == State::Yes && planted(Bug::AbortOverwrites) => {
                drop(self.slots.take(write.txn))
            }
            Some(taken) => return Ok(taken),
            None if is_abort || planted(Bug::StaleEpochAccepted) => {}
            None => self.owner.admit(write.epoch).and_then(|()| self.slots.check_room())?,
        }
        debug_assert!(self.slot(write.txn).is_none(), "a slot is written once");
        let shown = write.record.without_data();
        self.keep(write.txn, write.record);
        Ok(shown)
    }

    fn decide(&mut self, Decided { txn, commit }: Decided) {
        match self.slots.get(txn).map(Record::state) {
            Some(State::Yes) => self.slots.take(txn).into_iter().for_each(|mut record| {
                record.decide(commit);
                self.keep(txn, record);
            }),
            None if self.slots.settled(txn).is_none() => self.slots.settle(txn, commit),
            _ => {}
        }
    }

    fn keep(&mut self, txn: TxnId, record: Record) {
        if record.needs_recovery() {
            self.slots.hold(txn, record);
        } else {
            self.slots.settle(txn, record.state() == State::Commit);
        }
    }

    fn write_blob(&mut self, WriteBlob { name, value, .. }: WriteBlob) {
        let key = row_key(BLOB, name.as_bytes());
        let replaced = match &value {
            Some(value) => self.blobs.insert(name, value.len()),
            None => self.blobs.remove(&name),
        };
        self.table.put(&key, value, replaced);
    }

    /// All but the table.
    fn items(&self) -> impl Iterator<Item = io::Result<Item>> + Send + use<> {
        let marks = PartitionMarks {
            owner: self.owner.clone(),
            watermark: self.slots.watermark,
            covered: self.slots.covered,
            last_version: self.last_version(),
            config: Some(Box::new(self.config.clone())),
            ..PartitionMarks::default()
        };
        let (held, settled) = self.slots.clone().into_parts();
        let slots = held.chain(settled.map(|(txn, state)| (txn, Record::bare(state))));
        let block = |kind| {
            move |(number, value): (u64, _)| Item::Row(TableRow { key: row_key(kind, &number.to_be_bytes()), value })
        };
        std::iter::once(Item::Marks(marks))
            .chain(slots.map(|(txn, record)| Item::Slot(Slot { txn, record })))
            .chain((0..).zip(self.answers.blocks()).map(block(ANSWERS)))
            .chain(self.history.blocks().map(block(HISTORY)))
            .map(Ok)
    }

    fn find_blobs(&mut self) -> io::Result<()> {
        for row in self.table.rows_from(row_key(BLOB, &[])) {
            let (key, value) = row?;
            let Some((&BLOB, name)) = key.split_first() else { break };
            let length = value.map(|value| match value {
                Value::Here(value) => value.len(),
                Value::Packed(place) => place.length as usize,
            });
            self.blobs.extend(length.map(|length| (String::from_utf8_lossy(name).into_owned(), length)));
        }
        Ok(())
    }
}

impl StateMachine for LogState {
    fn apply(&mut self, call: Call) -> io::Result<Body> {
        let done = |()| Body::Done(Empty {});
        let reply = match call {
            Call::LogOnce(write) => self.log_once(write).map(Body::Record),
            Call::LogDecisions(log) => {
                log.decisions.into_iter().for_each(|decided| self.decide(decided));
                Ok(done(()))
            }
            Call::Fence(fence) => self.owner.fence(&fence).map(|()| Body::Owner(self.owner.clone())),
            Call::Renew(renew) => self.owner.renew(&renew.lease).map(done),
            Call::Trim(trim) => self.owner.admit(trim.epoch).map(|()| self.slots.trim(&trim)).map(done),
            Call::WriteBlob(write) => self.owner.admit(write.epoch).map(|()| self.write_blob(write)).map(done),
            Call::CompareAndSwap(swap) => Ok(Body::Swap(self.compare_and_swap(swap)?)),
            Call::ConfigureGroup(configure) => {
                if Some(configure.config.revision) == self.config.revision.checked_add(1) {
                    self.config = configure.config;
                }
                Ok(Body::GroupConfig(self.config.clone()))
            }
            read => self.read(&read),
        };
        Ok(reply.unwrap_or_else(Body::Failure))
    }

    fn write_keys(&mut self, write: WriteKeys) -> io::Result<Body> {
        Ok(self.write_once(write)?.map_or_else(Body::Failure, Body::Written))
    }

    fn freeze(&self) -> Items {
        Box::new(self.items().chain(self.table.all_items()))
    }

    fn freeze_for_disk(&mut self) -> (Items, bool) {
        let (rows, has_shelf) = self.table.freeze();
        (Box::new(self.items().chain(rows)), has_shelf)
    }

    fn saved(&mut self) {
        self.table.saved();
    }

    fn completion(&self) -> Option<Completion> {
        self.table.completion()
    }

    fn packs(&self) -> Vec<Pack> {
        self.table.packed().packs()
    }

    fn empty(&self) -> Self {
        Self::new(self.table.backing())
    }

    fn restore(&mut self, items: &mut Reader) -> io::Result<()> {
        let mut last_version = 0;
        while let Some(item) = items.next().transpose()? {
            match item {
                Item::Marks(marks) => {
                    (self.owner, last_version) = (marks.owner, marks.last_version);
                    self.config = *marks.config.unwrap_or_default();
                    (self.slots.watermark, self.slots.covered) = (marks.watermark, marks.covered);
                }
                Item::Slot(Slot { txn, record }) => self.keep(txn, record),
                Item::Row(row) if row.key.first() == Some(&HISTORY) => self.history.load(row.value)?,
                Item::Row(row) if row.key.first() == Some(&ANSWERS) => self.answers.load(row.value)?,
                Item::Row(_) | Item::Packed(_) => self.table.load(item, items.rests_on_shelf())?,
                _ => return Err(items.damaged("an item is out of place")),
            }
        }
        self.history.end_at(last_version);
        self.table.loaded();
        self.find_blobs()
    }
}
