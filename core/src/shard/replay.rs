//! Brings a shard from its checkpoint to where its last owner left off.

use std::collections::BTreeMap;

use cornus_commit::machine::Seat;
use cornus_commit::{Decision, Event, Partition, Plan};
use cornus_proto::{Checkpoint, Failure, Op, Position, ReadLocks, Record, RedoPart, Slot, State, TxnId};

use super::changes::Changes;
use super::key::Key;
use super::line::Clock;
use super::txn::{Participant, Role, Txn};
use super::{Caller, Ceilings, Node, Seen, Shard, without_overwritten};
use crate::{Surroundings, wire};

/// A transaction that recovery found in a log.
pub struct Logged(TxnId, Found);

enum Found {
    Writes {
        redo: RedoPart,
        /// Its plan, unless the log says that it committed.
        in_doubt: Option<Plan>,
        /// None unless it is in doubt.
        reads: ReadLocks,
    },
    InLine(Proposal),
    Intent(Plan, Vec<Op>),
}

/// A yes for operations that stand in line.
pub(super) struct Proposal {
    pub(super) plan: Plan,
    pub(super) ops: Vec<Op>,
    pub(super) position: Position,
    pub(super) time_us: u64,
    /// The slot says "committed", so it has run here, at this time.
    pub(super) has_run: bool,
}

/// Intents come after all that the log holds.
const LAST: Position = Position { epoch: u64::MAX, sequence: u64::MAX };

/// Picks what a checkpoint lacks from the slots, and puts it in order.
pub struct Replay<'a> {
    partition: Partition,
    checkpoint: &'a Checkpoint,
    found: BTreeMap<(Position, TxnId), Logged>,
}

impl<'a> Replay<'a> {
    pub fn new(partition: Partition, checkpoint: &'a Checkpoint) -> Self {
        Self { partition, checkpoint, found: BTreeMap::new() }
    }

    /// Takes a slot of the partition's own, or one that was recalled.
    pub fn hear(&mut self, Slot { txn, record }: Slot, seen: &mut Seen) -> Result<(), Failure> {
        let partition = self.partition;
        let in_slot = |failure| Failure::invalid(format_args!("partition {partition}, transaction {txn}: {failure}"));
        if !record.is_intent() {
            seen.insert(txn);
        }
        if let Some((position, found)) = self.read(txn, &record).map_err(in_slot)? {
            self.found.insert((position, txn), Logged(txn, found));
        }
        Ok(())
    }

    fn read(&self, txn: TxnId, record: &Record) -> Result<Option<(Position, Found)>, Failure> {
        let lacks = |position| position >= self.checkpoint.horizon || self.checkpoint.pending.contains(&txn);
        if record.is_intent() {
            return Ok(Some((LAST, Found::Intent(self.plan_in(record)?, wire::logged_ops(record)?))));
        }
        if let (Some(position), (_, Some(time_us))) = (record.position, record.participants_and_proposal()) {
            if !lacks(position) {
                return Ok(None);
            }
            let (plan, ops, has_run) =
                (self.plan_in(record)?, wire::logged_ops(record)?, record.state() == State::Commit);
            return Ok(Some((position, Found::InLine(Proposal { plan, ops, position, time_us, has_run }))));
        }
        let in_doubt = (record.state() == State::Yes).then(|| wire::plan(record)).transpose()?;
        let redo = match (wire::redo_part(record, self.partition)?, record.position) {
            (Some(redo), _) => redo,
            // A reader's yes has no writes, and must still be settled.
            (None, Some(position)) if in_doubt.is_some() => {
                RedoPart { partition: self.partition, position, writes: Vec::new() }
            }
            (None, _) => return Ok(None),
        };
        if !lacks(redo.position) {
            return Ok(None);
        }
        let reads = if in_doubt.is_some() { wire::read_locks(record)? } else { ReadLocks::default() };
        Ok(Some((redo.position, Found::Writes { redo, in_doubt, reads })))
    }

    /// Of a record with operations, which only its own participants run.
    fn plan_in(&self, record: &Record) -> Result<Plan, Failure> {
        let plan = wire::plan(record)?;
        if plan.protocol.carries_everything() || !plan.participants.contains(&self.partition) {
            return Err(Failure::invalid("its record holds operations that are not for this partition"));
        }
        Ok(plan)
    }

    pub fn in_order(self) -> impl Iterator<Item = Logged> + use<> {
        self.found.into_values()
    }
}

impl<C: Caller> Shard<C> {
    /// Call it before the first [`replay`](Self::replay).
    pub fn succeed(&mut self, ceilings: Ceilings, node: &dyn Surroundings) {
        self.line.clock = Clock::after(ceilings, node.wall_us());
    }

    /// For a first owner that begins with its ceiling stored.
    pub(crate) fn with_ceilings(mut self, ceilings: Ceilings) -> Self {
        self.line.clock = Clock::fresh(ceilings);
        self
    }

    pub fn replay(&mut self, Logged(id, found): Logged, node: &dyn Surroundings) {
        match found {
            Found::Writes { redo, in_doubt, reads } => self.replay_writes(node, id, redo, in_doubt, &reads),
            Found::InLine(proposal) => self.rejoin_line(node, id, proposal),
            Found::Intent(plan, ops) => self.replay_intent(node, id, plan, ops),
        }
    }

