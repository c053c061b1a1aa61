//! A transaction in line, from its vote until its stamp is known.
//!
//! As under Cornus the votes are the decision, and whoever misses one closes that slot. But to know of the commit is
//! not enough: a member needs every proposal. One that only reads logs nothing, and may give up at any time.

use std::collections::BTreeMap;

use cornus_commit::{Decision, Event, Partition, Plan, SlotState};
use cornus_planted::{Bug, planted};
use cornus_proto::line_message::Kind;
use cornus_proto::{Decided, Failure, LineRequest, LineVote, LogOnce, Op, Record, State, TxnId};

use super::Stamp;
use crate::shard::finish::FollowUp;
use crate::shard::txn::Role;
use crate::shard::{Caller, Effect, Node, Reason, Shard};
use crate::{Moment, wire};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(in crate::shard) struct Member<C: Caller> {
    pub(in crate::shard) plan: Plan,
    pub(in crate::shard) ops: Vec<Op>,
    pub(super) request: LineRequest,
    /// `None` if an earlier owner admitted it.
    pub(in crate::shard) origin: Option<Origin<C>>,
    /// Of its trial, unless it has told the others already.
    pub(super) result_bytes: u64,
    pub(super) stage: Stage,
    pub(super) arrival: Stamp,
    pub(super) proposal_us: u64,
    pub(super) stamp: Stamp,
    /// One that locks, or that wants a promise, waits for it or for a member behind it.
    pub(in crate::shard) gives_way: bool,
    pub(super) slot_needs_decision: bool,
    /// The slot is known to hold this run's yes, and not a copy's.
    pub(super) owns_slot: bool,
    pub(in crate::shard) in_doubt_since: Option<Moment>,
    pub(super) askers: Vec<C>,
}

/// The call that brought the operations.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(in crate::shard) struct Origin<C: Caller> {
    pub(in crate::shard) caller: C,
    pub(in crate::shard) link: C::Link,
    pub(in crate::shard) arrived: Moment,
    /// How often congestion has moved the deadline.
    pub(in crate::shard) extensions: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    Unvoted,
    Voting {
        proposals: BTreeMap<Partition, u64>,
        /// A slot says "committed", which none does before it has run, nor while proposals that differ are needed.
        has_run_somewhere: bool,
    },
    Stamped {
        all_agreed: bool,
        has_run_somewhere: bool,
    },
}

impl<C: Caller> Member<C> {
    pub(in crate::shard) fn new(
        plan: Plan,
        ops: Vec<Op>,
        request: LineRequest,
        origin: Option<Origin<C>>,
    ) -> Box<Self> {
        let nowhere = Stamp { since_us: 0, id: TxnId::default() };
        Box::new(Self {
            plan,
            ops,
            request,
            origin,
            result_bytes: 0,
            stage: Stage::Unvoted,
            arrival: nowhere,
            proposal_us: 0,
            stamp: nowhere,
            gives_way: false,
            slot_needs_decision: false,
            owns_slot: false,
            in_doubt_since: None,
            askers: Vec::new(),
        })
    }

    /// Whether a yes may be in its slot.
    pub(in crate::shard) fn has_logged(&self) -> bool {
        self.request.writes && self.stage != Stage::Unvoted
    }

    pub(super) fn is_lone(&self) -> bool {
        self.plan.participants.len() == 1
    }

    pub(super) fn proposal(&self, id: TxnId) -> Stamp {
        Stamp { since_us: self.proposal_us, id }
    }

    pub(super) fn bytes(&self) -> usize {
        self.ops.iter().map(|op| size_of::<Op>() + op.validate().unwrap_or(0)).sum()
    }

    pub(super) fn read_run_us(&self) -> Option<u64> {
        (!self.request.writes).then_some(self.request.time_us)
    }
}

impl<C: Caller> Shard<C> {
    pub(super) fn member(&mut self, id: TxnId) -> Option<&mut Member<C>> {
        self.txns.get_mut(&id)?.member_mut()
    }

