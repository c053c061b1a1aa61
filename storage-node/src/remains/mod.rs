//! What the folder of a stopped node holds, read without its peers.
//!
//! Nothing here says what was committed. A Raft log is applied to its last entry, and an acceptor's
//! records are listed as they came. What was trimmed or deleted since the snapshots is kept too.

mod disk;
mod raft;
mod shelves;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use cornus_consensus::disk::Disk;
use cornus_consensus::packs::Packs;
use cornus_consensus::snapshot::{Item, Reader};
use cornus_consensus::{Halt, wal};
use cornus_proto::acceptor_call::Call;
use cornus_proto::wal_record::Change;
use cornus_proto::{Identity, Instance, Position, Record, Slot, State, TxnId};
use disk::Untouched;
pub use raft::RaftCopy;
use shelves::Linked;

use crate::state::{Backing, Stock};
use crate::{Tuning, identity};

pub struct Remains {
    pub identity: Identity,
    /// By partition.
    pub partitions: Vec<Held>,
    /// What ended the reading of the log early.
    pub damage: Option<io::Error>,
}

#[derive(Default)]
pub struct Held {
    /// `None` if the node was never a replica.
    pub raft: Option<RaftCopy>,
    pub acceptor: Vec<Sighting>,
    /// Below this, the acceptor's snapshot has dropped the data of committed slots.
    pub acceptor_covered: Position,
    /// Below this, it has forgotten them.
    pub acceptor_watermark: TxnId,
}

/// Something that happened to a slot.
#[derive(Debug, Clone)]
pub struct Sighting {
    pub txn: TxnId,
    /// Logs hold no times, so this is the start of the latest transaction that the node had seen vote.
    pub at_us: u64,
    pub seen: Seen,
}

#[derive(Debug, Clone)]
pub enum Seen {
    /// On the Raft log it took the slot. At an acceptor it may yet have lost.
    Written(Record),
    /// True for a commit.
    Decided(bool),
    /// A commit of which a snapshot has kept nothing else.
    Trimmed,
}

/// See [`Sighting::at_us`].
#[derive(Default)]
struct Clock(u64);

impl Clock {
    /// Anyone may abort any id, so only a vote's has been checked against a clock.
    fn hear(&mut self, txn: TxnId, record: &Record) {
        if matches!(record.state(), State::Yes | State::Commit) {
            self.0 = self.0.max(txn.micros);
        }
    }
}

impl Remains {
    /// It blocks, and holds the folder's log and its snapshots in memory.
    pub fn read(folder: &Path) -> io::Result<Self> {
        let disk: Arc<dyn Disk> = Arc::new(Untouched::new(folder)?);
        let not_a_node = || io::Error::other(format!("{} is not the data folder of a storage node", folder.display()));
        let identity = identity::read(&*disk)?.ok_or_else(not_a_node)?;
        // Nothing may spill, since that writes.
        let tuning = Tuning { spill_bytes: usize::MAX, ..Tuning::default() }.shared_by(identity.partitions);
        let packs = Packs::open(disk.clone(), Halt::default())?;
        let shelves = Stock::open(Arc::new(Linked::new(folder)), Halt::default())?;
        let backing = Arc::new(Backing { shelves, packs, tuning });

        let mut partitions = (0..identity.partitions)
            .map(|partition| read_acceptor(&*disk, partition))
            .collect::<io::Result<Vec<_>>>()?;
        let (mut logs, mut clock) = (BTreeMap::<u32, raft::Log>::new(), Clock::default());
        let visit = |record: cornus_proto::WalRecord, _| {
            match (record.change, partitions.get_mut(record.group as usize)) {
                (Some(Change::Acceptor(change)), Some(held)) => held.hear(change.call.call, &mut clock),
                (Some(change), Some(_)) => logs.entry(record.group).or_default().change(change, &mut clock)?,
                _ => return Err(io::Error::other("its log holds a record that this release does not know")),
            }
            Ok(())
        };
        let damage = match wal::exists(&*disk)? {
            true => wal::replay(&*disk, visit).err(),
            false => Some(io::Error::other(format!("{} has no write-ahead log", folder.display()))),
        };
        for (partition, held) in (0..).zip(&mut partitions) {
            held.raft = RaftCopy::read(&*disk, &backing, partition, logs.remove(&partition).unwrap_or_default())?;
        }
        Ok(Self { identity, partitions, damage })
    }
}

fn open_snapshot(disk: &dyn Disk, name: &str) -> io::Result<Option<Reader>> {
    disk.open(name)?.map(|file| Reader::new(file, disk.path(name))).transpose()
}

fn read_acceptor(disk: &dyn Disk, partition: u32) -> io::Result<Held> {
    let (mut held, mut clock) = (Held::default(), Clock::default());
    for item in open_snapshot(disk, &format!("acceptor-{partition}.snap"))?.into_iter().flatten() {
        match item? {
            Item::Marks(marks) => (held.acceptor_covered, held.acceptor_watermark) = (marks.covered, marks.watermark),
            Item::Instance(instance) => held.hear_instance(instance, &mut clock),
            Item::Slot(slot) => held.acceptor.push(in_snapshot(slot)),
            _ => {}
        }
    }
    Ok(held)
}

fn in_snapshot(Slot { txn, record }: Slot) -> Sighting {
    let seen = match record.state() {
        State::Abort => Seen::Decided(false),
        State::Commit if !record.needs_recovery() => Seen::Trimmed,
        _ => Seen::Written(record),
    };
    Sighting { txn, at_us: txn.micros, seen }
}

impl Held {
    /// Only calls that changed the acceptor are in the log.
    fn hear(&mut self, call: Option<Call>, clock: &mut Clock) {
        match call {
            Some(Call::Accept(accept)) => self.hear_record(accept.txn, accept.record, clock),
            Some(Call::Decide(decide)) => {
                for decided in decide.decisions {
                    self.acceptor.push(Sighting {
                        txn: decided.txn,
                        at_us: clock.0,
                        seen: Seen::Decided(decided.commit),
                    });
                }
            }
            Some(Call::Import(import)) => {
                self.acceptor_covered = self.acceptor_covered.max(import.page.marks.covered);
                for instance in import.page.instances {
                    if instance.decided && !instance.record.needs_recovery() {
                        self.acceptor.push(in_snapshot(Slot { txn: instance.txn, record: instance.record }));
                    } else {
                        self.hear_instance(instance, clock);
                    }
                }
            }
            _ => {}
        }
    }

    fn hear_instance(&mut self, Instance { txn, record, decided, .. }: Instance, clock: &mut Clock) {
        let commit = record.state() == State::Commit;
        // A commit with no participants is a decision whose vote this acceptor missed.
        if record.state() == State::Abort || !record.participants.is_empty() {
            self.hear_record(txn, record, clock);
        }
        if decided {
            self.acceptor.push(Sighting { txn, at_us: clock.0, seen: Seen::Decided(commit) });
        }
    }

    fn hear_record(&mut self, txn: TxnId, record: Record, clock: &mut Clock) {
        clock.hear(txn, &record);
        self.acceptor.push(Sighting { txn, at_us: clock.0, seen: Seen::Written(record) });
    }
}
