//! What the folders, taken together, show of each transaction.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use cornus_commit::{LogKind, Plan, Protocol, Voting};
use cornus_compute_node::stored;
use cornus_proto::{Checkpoint, Failure, Op, Position, Record, RedoPart, State, TxnId, Write};
use cornus_storage_node::remains::{Seen, Sighting};

/// Times are those of [`Sighting::at_us`].
#[derive(Default)]
pub(super) struct Evidence {
    pub(super) partitions: Vec<Partition>,
    pub(super) txns: BTreeMap<TxnId, Txn>,
    /// Whether votes may be missing from the middle of a partition's history.
    pub(super) may_have_holes: bool,
    /// How long after its start a transaction may vote.
    pub(super) lifetime_us: u64,
}

/// A Raft log can only end early. An acceptor never catches up with what it missed, and a coordinator's
/// log may end earlier than its participants'.
pub(super) fn leaves_holes(protocol: Protocol) -> bool {
    protocol.log() == LogKind::Quorum || protocol.voting() == Voting::WithDecision
}

#[derive(Default)]
pub(super) struct Partition {
    /// Oldest first: those from which the log can still be replayed.
    pub(super) bases: Vec<Base>,
    /// Some folder has a copy of it.
    pub(super) is_held: bool,
    /// The folders hold a majority of its replicas, and so every vote that counted.
    pub(super) is_whole: bool,
    /// Of every vote, whatever became of it.
    pub(super) positions: BTreeSet<Position>,
    pub(super) latest_vote_us: u64,
    /// When an owner last dated its Raft log.
    pub(super) dated_us: u64,
}

#[derive(Default)]
pub(super) struct Base {
    pub(super) checkpoint: Checkpoint,
    /// No later than it was begun, and about when it was stored.
    pub(super) begun_us: u64,
    pub(super) stored_us: u64,
    /// The fingerprints of the transactions that it has and the one before has not, if it lists them.
    pub(super) added: Option<Vec<u64>>,
}

impl Partition {
    /// The latest time that the copy of its Raft log is known to reach.
    pub(super) fn reach_us(&self) -> u64 {
        self.bases.iter().map(|base| base.begun_us).fold(self.latest_vote_us.max(self.dated_us), u64::max)
    }

    /// The first position from `from` on that no vote has, though a later one is taken.
    pub(super) fn first_gap(&self, from: Position, until: Option<Position>) -> Option<Position> {
        let taken =
            self.positions.range(from..).copied().take_while(|&position| until.is_none_or(|until| position < until));
        let mut expected = from;
        for position in taken.chain(until) {
            if position.epoch != expected.epoch {
                expected = Position { epoch: position.epoch, sequence: 0 };
            }
            if position != expected {
                return Some(expected);
            }
            expected.sequence = expected.sequence.saturating_add(1);
        }
        None
    }
}

impl Base {
    pub(super) fn covers(&self, txn: TxnId, position: Position) -> bool {
        txn < self.checkpoint.floor || (position < self.checkpoint.horizon && !self.checkpoint.pending.contains(&txn))
    }
}

#[derive(Default)]
pub(super) struct Txn {
    /// `None` if no vote of it is left.
    pub(super) plan: Option<Plan>,
    /// Its writes, by partition. Of one in line, only their keys.
    pub(super) parts: BTreeMap<u32, RedoPart>,
    /// Of one in line: its operations by partition, and its highest proposal.
    pub(super) ops: BTreeMap<u32, Vec<Op>>,
    pub(super) stamp_us: Option<u64>,
    /// The partitions whose acceptors hold its intent. It may have been answered with no vote there.
    pub(super) intended: BTreeSet<u32>,
    /// The partitions whose slots hold its yes or its commit, and those where only "committed" is left.
    pub(super) voted: BTreeSet<u32>,
    pub(super) trimmed: BTreeSet<u32>,
    pub(super) was_on_quorum_log: bool,
    /// Those where an acceptor heard that it committed.
    pub(super) told: BTreeSet<u32>,
    pub(super) last_vote_us: u64,
    pub(super) committed_us: Option<u64>,
    /// The slots that hold an abort for good, and those where one was proposed.
    aborts: BTreeSet<(u32, LogKind)>,
    proposed_aborts: BTreeSet<(u32, LogKind)>,
}

impl Txn {
    pub(super) fn log(&self) -> LogKind {
        self.plan.as_ref().map_or(LogKind::Quorum, |plan| plan.protocol.log())
    }

    /// The partitions whose slots decide it.
    pub(super) fn voters(&self) -> BTreeSet<u32> {
        let Some(plan) = &self.plan else { return self.told.clone() };
        let voters = plan.participants.iter().copied().filter(|&partition| !plan.votes_with_decision(partition));
        voters.chain(plan.logs_decision().then_some(plan.coordinator)).collect()
    }

