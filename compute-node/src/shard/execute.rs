//! Runs operations under strict two-phase locking.
//!
//! A conflict aborts at once, with two exceptions that cannot deadlock. A transaction waits for one
//! that has begun to commit, because that one's client may already have its answer and be the very
//! one that is asking. And since a direct commit begins without a word to the participant, it waits
//! briefly for any older transaction under a direct protocol.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use cornus_commit::{Participant, Voting};
use cornus_net::Reply;
use cornus_net::env::{self, Instant};
use cornus_planted::{Bug, planted};
use cornus_proto::op::Action;
use cornus_proto::{
    Body, Execute, Executed, Failure, FailureKind, Op, OpResult, Patch, Range, Row, TxnId, Write, limits,
};

use super::changes::Changes;
use super::key::Key;
use super::locks::{Holders, Mode};
use super::{Shard, Txn, rows};
use crate::term::Term;

/// Committed writes that wait for a checkpoint. Past it, new writes are refused.
const JOURNAL_BYTES: usize = limits::OPEN_BYTES;

/// One request's operations, part-way through.
pub(super) struct Execution {
    ops: Vec<Op>,
    results: Vec<OpResult>,
    result_bytes: usize,
    scratch: Scratch,
    /// Its results stay hidden until it commits, so it may read what others have not yet committed.
    may_pass: bool,
    reply: Reply,
    pub(super) deadline: Instant,
}

enum Stop {
    Wait(TxnId),
    Fail(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Fail(failure)
    }
}

fn conflict(key: &[u8]) -> Failure {
    let shown = String::from_utf8_lossy(&key[..key.len().min(80)]);
    Failure::new(FailureKind::Conflict, format_args!("another transaction holds a lock on {shown:?}"))
}

/// One allocation for a request's written keys and patches. They last until a checkpoint, and so
/// must not pin the message that they came in.
struct Scratch(BytesMut);

impl Scratch {
    fn new(ops: &[Op]) -> Self {
        let kept = |op: &Op| match &op.action {
            Some(Action::Patch(Patch { bytes, .. }) | Action::Append(bytes)) => op.key.len() + bytes.len(),
            _ => op.key.len(),
        };
        Self(BytesMut::with_capacity(ops.iter().filter(|op| op.writes()).map(kept).sum()))
    }

    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        self.0.extend_from_slice(bytes);
        self.0.split().freeze()
    }
}

impl Shard {
    pub(crate) fn execute(&mut self, term: &Arc<Term>, id: TxnId, coordinator: u32, request: Execute, reply: Reply) {
        self.rows.warm(&request.ops);
        let txn = match self.admit(term, id, coordinator, &request, &reply) {
            Ok(txn) => txn,
            Err(failure) => return reply.send(failure),
        };
        txn.steps += 1;
        txn.locked.reserve(request.ops.len());
        let may_throttle = request.step == 0 && request.ops.iter().any(Op::writes);
        txn.blocked = Some(Execution {
            scratch: Scratch::new(&request.ops),
            results: Vec::with_capacity(request.ops.len()),
            ops: request.ops,
            result_bytes: 0,
            may_pass: txn.early_release && !request.interactive,
            reply,
            deadline: env::now() + term.timers.commit_step() * 2,
        });
        if may_throttle && self.journal_bytes > 2 * term.tuning.checkpoint_bytes {
            return self.throttled.push((id, env::now()));
        }
        self.resume(term, id);
    }

    /// A bulk load would outrun the checkpoints, and storage would hold all that they lack in memory.
    /// So a new writer waits for the next checkpoint to begin, but not so long that it times out.
    pub(crate) fn release_throttled(&mut self, term: &Arc<Term>, since: Instant) {
        let released = self.throttled.extract_if(.., |(_, began)| *began <= since).map(|(id, _)| id).collect();
        self.wake(term, released);
    }

    fn admit(
        &mut self,
        term: &Term,
        id: TxnId,
        coordinator: u32,
        request: &Execute,
        reply: &Reply,
    ) -> Result<&mut Txn, Failure> {
        let partition = self.partition;
        if request.step == 0 && !self.txns.contains_key(&id) {
            term.check_open()?;
            cornus_proto::check_partition(coordinator, term.cluster.partitions)?;
            if id < self.floor {
                return Err(Failure::unavailable(format_args!(
                    "the transaction is too old for partition {partition}, or a clock is wrong"
                )));
            }
            if self.txns.len() >= limits::OPEN_TXNS {
                return Err(Failure::overloaded(format_args!(
                    "partition {partition} has {} open transactions, its limit",
                    limits::OPEN_TXNS
                )));
            }
            let protocol = term.protocol(request.protocol)?;
            let deadline = env::now() + term.timers.txn_lifetime + term.timers.commit_step();
            let mut txn = Txn::new(
                Participant::new(partition, protocol),
                protocol,
                coordinator,
                Some(reply.link().clone()),
                deadline,
            );
            txn.early_release = request.early_release && protocol.allows_early_release();
            self.txns.insert(id, txn);
        }
        let txn =
            self.txns.get_mut(&id).filter(|txn| txn.steps == request.step && !txn.committing && txn.blocked.is_none());
        txn.map(|txn| &mut **txn).ok_or_else(|| lost_locks(partition))
    }