    pub(super) fn propose(&mut self, node: Node, id: TxnId) {
        let (me, epoch) = (self.partition, self.next.epoch);
        let position = self.member(id).is_some_and(|member| member.request.writes).then(|| self.take_position());
        let txn = self.txns.get_mut(&id).expect("only an open transaction votes");
        (txn.position, txn.deadline) = (position, node.now() + node.settings().commit_step);
        let member = txn.member_mut().expect("only a member proposes");
        // With nobody to agree with, the earliest time holds up the fewest.
        let time_us = self.line.clock.proposal(if member.is_lone() { 0 } else { member.request.time_us });
        member.proposal_us = time_us;
        member.stage = Stage::Voting { proposals: BTreeMap::new(), has_run_somewhere: false };
        member.slot_needs_decision = position.is_some();
        self.line.standings.add(member.proposal(id), &member.plan, me);
        if let Some(position) = position {
            let (record, forward_to) =
                (wire::proposal(&member.plan, position, time_us, &member.ops), member.plan.others(me).collect());
            let write = LogOnce { partition: me, txn: id, record, epoch, first_writer: true, forward_to };
            self.effects.push(Effect::LogOnce(
                member.plan.protocol,
                write,
                Reason::Machine { txn: id, slot: me, had_data: true },
            ));
        }
        let (is_lone, is_at_coordinator) = (member.is_lone(), member.plan.coordinator == me);
        self.raise_ceiling(time_us);
        if is_lone {
            self.fix_stamp(id, time_us);
        } else {
            self.move_to(id, time_us);
            // At the coordinator it is asked so soon that others' earlier transactions are still on their way.
            if !is_at_coordinator {
                self.want_closed(time_us, false);
            }
        }
        for (voter, vote) in self.line.early.remove(&id).unwrap_or_default().votes {
            self.hear_line_vote(node, id, voter, vote);
        }
        if position.is_none() {
            self.pass_vote_on(node, id);
        }
    }

    /// The log forwards a first ballot sooner, where it can.
    fn pass_vote_on(&mut self, node: Node, id: TxnId) {
        let me = self.partition;
        let Some(member) = self.txns.get(&id).and_then(|txn| txn.member()) else { return };
        let vote = LineVote {
            proposal_us: member.proposal_us,
            read_run_us: member.read_run_us(),
            result_bytes: Some(member.result_bytes),
        };
        member
            .plan
            .others(me)
            .for_each(|other| self.effects.push(Effect::Tell(other, wire::line(id, me, Kind::Vote(vote)))));
        // The coordinator names the first condition that fails, so it must hear of those that hold.
        if let Some(origin) = member.origin.as_ref().filter(|_| member.ops.iter().any(Op::is_condition)) {
            self.effects.push(Effect::Send(origin.link.clone(), wire::vote(id, me, SlotState::Yes, None)));
        }
        self.count_proposal(node, id, me, vote.proposal_us);
    }

    pub(super) fn count_proposal(&mut self, node: Node, id: TxnId, voter: Partition, time_us: u64) {
        if let Some(Member { stage: Stage::Voting { proposals, .. }, plan, .. }) = self.member(id)
            && plan.participants.contains(&voter)
        {
            proposals.entry(voter).or_insert(time_us);
            self.stamp_if_known(node, id);
        }
    }

    pub(super) fn stamp_if_known(&mut self, node: Node, id: TxnId) {
        let me = self.partition;
        let Some(member) = self.member(id) else { return };
        let Stage::Voting { proposals, has_run_somewhere } = &member.stage else { return };
        let has_all = member.plan.participants.iter().all(|voter| proposals.contains_key(voter));
        let is_known = has_all || (*has_run_somewhere && proposals.contains_key(&me));
        if !is_known {
            return;
        }
        let time_us = proposals.values().copied().fold(member.proposal_us, u64::max).min(u64::MAX - 2);
        let all_agreed = proposals.values().all(|&proposal| proposal == time_us);
        member.stage = Stage::Stamped { all_agreed, has_run_somewhere: *has_run_somewhere };
        let proposal = member.proposal(id);
        if let Some(since) = member.in_doubt_since.take() {
            let waited = node.now().saturating_sub(since);
            self.effects.push(Effect::Settled { txn: id, decision: Decision::Commit, waited });
        }
        self.line.standings.decide(proposal);
        self.txns.get_mut(&id).expect("it is a member").deadline = node.now() + node.settings().unit * 2;
        self.fix_stamp(id, time_us);
        self.take_turn_in_line(node, id);
        self.release_ready(node);
    }

    /// Nothing new can come before it here.
    fn fix_stamp(&mut self, id: TxnId, time_us: u64) {
        self.pass(time_us);
        let arrival = self.member(id).expect("only a member has a stamp").arrival;
        self.line.unstamped.withdraw(arrival);
        self.move_to(id, time_us);
    }

