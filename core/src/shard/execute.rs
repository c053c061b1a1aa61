//! One request's operations, from their arrival to their answer, and what follows that.

use cornus_commit::{Partition, Plan};
use cornus_planted::{Bug, planted};
use cornus_proto::op::Action;
use cornus_proto::txn_message::Kind;
use cornus_proto::{
    Body, Execute, Executed, Failure, FailureKind, LineRequest, Op, OpResult, Operations, TxnId, limits, operations,
};

use super::admit::lost_locks;
use super::finish::FollowUp;
use super::line::{Member, Origin};
use super::operations::Stop;
use super::perform::Scratch;
use super::txn::{Live, Phase, Txn};
use super::waiting::{Wait, conflict};
use super::{Caller, Effect, Node, Shard};
use crate::{Moment, wire};

/// Operations between two looks at the clock.
pub(super) const OPS_PER_LOOK: usize = 16;

/// One request's operations, part-way through.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Execution<C> {
    ops: Vec<Op>,
    results: Vec<OpResult>,
    result_bytes: usize,
    scratch: Scratch,
    /// Its results stay hidden until it commits, so it may read what others have not yet committed.
    may_pass: bool,
    /// The answer leaves out the writes that earlier answers carried.
    continues: bool,
    then: Then,
    pub(super) wait: Option<Wait>,
    caller: C,
    arrived: Moment,
    /// When its coordinator last had word of it.
    pub(super) reported: Moment,
    pub(super) deadline: Moment,
}

/// What follows the answer.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Then {
    /// The client has the next word.
    StayOpen,
    /// The coordinator has.
    AwaitCommit,
    Vote(Plan),
    /// There is no answer yet: the operations have only been tried.
    JoinLine(Plan, LineRequest),
    /// It has only read, and its coordinator is told how long the locks are sure to last.
    Promise,
    End,
}

impl<C: Caller> Execution<C> {
    pub(super) fn is_complete(&self) -> bool {
        self.results.len() == self.ops.len()
    }
}

fn refusal<C: Caller>(id: TxnId, partition: Partition, then: &Then, caller: C, cause: Failure) -> Effect<C> {
    match then {
        Then::Vote(_) | Then::JoinLine(..) => {
            Effect::Answer(caller, Body::Step(wire::message(id, partition, Kind::Refusal(cause))))
        }
        _ => Effect::Answer(caller, cause.into()),
    }
}

impl<C: Caller> Shard<C> {
    /// A coordinator of the first release knows nothing of ages, and its transactions never wait in line.
    pub(super) fn execute_for_first_release(
        &mut self,
        node: Node,
        id: TxnId,
        from: Partition,
        execute: Execute,
        caller: C,
    ) {
        self.execute(
            node,
            id,
            from,
            Operations { execute, since_us: id.micros, ..Operations::default() },
            false,
            caller,
        );
    }

    pub(super) fn execute(
        &mut self,
        node: Node,
        id: TxnId,
        coordinator: Partition,
        mut request: Operations,
        hears_notices: bool,
        caller: C,
    ) {
        self.rows.warm(&request.execute.ops);
        let then = match request.then.take() {
            None if request.execute.interactive => Then::StayOpen,
            None => Then::AwaitCommit,
            Some(operations::Then::Promise(_)) => Then::Promise,
            Some(operations::Then::End(_)) => Then::End,
            Some(operations::Then::Vote(vote)) => match (self.plan_in(node, coordinator, vote), request.line) {
                (Some(plan), Some(line)) if !(id.is_read_only() && line.writes) => Then::JoinLine(plan, line),
                (Some(plan), None) if !id.is_read_only() => Then::Vote(plan),
                _ => return self.effects.push(Effect::Close(caller.link())),
            },
        };
        let step = request.execute.step;
        if step == 0
            && let Err(cause) = self.admit(node, id, coordinator, &request, hears_notices, &caller)
        {
            return self.refuse(id, &then, caller, cause);
        }
        let is_next = |live: &Live<C>| live.is_run_by(&caller) && live.steps == step && live.is_idle();
        let Some(txn) = self.txns.get_mut(&id).filter(|txn| txn.live().is_some_and(is_next)) else {
            return self.effects.push(refusal(id, self.partition, &then, caller, lost_locks(self.partition)));
        };
        let (ops, has_written) = (request.execute.ops, txn.writes());
        let writes = ops.iter().any(Op::writes);
        txn.locked.reserve(ops.len());
        let live = executing(txn);
        let is_in_order = match &then {
            Then::JoinLine(plan, line) => {
                plan.protocol == live.participant.protocol && step == 0 && (line.writes || !writes)
            }
            _ if live.rank.joins_line => false,
            Then::StayOpen | Then::AwaitCommit => true,
            Then::Vote(plan) => plan.protocol == live.participant.protocol && !live.early_release,
            Then::Promise | Then::End => !writes && !has_written && !live.early_release,
        };
        if !is_in_order {
            return self.effects.push(Effect::Close(caller.link()));
        }
        let (now, settings) = (node.now(), node.settings());
        live.steps += 1;
        live.rank.gives_way |= request.gives_way;
        live.rank.left_open = None;
        live.phase = Phase::Executing(Execution {
            scratch: Scratch::new(&ops),
            results: Vec::with_capacity(ops.len()),
            result_bytes: 0,
            // A condition that fails is reported, so it must rest on what has committed.
            may_pass: live.early_release && then == Then::AwaitCommit && !ops.iter().any(Op::is_condition),
            ops,
            continues: request.continues,
            then,
            wait: None,
            caller,
            arrived: now,
            reported: now,
            deadline: now + if live.rank.waits { settings.lock_wait } else { settings.commit_step * 2 },
        });
        if step == 0 && writes && self.journal.bytes > 2 * settings.checkpoint_bytes {
            return self.throttled.push((id, now));
        }
        self.resume(node, id);
    }

