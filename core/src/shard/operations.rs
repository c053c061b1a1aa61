//! Runs one operation under strict two-phase locking.

use bytes::Bytes;
use cornus_planted::{Bug, planted};
use cornus_proto::op::Action;
use cornus_proto::{Failure, Op, OpResult, Range, Row, TxnId, limits};

use super::claims::Age;
use super::execute::{OPS_PER_LOOK, executing};
use super::key::Key;
use super::locks::{Holders, Mode};
use super::perform::{self, Scratch};
use super::txn::Txn;
use super::waiting::{Obstacles, Rank, lock_of};
use super::{Caller, Node, Shard};

/// Committed writes that wait for a checkpoint. Past it, new writes are refused.
const JOURNAL_BYTES: usize = limits::OPEN_BYTES;
/// Locks on ranges. Past it, scans are refused.
const RANGE_BYTES: usize = limits::OPEN_BYTES;

/// Why operations do not go on.
pub(super) enum Stop {
    Lock(Box<Obstacles>),
    /// It does not hold, for this reason.
    Condition(String),
    /// They have had their turn on the thread.
    Turn,
    Ticket,
    /// They wait to hear how large the other participants' results are.
    Sizes,
    Fail(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Fail(failure)
    }
}

impl<C: Caller> Shard<C> {
    /// If it `may_pass`, it goes past locks that are released early.
    pub(super) fn run_op(
        &mut self,
        id: TxnId,
        txn: &mut Txn<C>,
        op: &Op,
        may_pass: bool,
        scratch: &mut Scratch,
    ) -> Result<OpResult, Stop> {
        Ok(match &op.action {
            Some(Action::Scan(range)) => OpResult { value: None, rows: self.scan(id, txn, &op.key, range)? },
            _ => OpResult { value: self.run_on_key(id, txn, op, may_pass, scratch)?, rows: Vec::new() },
        })
    }

    fn run_on_key(
        &mut self,
        id: TxnId,
        txn: &mut Txn<C>,
        op: &Op,
        may_pass: bool,
        scratch: &mut Scratch,
    ) -> Result<Option<Bytes>, Stop> {
        let (rank, (_, mode)) = (executing(txn).rank, lock_of(op).expect("it is valid, and not a scan"));
        let (holders, mut obstacles) = (self.holders(id, &op.key, mode), Obstacles::default());
        obstacles.add(&op.key, self.unpassed(&holders, may_pass), self.claimant(rank, &op.key, mode));
        stop_for(obstacles)?;
        holders.iter().for_each(|&holder| self.depend(id, txn, holder));
        let key = Key::new(&op.key);
        if self.locks.grant(id, &key, mode) {
            txn.locked.push(key);
        }
        // What the last writer whose lock it passed has left, unless it has since written the key itself.
        let passed = || {
            let others = holders.iter().rev().filter_map(|holder| self.txns.get(holder));
            others.map(|holder| &holder.changes).find_map(|open| open.get(&op.key, &self.rows))
        };
        let before = txn.changes.bytes();
        let result = perform::on_key(op, &mut txn.changes, &self.rows, passed, scratch)?;
        if op.writes() {
            self.open_bytes = self.open_bytes + txn.changes.bytes() - before;
            perform::check_size(&txn.changes)?;
            self.check_room_to_write()?;
        }
        Ok(result)
    }

    pub(super) fn check_room_to_write(&self) -> Result<(), Failure> {
        if self.open_bytes > limits::OPEN_BYTES || self.journal.bytes > JOURNAL_BYTES {
            return Err(Failure::overloaded(format_args!(
                "partition {} has too many writes under way",
                self.partition
            )));
        }
        Ok(())
    }

    /// A request takes the locks on all its keys or on none, so that it holds nobody up while it waits.
    /// That is only thrift, so it looks no further than its turn on the thread allows.
    pub(super) fn check_keys_are_free(&self, node: Node, rank: Rank, ops: &[Op], may_pass: bool) -> Result<(), Stop> {
        if !rank.waits || ops.len() < 2 || self.txns.is_empty() {
            return Ok(());
        }
        let (mut obstacles, end_of_turn) = (Obstacles::default(), node.end_of_turn());
        for (index, op) in ops.iter().enumerate() {
            if index > 0 && index.is_multiple_of(OPS_PER_LOOK) && node.now() >= end_of_turn {
                break;
            }
            let Some((key, mode)) = lock_of(op) else { continue };
            let holders = self.holders(rank.age.id, key, mode);
            (self.rows.spend)(holders.len(), 0);
            obstacles.add(&op.key, self.unpassed(&holders, may_pass), self.claimant(rank, key, mode));
        }
        stop_for(obstacles)
    }

    fn holders(&self, id: TxnId, key: &[u8], mode: Mode) -> Holders {
        let mut holders = self.locks.in_the_way(id, key, mode);
        holders.extend(self.line.places.ahead_of(Age::LAST, key, mode).map(|last| last.id));
        if mode == Mode::Shared && planted(Bug::ReadsPassVotedLocks) {
            holders.retain(|holder| !self.txns[holder].is_committing());
        }
        holders
    }

    /// All but those who have released their locks early, if it `may_pass` them.
    fn unpassed(&self, holders: &Holders, may_pass: bool) -> impl Iterator<Item = TxnId> {
        holders.iter().copied().filter(move |holder| !(may_pass && self.txns[holder].has_released_early()))
    }

    /// One that holds the key already, or that an older one waits for, goes to the head of the line.
    pub(super) fn claimant(&self, rank: Rank, key: &[u8], mode: Mode) -> Option<Age> {
        let claimant = self.claims.ahead_of(rank.age, key, mode);
        claimant.filter(|_| !rank.gives_way && !self.locks.is_held_by(rank.age.id, key))
    }

    /// Locks the range up to the last row returned, so that no row can appear in it.
    fn scan(&mut self, id: TxnId, txn: &mut Txn<C>, start: &Bytes, range: &Range) -> Result<Vec<Row>, Stop> {
        if range.limit == 0 {
            self.check_range_is_free(executing(txn).rank, start, &range.end)?;
        }
        let rows = perform::scan(start, range, &txn.changes, &self.rows)?;
        let end = match rows.last() {
            Some(last) if rows.len() == range.limit as usize => [&last.key[..], &[0]].concat().into(),
            _ => range.end.clone(),
        };
        if range.limit > 0 {
            self.check_range_is_free(executing(txn).rank, start, &end)?;
        }
        if self.locks.ranges.bytes() > RANGE_BYTES {
            return Err(
                Failure::overloaded(format_args!("partition {} has too many ranges locked", self.partition)).into()
            );
        }
        self.locks.ranges.grant(id, start, &end);
        Ok(rows)
    }

    fn check_range_is_free(&mut self, rank: Rank, start: &Bytes, end: &Bytes) -> Result<(), Stop> {
        let claimant = self.claims.ahead_of_scan(rank.age, start, end).filter(|_| !rank.gives_way);
        let mut obstacles = Obstacles::default();
        let in_line = self.line.places.ahead_of_scan(Age::LAST, start, end).map(|last| last.id);
        obstacles.add(
            start,
            self.locks.in_the_way_of_range(rank.age.id, start, end).into_iter().chain(in_line),
            claimant,
        );
        obstacles.scan_end = Some(end.clone());
        stop_for(obstacles)
    }
}

pub(super) fn stop_for(obstacles: Obstacles) -> Result<(), Stop> {
    if obstacles.is_clear() { Ok(()) } else { Err(Stop::Lock(Box::new(obstacles))) }
}