    /// Goes on with a transaction's parked operations.
    pub(super) fn resume(&mut self, term: &Arc<Term>, id: TxnId) {
        // Out of the map, so that it can be changed while the others are looked at.
        let Some(mut txn) = self.txns.remove(&id) else { return };
        let Some(mut execution) = txn.blocked.take() else {
            self.txns.insert(id, txn);
            return;
        };
        let outcome = self.run_ops(id, &mut txn, &mut execution).and_then(|()| Ok(term.lease.check()?));
        let failed = matches!(outcome, Err(Stop::Fail(_)));
        match outcome {
            Ok(()) => {
                let executed = self.executed(term, &mut txn, execution.results);
                execution.reply.send(Body::Executed(executed));
            }
            Err(Stop::Fail(failure)) => execution.reply.send(failure),
            Err(Stop::Wait(holder)) => {
                if let Some(holder) = self.txns.get_mut(&holder) {
                    holder.waiters.push(id);
                    if !holder.committing {
                        execution.deadline = execution.deadline.min(env::now() + term.timers.unit() * 2);
                    }
                }
                txn.blocked = Some(execution);
            }
        }
        self.txns.insert(id, txn);
        if failed {
            self.discard(term, id);
        }
    }

    pub(super) fn give_up_waiting(&mut self, term: &Arc<Term>, id: TxnId) {
        if let Some(blocked) = self.txns.get_mut(&id).and_then(|txn| txn.blocked.take()) {
            blocked.reply.send(conflict(blocked.ops.get(blocked.results.len()).map_or(&[], |op| &op.key)));
            self.discard(term, id);
        }
    }

    fn executed(&mut self, term: &Arc<Term>, txn: &mut Txn, results: Vec<OpResult>) -> Executed {
        if txn.needs_mark(self.partition) {
            self.store_mark(term, txn.coordinator);
        }
        // These may be its last locks, so this is its place in the replay order.
        let redo = (txn.protocol.voting() == Voting::Direct).then(|| {
            txn.position = Some(self.take_position());
            txn.redo_part(self.partition)
        });
        Executed { results, epoch: self.next.epoch, redo, lease_left_us: term.lease.left().as_micros() as u64 }
    }

    fn run_ops(&mut self, id: TxnId, txn: &mut Txn, execution: &mut Execution) -> Result<(), Stop> {
        while let Some(op) = execution.ops.get(execution.results.len()) {
            op.validate()?;
            let result = match &op.action {
                Some(Action::Scan(range)) => OpResult { value: None, rows: self.scan(id, txn, &op.key, range)? },
                _ => {
                    let value = self.run_op(id, txn, op, execution.may_pass, &mut execution.scratch)?;
                    OpResult { value, rows: Vec::new() }
                }
            };
            execution.result_bytes += result.bytes();
            limits::check("what the operations return", execution.result_bytes, limits::TXN_BYTES)?;
            execution.results.push(result);
        }
        Ok(())
    }

    fn run_op(
        &mut self,
        id: TxnId,
        txn: &mut Txn,
        op: &Op,
        may_pass: bool,
        scratch: &mut Scratch,
    ) -> Result<Option<Bytes>, Stop> {
        let mode = if matches!(op.action, Some(Action::Get(_))) { Mode::Shared } else { Mode::Exclusive };
        let mut holders = self.locks.in_the_way(id, &op.key, mode);
        if mode == Mode::Shared && planted(Bug::ReadsPassVotedLocks) {
            holders.retain(|holder| self.txns.get(holder).is_some_and(|holder| !holder.committing));
        }
        self.get_past(id, txn, &holders, &op.key, may_pass)?;
        let key = Key::new(&op.key);
        if self.locks.grant(id, &key, mode) {
            txn.locked.push(key);
        }
        let current = || {
            let passed = holders.iter().rev().filter_map(|holder| self.txns.get(holder)).map(|holder| &holder.changes);
            let staged = std::iter::once(&txn.changes).chain(passed).find_map(|open| open.get(&op.key, &self.rows));
            staged.unwrap_or_else(|| self.rows.read(&op.key))
        };
        let (before, value, offset) = match &op.action {
            Some(Action::Put(value)) => (None, Some(Bytes::copy_from_slice(value)), None),
            Some(Action::Delete(_)) => (None, None, None),
            Some(Action::Patch(patch)) if holders.is_empty() && !txn.changes.has(&op.key) => {
                let write = Write {
                    key: scratch.keep(&op.key),
                    value: Some(scratch.keep(&patch.bytes)),
                    offset: Some(patch.offset),
                };
                let row_length = self.rows.get(&op.key).map_or(0, Bytes::len);
                self.stage(txn, |changes| changes.push_patch(write, row_length))?;
                return Ok(None);
            }
            Some(Action::Patch(patch)) => (current(), Some(scratch.keep(&patch.bytes)), Some(patch.offset)),
            Some(Action::Append(tail)) => {
                let before = current();
                let length = before.as_ref().map_or(0, Bytes::len);
                limits::check("the value", length + tail.len(), limits::VALUE_BYTES)?;
                (before, Some(scratch.keep(tail)), Some(length as u32))
            }
            Some(Action::Add(delta)) => (None, Some(add(&op.key, current(), *delta)?), None),
            _ => return Ok(current()),
        };
        let write = Write { key: scratch.keep(&op.key), value, offset };
        let after = rows::written(before.as_ref(), &write);
        let result = after.clone().filter(|_| matches!(op.action, Some(Action::Add(_))));
        self.stage(txn, |changes| changes.push(write, after))?;
        Ok(result)
    }