    /// A bulk load would outrun the checkpoints, and storage would hold all that they lack in memory.
    /// So a new writer waits for the next checkpoint to begin, but not so long that it times out.
    pub(super) fn release_throttled(&mut self, node: Node, since: Moment) {
        let released = self.throttled.extract_if(.., |(_, began)| *began <= since).map(|(id, _)| id).collect();
        self.wake(node, released);
    }

    /// Goes on with a transaction's parked operations.
    pub(super) fn resume(&mut self, node: Node, id: TxnId) {
        if self.txns.get(&id).is_some_and(|txn| txn.member().is_some()) {
            return self.take_turn_in_line(node, id);
        }
        // Out of the map, so that it can be changed while the others are looked at.
        let Some(mut txn) = self.txns.remove(&id) else { return };
        let next = txn
            .live_mut()
            .and_then(Live::take_execution)
            .and_then(|execution| self.advance(node, id, &mut txn, execution));
        self.txns.insert(id, txn);
        // Before anyone else runs, since it has been answered.
        next.into_iter().for_each(|next| self.follow_up(node, id, next));
        self.wake(node, Vec::new());
    }

    /// Answers, or parks the execution again. Gives what is to be done once the transaction is back in the map.
    fn advance(&mut self, node: Node, id: TxnId, txn: &mut Txn<C>, mut execution: Execution<C>) -> Option<FollowUp> {
        execution.wait = None;
        let ran = match &execution.then {
            Then::JoinLine(plan, _) => {
                self.try_for_line(executing(txn).rank, plan, &execution.ops, &mut execution.results)
            }
            _ => self.run_ops(node, id, txn, &mut execution).and_then(|()| self.check_ticket(node, txn)),
        };
        let parked = match ran.and_then(|()| Ok(node.lease()?)) {
            Ok(lease_ends) => return self.answer_execution(node, id, txn, execution, lease_ends),
            Err(Stop::Fail(failure)) => Err(failure),
            // Only an owner inside its lease knows what the rows hold.
            Err(Stop::Condition(cause)) => {
                node.lease().and(Err(Failure::failed_condition(execution.results.len(), cause)))
            }
            Err(Stop::Lock(obstacles)) => {
                let (rank, ops) = (executing(txn).rank, &execution.ops[execution.results.len()..]);
                self.wait(node, rank, ops, execution.arrived, *obstacles).map(Some)
            }
            Err(Stop::Turn) => {
                self.resume_next_turn(id);
                Ok(None)
            }
            Err(Stop::Ticket | Stop::Sizes) => Ok(None),
        };
        match parked {
            Ok(wait) => {
                executing(txn).phase = Phase::Executing(Execution { wait, ..execution });
                None
            }
            Err(cause) => {
                // Its coordinator is told, and so counts on nothing any more.
                executing(txn).promised_until = Moment::ZERO;
                self.refuse(id, &execution.then, execution.caller, cause);
                Some(FollowUp::Discard)
            }
        }
    }

    fn refuse(&mut self, id: TxnId, then: &Then, caller: C, cause: Failure) {
        // The slot of a repeat is for the run that came first.
        let (link, is_final) = (caller.link(), !wire::is_repeat(&cause) && !cause.is(FailureKind::WrongNode));
        self.effects.push(refusal(id, self.partition, then, caller, cause));
        // Where acceptors may hold the operations, the next owner could overturn a refusal that is not in the slot.
        if let Then::Vote(plan) = then
            && plan.protocol.is_witnessed()
            && is_final
        {
            self.vote_as_stranger(id, plan.protocol, link);
        }
    }

