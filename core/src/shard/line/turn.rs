//! When a member runs, and when its decision may replace its yes.
//!
//! A participant that recovers finds the stamp again in the others' slots, and a decided slot may lose its
//! proposal. Where all agreed, its own proposal is the stamp. Otherwise nobody logs the decision until every
//! participant has the transaction in a checkpoint.

use cornus_commit::{Decision, Plan};
use cornus_planted::{Bug, planted};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Body, Decided, Executed, Failure, Op, Position, TxnId};

use super::member::Stage;
use super::{Member, Stamp};
use crate::shard::finish::FollowUp;
use crate::shard::{Caller, Effect, Node, Shard, perform};
use crate::{Moment, wire};

/// After this many checkpoint intervals a decision is left unlogged for good. Its yes then stays until it is forgotten.
const MOST_INTERVALS: u32 = 5;

/// Commits that have run, and whose proposals differed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(in crate::shard) struct Unlogged(Vec<(Stamp, Plan, Position, Moment)>);

impl Unlogged {
    /// A trim that covers a slot counts on its decision having been logged, if it ever will be.
    pub(in crate::shard) fn positions(&self) -> impl Iterator<Item = Position> {
        self.0.iter().map(|&(_, _, position, _)| position)
    }
}

impl<C: Caller> Shard<C> {
    /// Takes a member's next step, if nothing holds that back any more.
    pub(in crate::shard) fn take_turn_in_line(&mut self, node: Node, id: TxnId) {
        let Some((txn, member)) = self.txns.get(&id).and_then(|txn| Some((txn, txn.member()?))) else { return };
        let ahead = match member.stage {
            _ if self.line.is_loading || !txn.predecessors.is_empty() => return,
            Stage::Voting { .. } => return,
            Stage::Unvoted => self.unstamped_before(member),
            Stage::Stamped { .. } => self.line.places.ahead_of_ops(member.stamp, &member.ops).map(|ahead| ahead.id),
        };
        let (stamp, gives_way) = (member.stamp, member.gives_way);
        match (ahead, &member.stage) {
            (Some(ahead), _) => {
                self.txns.get_mut(&ahead).expect("those in line are open").add_waiter(id);
                if gives_way {
                    self.ask_to_give_way(ahead);
                }
            }
            // It may have waited long, and some stores check no epoch.
            (None, Stage::Unvoted) if node.lease().is_err() => self.abort_member(node, id),
            (None, Stage::Unvoted) => self.propose(node, id),
            (None, _) if self.is_sure_of(node, member) => self.run_member(node, id),
            (None, _) => {
                self.line.ready.insert(stamp);
                self.want_closed(stamp.since_us, false);
            }
        }
    }

    /// Those ahead of it have run, and so were sure. What has no other participant adds no way round them.
    fn is_sure_of(&self, node: Node, member: &Member<C>) -> bool {
        let time_us = member.stamp.since_us;
        let needs_no_word = member.is_lone()
            || matches!(member.stage, Stage::Stamped { has_run_somewhere: true, .. })
            || planted(Bug::RunsBeforeOthersKnow);
        self.line.clock.closed() >= time_us
            && (needs_no_word || self.line.standings.is_sure(time_us, self.partition, node.settings().partitions))
    }

    /// A later time is never sure before an earlier one.
    pub(in crate::shard) fn release_ready(&mut self, node: Node) {
        while let Some(&first) = self.line.ready.first() {
            if !self.is_sure_of(node, self.txns[&first.id].member().expect("only members are ready")) {
                self.want_closed(first.since_us, false);
                break;
            }
            self.line.ready.pop_first();
            self.follow_up_soon(first.id, FollowUp::Resume);
        }
        self.wake(node, Vec::new());
    }