    /// Call it after the last.
    pub fn end_replay(&mut self, node: &dyn Surroundings) {
        self.open_line(node);
    }

    /// Decisions are logged lazily, so a commit may follow a transaction on the same key that the
    /// log still shows in doubt. It then waits its turn. Each key's lock passes to its last writer,
    /// which waits only for the one before, so a long line on one key costs no more than its length.
    fn replay_writes(&mut self, node: Node, id: TxnId, mut redo: RedoPart, in_doubt: Option<Plan>, reads: &ReadLocks) {
        if redo.writes.iter().any(|write| write.offset.is_some()) {
            redo.writes = without_overwritten(redo.writes);
        }
        let has_writer = |key: &[u8]| self.locks.has_writer(key) || self.line.places.writers_of(key).next().is_some();
        if in_doubt.is_none() && !redo.writes.iter().any(|write| has_writer(&write.key)) {
            redo.writes.iter().for_each(|write| self.rows.apply(write));
            return self.journal(node, id, redo.writes);
        }
        let role = match &in_doubt {
            Some(plan) => {
                let seat = Seat { protocol: plan.protocol, me: self.partition, coordinator: plan.coordinator };
                let participant =
                    Participant { slot_needs_decision: true, owns_slot: true, ..Participant::new(id, seat) };
                Role::Recovered(participant, plan.clone())
            }
            None => Role::Decided(Decision::Commit),
        };
        let mut txn = Txn::new(role, node.now());
        for write in &redo.writes {
            let key = Key::new(&write.key);
            let holder = self.locks.take_over(id, &key);
            if holder == Some(id) {
                continue;
            }
            let before = self.line.replayed_writers.remove(&key).unwrap_or_default().into_iter().chain(holder);
            before.for_each(|writer| self.depend(id, &mut txn, writer));
            txn.locked.push(key);
        }
        self.restore_read_locks(id, &mut txn, reads);
        (self.rows.spend)(redo.writes.len(), 0);
        (txn.changes, txn.position) = (Changes::recovered(redo.writes), Some(redo.position));
        self.txns.insert(id, txn);
        match in_doubt {
            Some(plan) => self.step(node, id, &Event::FoundYes(plan)),
            // It may have nobody to wait for: one in line holds a key that it only reads for update, too.
            None => self.proceed(node, id),
        }
    }
}

#[cfg(test)]
mod tests {
    use cornus_commit::Protocol;
    use cornus_proto::Write;
    use cornus_proto::op::Action;

    use super::*;
    use crate::rehearsal::{Cast, Sender, Stage};
    use crate::shard::{Event, Reason, Rows, Tickets};

    /// The first has aborted, with a later proposal than any of the others, and its slot does not say so yet.
    fn replay_behind(first: Action) -> (usize, Option<bytes::Bytes>) {
        let plan =
            |protocol, participants: &[u32]| Plan { protocol, coordinator: 0, participants: participants.to_vec() };
        let (position, id) =
            (|sequence| Position { epoch: 1, sequence }, |sequence: u64| TxnId::first_at(sequence + 1));
        let in_line = |sequence, participants, time_us| {
            let ops =
                [Op { key: "k".into(), action: Some(if sequence == 0 { first.clone() } else { Action::Add(1) }) }];
            wire::proposal(&plan(Protocol::ORDERED, participants), position(sequence), time_us, &ops)
        };
        let locked = |sequence, value: &'static str| {
            let writes = vec![Write { key: "k".into(), value: Some(value.into()), offset: None }];
            let mut parts = vec![RedoPart { partition: 0, position: position(sequence), writes }];
            wire::record(
                State::Commit,
                &plan(Protocol::CORNUS, &[0]),
                0,
                position(sequence),
                &mut parts,
                &ReadLocks::default(),
            )
        };
        let log =
            [in_line(0, &[0, 1], 900), locked(1, "10"), in_line(2, &[0], 5), locked(3, "20"), in_line(4, &[0], 6)];

        let (checkpoint, mut seen) = (Checkpoint::default(), Seen::default());
        let mut replay = Replay::new(0, &checkpoint);
        (0..)
            .zip(log)
            .for_each(|(sequence, record)| replay.hear(Slot { txn: id(sequence), record }, &mut seen).unwrap());
        let node = &Stage::new(&Cast::of(vec![plan(Protocol::ORDERED, &[0, 1])]));
        let mut shard = Shard::<Sender>::new(0, 2, Rows::default(), TxnId::default(), Tickets::default(), seen);
        shard.succeed(Ceilings::stored(&[Ceilings::name(1000)]).unwrap(), node);
        replay.in_order().for_each(|logged| shard.replay(logged, node));
        shard.end_replay(node);
        let closed = Reason::Machine { txn: id(0), slot: 1, had_data: false };
        shard.handle(Event::Written(closed, Ok(Record::bare(State::Abort))), node);
        (shard.open(), shard.rows().get(b"k").cloned())
    }

    #[test]
    fn a_write_under_locks_follows_every_earlier_one_in_line_and_no_later() {
        for first in [Action::Add(1), Action::GetForUpdate(Default::default()), Action::Get(Default::default())] {
            assert_eq!(replay_behind(first.clone()), (0, Some("21".into())), "behind {first:?}");
        }
    }
}
