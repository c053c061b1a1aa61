//! How a transaction comes into the line, live or from the log.

use cornus_commit::Plan;
use cornus_planted::{Bug, planted};
use cornus_proto::{LineRequest, Op, OpResult, TxnId, limits, line_message};

use super::member::Stage;
use super::{Member, Stamp};
use crate::shard::claims::scanned;
use crate::shard::finish::FollowUp;
use crate::shard::key::Key;
use crate::shard::locks::Mode;
use crate::shard::operations::{Stop, stop_for};
use crate::shard::replay::Proposal;
use crate::shard::txn::{Role, Txn};
use crate::shard::waiting::{Obstacles, Rank, lock_of};
use crate::shard::{Caller, Effect, Node, Shard, perform};
use crate::wire;

/// Where a member stands until it has voted: ahead of nobody in line, and of everyone who wants a lock.
const UNPLACED_US: u64 = u64::MAX - 1;

fn bytes_of(results: &[OpResult]) -> u64 {
    results.iter().map(OpResult::bytes).sum::<usize>() as u64
}

impl<C: Caller> Shard<C> {
    /// Whether the operations can be promised. If one fails, `results` has those before it.
    pub(in crate::shard) fn try_for_line(
        &mut self,
        rank: Rank,
        plan: &Plan,
        ops: &[Op],
        results: &mut Vec<OpResult>,
    ) -> Result<(), Stop> {
        let (id, mut obstacles) = (rank.age.id, Obstacles::default());
        let heeds_claims = !rank.gives_way && !planted(Bug::LinePassesClaims);
        for op in ops {
            op.validate()?;
            if let Some((key, mode)) = lock_of(op) {
                let claimant = self.claims.ahead_of(rank.age, key, mode).filter(|_| heeds_claims);
                obstacles.add(&op.key, self.locks.in_the_way(id, key, mode), claimant);
            } else if let Some((start, end)) = scanned(op) {
                let claimant = self.claims.ahead_of_scan(rank.age, start, end).filter(|_| heeds_claims);
                obstacles.add(&op.key, self.locks.in_the_way_of_range(id, start, end), claimant);
            }
        }
        if obstacles.is_clear()
            && let Some(key) =
                self.line.escrow.key_in_doubt(ops, &self.rows).filter(|_| !planted(Bug::EscrowIgnoresLine))
        {
            obstacles.add(key, self.line.places.writers_of(key).next().map(|last| last.id), None);
        }
        stop_for(obstacles)?;
        if ops.iter().any(Op::writes) {
            self.check_room_to_write()?;
        }
        perform::all(ops, &self.rows, results)?;
        if wire::leaves_room(results, plan.participants.len()) {
            Ok(())
        } else {
            self.check_all_results(id, plan, results)
        }
    }

    /// As under any protocol, a transaction aborts if all its results together are too large to return.
    fn check_all_results(&mut self, id: TxnId, plan: &Plan, results: &mut Vec<OpResult>) -> Result<(), Stop> {
        let (me, own) = (self.partition, bytes_of(&std::mem::take(results)));
        let notice = wire::line(id, me, line_message::Kind::ResultBytes(own));
        plan.others(me).for_each(|other| self.effects.push(Effect::Tell(other, notice.clone())));
        let heard = plan.others(me).map(|other| self.line.early.get(&id)?.result_bytes.get(&other).copied());
        let total =
            heard.into_iter().try_fold(own, |total, bytes| Some(total.saturating_add(bytes?))).ok_or(Stop::Sizes)?;
        Ok(limits::check("what the operations return", total as usize, limits::TXN_BYTES)?)
    }

    /// It votes when it [proceeds](Self::proceed).
    pub(in crate::shard) fn join_line(
        &mut self,
        node: Node,
        id: TxnId,
        txn: &mut Txn<C>,
        mut member: Box<Member<C>>,
        tried: &[OpResult],
    ) {
        let live = txn.live().expect("only a live transaction joins");
        self.claims.withdraw(live.rank.age);
        (member.gives_way, member.result_bytes) = (live.rank.gives_way, bytes_of(tried));
        self.line.clock.hear(member.request.time_us, node.wall_us());
        txn.deadline = node.now() + node.settings().lock_wait;
        // Those behind its claim may be able to join too.
        txn.waiters.drain(..).for_each(|waiter| self.follow_up_soon(waiter, FollowUp::Resume));
        self.enlist(id, &mut member, UNPLACED_US);
        txn.role = Role::InLine(member);
    }

    /// Takes in an earlier owner's yes.
    pub(in crate::shard) fn rejoin_line(&mut self, node: Node, id: TxnId, proposal: Proposal) {
        let Proposal { plan, ops, position, time_us: proposal_us, has_run } = proposal;
        let written = ops.iter().filter(|op| op.writes());
        let writers: Vec<_> = written.flat_map(|op| self.locks.in_the_way(id, &op.key, Mode::Shared)).collect();
        for op in ops.iter().filter(|op| op.writes()) {
            self.line.replayed_writers.entry(Key::new(&op.key)).or_default().push(id);
        }
        let mut member = Member::new(plan, ops, LineRequest { time_us: proposal_us, writes: true }, None);
        self.line.is_loading = true;
        member.proposal_us = proposal_us.min(UNPLACED_US);
        self.enlist(id, &mut member, proposal_us.min(UNPLACED_US));
        self.line.standings.add(member.proposal(id), &member.plan, self.partition);
        member.stage = Stage::Voting { proposals: [(self.partition, proposal_us)].into(), has_run_somewhere: has_run };
        (member.owns_slot, member.slot_needs_decision) = (true, !has_run);
        let mut txn = Txn::new(Role::InLine(member), node.now());
        txn.position = Some(position);
        writers.into_iter().for_each(|writer| self.depend(id, &mut txn, writer));
        self.txns.insert(id, txn);
    }

    fn enlist(&mut self, id: TxnId, member: &mut Member<C>, time_us: u64) {
        let line = &mut self.line;
        // Only their order matters, so the count starts afresh whenever it can.
        line.arrivals = if line.unstamped.is_empty() { 0 } else { line.arrivals + 1 };
        (member.arrival, member.stamp) = (Stamp { since_us: line.arrivals, id }, Stamp { since_us: time_us, id });
        line.unstamped.claim_ops(member.arrival, &member.ops);
        line.places.claim_ops(member.stamp, &member.ops);
        line.escrow.add(&member.ops);
        self.open_bytes += member.bytes();
    }

    pub(in crate::shard) fn leave_line(&mut self, id: TxnId, member: &Member<C>) {
        let line = &mut self.line;
        line.unstamped.withdraw(member.arrival);
        line.places.withdraw(member.stamp);
        line.escrow.remove(&member.ops);
        line.standings.remove(member.proposal(id), &member.plan);
        line.ready.remove(&member.stamp);
        self.open_bytes -= member.bytes();
    }
}