    /// Tells its caller that it ends here.
    pub(super) fn give_execution_up(&mut self, id: TxnId, execution: Execution<C>) {
        let cause = match &execution.wait {
            Some(wait) => conflict(&wait.key),
            None if execution.is_complete() => {
                Failure::unavailable(format_args!("the storage of partition {} did not answer in time", self.partition))
            }
            None => Failure::overloaded(format_args!(
                "partition {} did not get through the operations in time",
                self.partition
            )),
        };
        self.refuse(id, &execution.then, execution.caller, cause);
    }

    /// A ticket must be stored before the vote, and an exposed transaction's answer is its vote.
    fn check_ticket(&mut self, node: Node, txn: &mut Txn<C>) -> Result<(), Stop> {
        let Some(coordinator) = txn.logged_elsewhere(self.partition) else { return Ok(()) };
        self.use_ticket(node, coordinator);
        if executing(txn).is_exposed && !self.tickets.is_stored(coordinator) { Err(Stop::Ticket) } else { Ok(()) }
    }

    fn answer_execution(
        &mut self,
        node: Node,
        id: TxnId,
        txn: &mut Txn<C>,
        execution: Execution<C>,
        lease_ends: Moment,
    ) -> Option<FollowUp> {
        let Execution { ops, results, continues, then, caller, arrived, .. } = execution;
        if let Then::JoinLine(plan, request) = then {
            let origin = Origin { link: caller.link(), caller, arrived, extensions: 0 };
            self.join_line(node, id, txn, Member::new(plan, ops, request, Some(origin)), &results);
            return Some(FollowUp::Proceed);
        }
        let (now, writes, live) = (node.now(), txn.changes.redo.len(), executing(txn));
        self.claims.withdraw(live.rank.age);
        let mut lasts_until = lease_ends;
        if then == Then::Promise {
            lasts_until = lease_ends.min(now + node.settings().unit * 2);
            live.promise(self.partition, lasts_until);
        }
        if !id.is_read_only() || then == Then::Promise {
            live.promised_until = lasts_until;
        }
        let mut redo = None;
        if live.is_exposed && then != Then::End {
            let sent = std::mem::replace(&mut live.writes_sent, writes);
            // These may be its last locks, so this is its place in the replay order.
            txn.position = Some(self.take_position());
            redo = Some(txn.redo_part(self.partition, if continues { sent } else { 0 }));
        }
        let next = match then {
            Then::StayOpen => {
                executing(txn).rank.left_open = Some(now);
                // They must now look out for an idle client.
                txn.waiters.drain(..).for_each(|waiter| self.follow_up_soon(waiter, FollowUp::Resume));
                None
            }
            Then::Vote(plan) if wire::leaves_room(&results, plan.participants.len()) => {
                txn.deadline = now + node.settings().commit_step;
                let live = executing(txn);
                (live.rank.has_all_locks, live.phase) = (plan.is_one_phase(), Phase::AwaitingVote(plan));
                Some(FollowUp::Proceed)
            }
            Then::End => Some(FollowUp::Discard),
            Then::Promise if planted(Bug::ReadPromiseBroken) => Some(FollowUp::Discard),
            Then::AwaitCommit | Then::Vote(_) | Then::JoinLine(..) | Then::Promise => None,
        };
        if next == Some(FollowUp::Discard) {
            executing(txn).promised_until = Moment::ZERO;
        }
        let lease_left_us = lasts_until.saturating_sub(arrived).as_micros() as u64;
        self.effects.answer(caller, Body::Executed(Executed { results, epoch: self.next.epoch, redo, lease_left_us }));
        next
    }

    fn run_ops(&mut self, node: Node, id: TxnId, txn: &mut Txn<C>, execution: &mut Execution<C>) -> Result<(), Stop> {
        let end_of_turn = node.end_of_turn();
        if execution.results.is_empty() {
            self.check_keys_are_free(node, executing(txn).rank, &execution.ops, execution.may_pass)?;
        }
        while let Some(op) = execution.ops.get(execution.results.len()) {
            op.validate()?;
            let result = self.run_op(id, txn, op, execution.may_pass, &mut execution.scratch)?;
            (self.rows.spend)(1, result.bytes());
            execution.result_bytes += result.bytes();
            limits::check("what the operations return", execution.result_bytes, limits::TXN_BYTES)?;
            execution.results.push(result);
            let looks =
                matches!(op.action, Some(Action::Scan(_))) || execution.results.len().is_multiple_of(OPS_PER_LOOK);
            if looks && !execution.is_complete() && node.now() >= end_of_turn {
                return Err(Stop::Turn);
            }
        }
        Ok(())
    }
}

pub(super) fn executing<C: Caller>(txn: &mut Txn<C>) -> &mut Live<C> {
    txn.live_mut().expect("only a live transaction has operations")
}