    /// A question about an outcome closes slots in both logs of every partition, and only a voter's counts.
    fn is_in_a_voters_slot(&self, aborts: &BTreeSet<(u32, LogKind)>) -> bool {
        self.committed_us.is_none() && self.voters().into_iter().any(|voter| aborts.contains(&(voter, self.log())))
    }

    pub(super) fn has_aborted(&self) -> bool {
        self.is_in_a_voters_slot(&self.aborts)
    }

    pub(super) fn may_have_aborted(&self) -> bool {
        self.is_in_a_voters_slot(&self.proposed_aborts)
    }

    fn hear_commit(&mut self, at_us: u64) {
        self.committed_us = Some(self.committed_us.map_or(at_us, |known| known.min(at_us)));
    }
}

impl Evidence {
    /// For each of the partition's bases, whether it may add a transaction of which the folders show no vote.
    pub(super) fn strangers(&self, number: u32) -> Vec<bool> {
        let partition = &self.partitions[number as usize];
        let known =
            self.txns.iter().filter(|(_, txn)| txn.parts.contains_key(&number) || txn.trimmed.contains(&number));
        let known: HashSet<_> = known.map(|(id, _)| id.fingerprint()).collect();
        let adds_strangers = |(index, base): (usize, &Base)| match (&base.added, index.checked_sub(1)) {
            (Some(added), _) => added.iter().any(|fingerprint| !known.contains(fingerprint)),
            (None, Some(before)) => {
                let from = partition.bases[before].checkpoint.horizon;
                self.may_have_holes && partition.first_gap(from, Some(base.checkpoint.horizon)).is_some()
            }
            (None, None) => false,
        };
        partition.bases.iter().enumerate().map(adds_strangers).collect()
    }

    pub(super) fn hear(
        &mut self,
        partition: u32,
        log: LogKind,
        Sighting { txn: id, at_us, seen }: &Sighting,
    ) -> Result<(), Failure> {
        self.may_have_holes |= log == LogKind::Quorum && matches!(seen, Seen::Decided(true) | Seen::Trimmed);
        let txn = self.txns.entry(*id).or_default();
        match seen {
            Seen::Written(record) if record.state() == State::Abort => _ = txn.proposed_aborts.insert((partition, log)),
            Seen::Written(record) if record.state() == State::Empty && !record.is_intent() => {}
            Seen::Written(record) => return self.hear_vote(partition, *id, *at_us, record),
            Seen::Decided(false) => _ = txn.aborts.insert((partition, log)),
            Seen::Decided(true) => {
                txn.hear_commit(*at_us);
                txn.told.extend((log == LogKind::Quorum).then_some(partition));
            }
            Seen::Trimmed => {
                txn.hear_commit(*at_us);
                txn.trimmed.insert(partition);
                txn.was_on_quorum_log |= log == LogKind::Quorum;
            }
        }
        Ok(())
    }

    fn hear_vote(&mut self, partition: u32, id: TxnId, at_us: u64, record: &Record) -> Result<(), Failure> {
        let (txn, plan) = (self.txns.entry(id).or_default(), stored::plan(record)?);
        if plan.participants.iter().chain([&plan.coordinator]).any(|&other| other as usize >= self.partitions.len()) {
            return Err(Failure::invalid(format_args!(
                "transaction {id} names a partition that the cluster does not have"
            )));
        }
        if record.is_intent() {
            txn.intended.insert(partition);
            txn.plan = Some(plan);
            self.may_have_holes = true;
            return Ok(());
        }
        if let (Some(position), (_, Some(time_us))) = (record.position, record.participants_and_proposal()) {
            let ops: Vec<_> = stored::logged_ops(record)?.into_iter().filter(Op::writes).collect();
            let writes: Vec<_> = ops.iter().map(|op| Write { key: op.key.clone(), ..Write::default() }).collect();
            txn.stamp_us = txn.stamp_us.max(Some(time_us));
            if !ops.is_empty() {
                txn.parts.insert(partition, RedoPart { partition, position, writes });
                txn.ops.insert(partition, ops);
            }
        }
        // Only a coordinator's record holds the writes of others.
        let writers = if plan.votes_with_decision(partition) { &plan.participants[..] } else { &[partition] };
        for &writer in writers {
            if let Some(part) = stored::redo_part(record, writer)? {
                self.partitions[writer as usize].positions.insert(part.position);
                txn.parts.insert(writer, part);
            }
        }
        let own = &mut self.partitions[partition as usize];
        own.positions.extend(record.position);
        own.latest_vote_us = own.latest_vote_us.max(id.micros);
        self.may_have_holes |= leaves_holes(plan.protocol);
        txn.plan = Some(plan);
        txn.voted.insert(partition);
        txn.last_vote_us = txn.last_vote_us.max(at_us);
        if record.state() == State::Commit {
            txn.hear_commit(at_us);
        }
        Ok(())
    }
}