    fn run_member(&mut self, node: Node, id: TxnId) {
        let txn = self.txns.get_mut(&id).expect("only an open transaction runs");
        let position = txn.position;
        let member = txn.member_mut().expect("only a member runs");
        let (origin, mut results) = (member.origin.take(), Vec::with_capacity(member.ops.len()));
        // Values may have grown since the promise, past what can be returned.
        let answered = origin.as_ref().and_then(|_| perform::all(&member.ops, &self.rows, &mut results).ok());
        let has_results = answered.is_some();
        let changes = answered.or_else(|| perform::writes(&member.ops, &self.rows).ok());
        debug_assert!(changes.is_some(), "{id} has failed, though its yes promised that it could not");
        let redo = changes.unwrap_or_default().commit(&mut self.rows);

        // Only an owner inside its lease knows that it has run them in the log's order.
        if let Some(origin) = origin {
            let answer = node.lease().and_then(|ends| {
                let lease_left_us = ends.saturating_sub(origin.arrived).as_micros() as u64;
                let executed = Executed { results, epoch: self.next.epoch, redo: None, lease_left_us };
                let too_large = || Failure::invalid("what the operations return has grown past the limit");
                has_results.then_some(Body::Executed(executed)).ok_or_else(too_large)
            });
            self.effects.answer(origin.caller, answer.unwrap_or_else(Body::Failure));
        }
        member.askers.drain(..).for_each(|asker| self.effects.done(asker, node.lease().map(drop)));
        if let Some(position) = position.filter(|_| member.slot_needs_decision) {
            if matches!(member.stage, Stage::Stamped { all_agreed: true, .. }) || planted(Bug::ProposalDroppedEarly) {
                self.effects.push(Effect::RecordDecision(member.plan.protocol, Decided { txn: id, commit: true }));
            } else {
                self.line.unlogged.0.push((member.stamp, member.plan.clone(), position, node.now()));
            }
        }
        self.journal.has_logged_ops |= member.ops.iter().any(Op::writes);
        self.journal(node, id, redo);
        self.end(node, id, Decision::Commit);
    }

    /// Answers those who still wait for a member that leaves without having run.
    pub(in crate::shard) fn give_member_up(&mut self, id: TxnId, member: Member<C>) {
        let (me, has_logged) = (self.partition, member.has_logged());
        let cause = || Failure::unavailable(format_args!("partition {me} has not run it"));
        if let Some(origin) = member.origin {
            let refusal = || Body::Step(wire::message(id, me, Kind::Refusal(cause())));
            self.effects.answer(origin.caller, if has_logged { cause().into() } else { refusal() });
        }
        member.askers.into_iter().for_each(|asker| self.effects.answer(asker, cause()));
    }

    /// Every transaction with an earlier proposal has left the line.
    pub(in crate::shard) fn line_is_clear_before(&self) -> u64 {
        let members = self.txns.values().filter_map(|txn| txn.member()).filter(|member| member.has_logged());
        members.map(|member| member.proposal_us).fold(self.line.clock.closed().saturating_add(1), u64::min)
    }

    /// The checkpoint of a cut that gave this time is stored.
    pub fn line_saved(&mut self, saved_us: u64, node: Node) {
        let (me, line) = (self.partition, &mut self.line);
        line.standings.saved_us = saved_us;
        let given_up_before = node.now().saturating_sub(node.settings().checkpoint * MOST_INTERVALS);
        let mut latest_us = 0;
        line.unlogged.0.retain(|(stamp, plan, _, since)| {
            let saved_by_all = plan.others(me).map(|other| line.standings.saved_by(other)).fold(saved_us, u64::min);
            if stamp.since_us < saved_by_all {
                self.effects.push(Effect::RecordDecision(plan.protocol, Decided { txn: stamp.id, commit: true }));
                return false;
            }
            latest_us = latest_us.max(stamp.since_us);
            *since >= given_up_before
        });
        // Standings come with the traffic, which may have ended.
        if latest_us > 0 {
            self.want_closed(latest_us, true);
        }
    }

    /// The log has been replayed.
    pub(in crate::shard) fn open_line(&mut self, node: Node) {
        if !std::mem::take(&mut self.line.is_loading) {
            return;
        }
        self.line.replayed_writers.clear();
        // Each of these finds its turn, or those that it must wait for.
        for id in self.txns.iter().filter(|(_, txn)| txn.member().is_some()).map(|(&id, _)| id).collect::<Vec<_>>() {
            self.follow_up_soon(id, FollowUp::Rejoin);
        }
        self.wake(node, Vec::new());
    }

    pub(in crate::shard) fn take_up_member(&mut self, node: Node, id: TxnId) {
        self.stamp_if_known(node, id);
        match self.member(id).map(|member| &member.stage) {
            Some(Stage::Voting { .. }) => self.member_times_out(node, id),
            _ => self.take_turn_in_line(node, id),
        }
    }
}