    /// Those who wait for it look again.
    fn move_to(&mut self, id: TxnId, time_us: u64) {
        let txn = self.txns.get_mut(&id).expect("only an open transaction has a place");
        let waiters = std::mem::take(&mut txn.waiters);
        let member = txn.member_mut().expect("only a member has a place");
        if member.stamp.since_us != time_us {
            self.line.places.withdraw(member.stamp);
            member.stamp.since_us = time_us;
            self.line.places.claim_ops(member.stamp, &member.ops);
        }
        waiters.into_iter().for_each(|waiter| self.follow_up_soon(waiter, FollowUp::Resume));
    }

    pub(in crate::shard) fn member_hears_slot(
        &mut self,
        node: Node,
        id: TxnId,
        slot: Partition,
        result: &Result<Record, Failure>,
    ) {
        let (is_own, position) = (slot == self.partition, self.txns[&id].position);
        let (Some(member), Ok(held)) = (self.member(id), result) else { return };
        match wire::written(member.plan.protocol, slot, result) {
            Event::Slot(_, SlotState::Final(Decision::Abort)) => self.abort_member(node, id),
            // A later owner has voted for a copy.
            Event::Slot(_, SlotState::Yes | SlotState::Final(_))
                if is_own && !member.owns_slot && held.position != position =>
            {
                self.discard(node, id);
            }
            Event::Slot(_, SlotState::Yes | SlotState::Final(_)) if is_own && !member.owns_slot => {
                member.owns_slot = true;
                self.pass_vote_on(node, id);
            }
            _ if is_own => {}
            Event::Slot(_, SlotState::Yes) => {
                self.count_proposal(node, id, slot, held.participants_and_proposal().1.unwrap_or(0))
            }
            Event::Slot(_, SlotState::Final(Decision::Commit)) => {
                if let Stage::Voting { has_run_somewhere, .. } = &mut member.stage {
                    *has_run_somewhere = true;
                }
                self.stamp_if_known(node, id);
            }
            _ => {}
        }
        debug_assert!(held.state() != State::Empty, "no slot in line has an intent");
    }

    pub(in crate::shard) fn abort_member(&mut self, node: Node, id: TxnId) {
        let (me, txn) = (self.partition, &self.txns[&id]);
        let member = txn.member().expect("it is a member");
        let protocol = member.plan.protocol;
        if let Some(since) = member.in_doubt_since {
            let waited = node.now().saturating_sub(since);
            self.effects.push(Effect::Settled { txn: id, decision: Decision::Abort, waited });
        }
        match (member.slot_needs_decision, member.owns_slot) {
            (false, _) => {}
            (true, true) => self.effects.push(Effect::RecordDecision(protocol, Decided { txn: id, commit: false })),
            (true, false) => {
                let reason = Reason::Aborted(id, protocol, txn.position);
                self.effects.push(Effect::LogOnce(protocol, LogOnce::abort(me, id), reason));
            }
        }
        self.discard(node, id);
        self.release_ready(node);
    }

    pub(in crate::shard) fn member_times_out(&mut self, node: Node, id: TxnId) {
        let (now, settings) = (node.now(), node.settings());
        let txn = self.txns.get_mut(&id).expect("only an open transaction times out");
        let Role::InLine(member) = &mut txn.role else { return };
        match &member.stage {
            Stage::Voting { proposals, .. } if member.request.writes => {
                txn.deadline = now + settings.commit_step;
                member.in_doubt_since.get_or_insert(now);
                for &slot in member.plan.participants.iter().filter(|voter| !proposals.contains_key(voter)) {
                    let reason = Reason::Machine { txn: id, slot, had_data: false };
                    self.effects.push(Effect::LogOnce(member.plan.protocol, LogOnce::abort(slot, id), reason));
                }
            }
            Stage::Stamped { .. }
                if member.request.writes
                    || member.origin.as_ref().is_some_and(|origin| now < origin.arrived + settings.lock_wait) =>
            {
                txn.deadline = now + settings.unit * 2;
                let stamp = member.stamp;
                if self.line.ready.contains(&stamp) {
                    self.want_closed(stamp.since_us, true);
                }
            }
            _ => self.abort_member(node, id),
        }
    }

    /// A transaction of one partition must not pass one whose place is not known: that may have run elsewhere.
    pub(super) fn unstamped_before(&self, member: &Member<C>) -> Option<TxnId> {
        let waits = member.is_lone() && !planted(Bug::LoneTakesStampAtOnce);
        self.line.unstamped.ahead_of_ops(member.arrival, if waits { &member.ops } else { &[] }).map(|ahead| ahead.id)
    }
}