    fn stage(&mut self, txn: &mut Txn, change: impl FnOnce(&mut Changes)) -> Result<(), Failure> {
        self.open_bytes -= txn.changes.bytes();
        change(&mut txn.changes);
        self.open_bytes += txn.changes.bytes();
        limits::check("what the transaction changes in one partition", txn.changes.bytes(), 4 * limits::TXN_BYTES)?;
        if self.open_bytes > limits::OPEN_BYTES || self.journal_bytes > JOURNAL_BYTES {
            return Err(Failure::overloaded(format_args!(
                "partition {} has too many writes under way",
                self.partition
            )));
        }
        Ok(())
    }

    /// Succeeds if nobody is in the way, or if all who are have released their locks early.
    fn get_past(
        &mut self,
        id: TxnId,
        txn: &mut Txn,
        holders: &Holders,
        key: &[u8],
        may_pass: bool,
    ) -> Result<(), Stop> {
        let mut wait_for = None;
        for (&holder_id, holder) in holders.iter().filter_map(|holder| self.txns.get_key_value(holder)) {
            let may_be_committing = holder.protocol.voting() == Voting::Direct && holder_id < id;
            if !holder.committing && !may_be_committing {
                return Err(conflict(key).into());
            }
            if !(may_pass && holder.early_release) {
                wait_for = Some(holder_id);
            }
        }
        if let Some(holder) = wait_for {
            return Err(Stop::Wait(holder));
        }
        holders.iter().for_each(|&holder| self.depend(id, txn, holder));
        Ok(())
    }

    /// Locks the range up to the last row returned, so that no row can appear in it.
    fn scan(&mut self, id: TxnId, txn: &mut Txn, start: &Bytes, range: &Range) -> Result<Vec<Row>, Stop> {
        let limit = if range.limit == 0 { usize::MAX } else { range.limit as usize };
        let mut committed = self.rows.range(start, &range.end).filter(|(key, _)| !txn.changes.has(key)).take(limit);
        let (mut found, mut bytes) = (BTreeMap::new(), 0);
        committed.try_for_each(|(key, value)| {
            bytes += size_of::<Row>() + key.len() + value.len();
            found.insert(key, value);
            limits::check("what the scan returns", bytes, limits::TXN_BYTES)
        })?;
        drop(committed);
        found.extend(txn.changes.range(start, &range.end, &self.rows));
        let rows: Vec<_> = found.into_iter().take(limit).map(|(key, value)| Row { key, value }).collect();
        let end = match rows.last() {
            Some(last) if rows.len() == limit => [&last.key[..], &[0]].concat().into(),
            _ => range.end.clone(),
        };
        let holders = self.locks.in_the_way_of_range(id, start, &end);
        self.get_past(id, txn, &holders, start, false)?;
        self.locks.grant_range(id, start.clone(), end);
        Ok(rows)
    }
}

pub(super) fn lost_locks(partition: u32) -> Failure {
    Failure::unavailable(format_args!("partition {partition} no longer holds the transaction's locks"))
}

fn add(key: &[u8], before: Option<Bytes>, delta: i64) -> Result<Bytes, Failure> {
    let wrong = |what| Failure::invalid(format_args!("cannot add to {:?}: {what}", String::from_utf8_lossy(key)));
    let parse = |value: Bytes| std::str::from_utf8(&value).ok()?.parse::<i64>().ok();
    let number = before.map_or(Some(0), parse).ok_or_else(|| wrong("its value is not a 64-bit integer"))?;
    Ok(number.checked_add(delta).ok_or_else(|| wrong("the sum overflows 64 bits"))?.to_string().into())
}
