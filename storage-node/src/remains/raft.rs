//! One replica's copy of a Raft group: its snapshot, with all of its log applied.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cornus_consensus::disk::Disk;
use cornus_consensus::raft::StateMachine;
use cornus_consensus::snapshot::Item;
use cornus_proto::log_call::Call;
use cornus_proto::raft_entry::Payload;
use cornus_proto::wal_record::Change;
use cornus_proto::{
    Body, Command, Failure, KeyPage, ListBlobs, LogCall, RaftLogId, RaftMembership, ReadBlob, ReadOwner, ScanKeys,
    State, TxnId, reply,
};

use super::{Clock, Seen, Sighting, in_snapshot, open_snapshot};
use crate::state::{Backing, LogState};

/// By index.
#[derive(Default)]
pub(super) struct Log(BTreeMap<u64, Entry>);

struct Entry {
    id: RaftLogId,
    at_us: u64,
    calls: Vec<Command>,
    membership: Option<RaftMembership>,
}

impl Log {
    pub(super) fn change(&mut self, change: Change, clock: &mut Clock) -> io::Result<()> {
        match change {
            Change::Entry(entry) => {
                let (calls, membership) = match entry.payload {
                    Some(Payload::Commands(commands)) => (Command::all_in(commands)?, None),
                    Some(Payload::Membership(membership)) => (Vec::new(), Some(membership)),
                    None => (Vec::new(), None),
                };
                for call in &calls {
                    if let Command::Log(LogCall { call: Some(Call::LogOnce(write)) }) = call {
                        clock.hear(write.txn, &write.record);
                    }
                }
                self.0.split_off(&entry.id.index);
                self.0.insert(entry.id.index, Entry { id: entry.id, at_us: clock.0, calls, membership });
            }
            Change::TruncateFrom(index) => drop(self.0.split_off(&index)),
            _ => {}
        }
        Ok(())
    }
}

pub struct RaftCopy {
    /// Of two copies, the one in which this is higher has all that the other has committed.
    pub last_entry: (u64, u64, u64),
    /// The disks in each set of voters. There are two sets during a change.
    pub voters: Vec<Vec<u64>>,
    pub sightings: Vec<Sighting>,
    /// Its snapshot has forgotten every transaction below this.
    pub forgotten_below: TxnId,
    /// Every blob since the snapshot, in order, with [when](Sighting::at_us) it came. `None` for one in the snapshot.
    pub blobs: Vec<(String, Option<u64>)>,
    deleted: BTreeMap<String, Bytes>,
    partition: u32,
    state: LogState,
}

impl RaftCopy {
    pub(super) fn read(
        disk: &dyn Disk,
        backing: &Arc<Backing>,
        partition: u32,
        mut log: Log,
    ) -> io::Result<Option<Self>> {
        let (last_entry, voters, sightings, forgotten_below, blobs, deleted) = Default::default();
        let mut copy = Self {
            last_entry,
            voters,
            sightings,
            forgotten_below,
            blobs,
            deleted,
            partition,
            state: LogState::new(backing.clone()),
        };
        let mut last = copy.load_snapshot(disk)?;
        // Entries from before a snapshot that another node sent may still lie in the log, past its end.
        while let Some(entry) = log.0.remove(&last.map_or(0, |last| last.index.saturating_add(1)))
            && last.is_none_or(|last| last.term <= entry.id.term)
        {
            last = Some(entry.id);
            if let Some(membership) = entry.membership {
                copy.set_voters(membership);
            }
            for call in entry.calls {
                match call {
                    Command::Log(LogCall { call: Some(call) }) => copy.apply(call, entry.at_us)?,
                    other => drop(copy.state.apply_command(other)?),
                }
            }
        }
        Ok(last.map(|last| Self { last_entry: (last.term, last.leader, last.index), ..copy }))
    }

    /// Returns the last entry that it covers.
    fn load_snapshot(&mut self, disk: &dyn Disk) -> io::Result<Option<RaftLogId>> {
        let Some(mut items) = open_snapshot(disk, &format!("raft-{}.snap", self.partition))? else { return Ok(None) };
        let Some(Item::Raft(header)) = items.next().transpose()? else {
            return Err(items.damaged("it is not a Raft group's snapshot"));
        };
        self.state.restore(&mut items)?;
        self.set_voters(header.membership);
        for item in self.state.freeze() {
            match item? {
                Item::Marks(marks) => self.forgotten_below = marks.watermark,
                Item::Slot(slot) => self.sightings.push(in_snapshot(slot)),
                _ => break,
            }
        }
        let list = Call::ListBlobs(ListBlobs { partition: self.partition, prefix: String::new() });
        let names = self.state.read(&list).and_then(|body| reply!(BlobNames, body)).map_err(io::Error::other)?.names;
        self.blobs.extend(names.into_iter().map(|name| (name, None)));
        Ok(header.applied)
    }

    fn set_voters(&mut self, membership: RaftMembership) {
        self.voters = membership.configs.into_iter().map(|voters| voters.disks).collect();
    }

    fn apply(&mut self, call: Call, at_us: u64) -> io::Result<()> {
        if let Call::WriteBlob(write) = &call
            && write.value.is_none()
            && let Some(value) = self.blob(&write.name).map_err(io::Error::other)?
        {
            self.deleted.insert(write.name.clone(), value);
        }
        match (call.clone(), self.state.apply(call)?) {
            (Call::LogOnce(write), Body::Record(held)) if held == write.record.without_data() => {
                let (txn, record) = (write.txn, write.record);
                let seen = if record.state() == State::Abort { Seen::Decided(false) } else { Seen::Written(record) };
                self.sightings.push(Sighting { txn, at_us, seen });
            }
            (Call::LogDecisions(log), _) => {
                for decided in log.decisions {
                    self.sightings.push(Sighting { txn: decided.txn, at_us, seen: Seen::Decided(decided.commit) });
                }
            }
            (Call::WriteBlob(write), Body::Done(_)) if write.value.is_some() => {
                self.blobs.push((write.name, Some(at_us)));
            }
            _ => {}
        }
        Ok(())
    }

    /// The time at which an owner last dated the log, or zero. It has every vote made before.
    pub fn dated_us(&self) -> Result<u64, Failure> {
        let owner = self.state.read(&Call::ReadOwner(ReadOwner { partition: self.partition }))?;
        Ok(reply!(Owner, owner)?.lease.node.parse().unwrap_or(0))
    }

    pub fn blob(&self, name: &str) -> Result<Option<Bytes>, Failure> {
        let read = Call::ReadBlob(ReadBlob { partition: self.partition, name: name.to_owned() });
        Ok(reply!(Blob, self.state.read(&read)?)?.value.or_else(|| self.deleted.get(name).cloned()))
    }

    pub fn named_keys(&self, from: Bytes) -> Result<KeyPage, Failure> {
        reply!(
            KeyPage,
            self.state.read(&Call::ScanKeys(ScanKeys { partition: self.partition, prefix: Bytes::new(), from }))?
        )
    }
}
