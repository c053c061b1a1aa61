//! How a transaction leaves the partition, and what that sets going.

use std::collections::VecDeque;

use cornus_commit::{Decision, Voting};
use cornus_proto::{Decided, Failure, FailureKind, LogOnce, TxnId};

use super::txn::{Live, Phase, Role, Txn};
use super::{Caller, Effect, Node, Reason, Shard};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum FollowUp {
    /// What its operations waited for may have come.
    Resume,
    /// It has been asked for its vote.
    Proceed,
    Discard,
    /// Its client is idle, and an older transaction wants its locks.
    Evict,
    PredecessorEnded(TxnId, Decision),
    /// It was in an earlier owner's line.
    Rejoin,
    /// What it waits for was never decided, so no owner can have agreed to it.
    RefuseIntent,
}

/// What the end of one transaction means for others. They are queued, since chains can be long.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct FollowUps {
    /// A cascade of aborts runs to its end before anyone reads again.
    cascade: VecDeque<(TxnId, FollowUp)>,
    others: VecDeque<(TxnId, FollowUp)>,
    is_running: bool,
    /// Those that have had their turn, and wait for the next.
    next_turn: Vec<TxnId>,
    has_yielded: bool,
}

impl<C: Caller> Shard<C> {
    pub(super) fn depend(&mut self, id: TxnId, txn: &mut Txn<C>, on: TxnId) {
        if let Some(predecessor) = self.txns.get_mut(&on)
            && txn.predecessors.insert(on)
        {
            predecessor.dependants.push(id);
        }
    }

    /// The transaction's machine has learnt the decision.
    pub(super) fn decide(&mut self, node: Node, id: TxnId, decision: Decision) {
        let txn = self.txns.get_mut(&id).expect("only an open transaction is decided");
        let participant = txn.participant().expect("only a machine decides");
        if let Some(since) = participant.in_doubt_since {
            self.effects.push(Effect::Settled { txn: id, decision, waited: node.now().saturating_sub(since) });
        }
        let (protocol, commit) = (participant.protocol, decision == Decision::Commit);
        if participant.slot_needs_decision && !commit && !participant.owns_slot {
            // This run has aborted, and a later owner may have put the yes of a copy in the slot.
            let reason = Reason::Aborted(id, protocol, txn.position);
            self.effects.push(Effect::LogOnce(protocol, LogOnce::abort(self.partition, id), reason));
        } else if participant.slot_needs_decision || (commit && protocol.voting() == Voting::Direct) {
            // A direct vote is in the slot without the participant's knowing.
            self.effects.push(Effect::RecordDecision(protocol, Decided { txn: id, commit }));
        }
        if matches!(txn.role, Role::Recovered(..)) && !txn.predecessors.is_empty() {
            txn.role = Role::Decided(decision);
        } else {
            self.apply(node, id, decision);
        }
    }

    pub(super) fn apply(&mut self, node: Node, id: TxnId, decision: Decision) {
        if decision == Decision::Commit {
            let txn = self.txns.get_mut(&id).expect("only an open transaction is applied");
            let redo = txn.changes.commit(&mut self.rows);
            self.journal(node, id, redo);
        }
        self.end(node, id, decision);
    }

    /// Aborts a transaction for which no yes can exist.
    pub(super) fn discard(&mut self, node: Node, id: TxnId) {
        if let Some(txn) = self.txns.get(&id) {
            self.broken_promises_until = self.broken_promises_until.max(txn.promised_until());
        }
        self.end(node, id, Decision::Abort);
    }

    /// Frees the locks, and tells whoever waited.
    pub(super) fn end(&mut self, node: Node, id: TxnId, decision: Decision) {
        let Some(txn) = self.txns.remove(&id) else { return };
        let Txn { role, locked, changes, dependants, waiters, .. } = *txn;
        self.locks.release(id, locked);
        self.open_bytes -= changes.bytes();
        match role {
            Role::Live(live) => {
                self.claims.withdraw(live.rank.age);
                self.answer_the_last_request(id, live);
            }
            Role::InLine(member) => {
                self.leave_line(id, &member);
                self.give_member_up(id, *member);
            }
            Role::Intended(..) | Role::Recovered(..) | Role::Decided(_) | Role::Freeze(_) => {}
        }
        let queue = match decision {
            Decision::Abort => &mut self.follow_ups.cascade,
            Decision::Commit => &mut self.follow_ups.others,
        };
        queue.extend(dependants.into_iter().map(|dependant| (dependant, FollowUp::PredecessorEnded(id, decision))));
        self.wake(node, waiters);
    }

    fn answer_the_last_request(&mut self, id: TxnId, live: Live<C>) {
        match live.phase {
            Phase::Executing(execution) => self.give_execution_up(id, execution),
            Phase::AwaitingVote(plan) => self.vote_as_stranger(id, plan.protocol, live.link),
            Phase::Confirming(caller) => {
                let cause = "it read from a transaction that did not commit in time";
                self.effects.answer(caller, Failure::new(FailureKind::Conflict, cause));
            }
            Phase::Idle | Phase::Voted(_) => {}
        }
    }

    pub(super) fn wake(&mut self, node: Node, waiters: Vec<TxnId>) {
        let FollowUps { cascade, others, is_running, .. } = &mut self.follow_ups;
        others.extend(waiters.into_iter().map(|waiter| (waiter, FollowUp::Resume)));
        if *is_running || (cascade.is_empty() && others.is_empty()) {
            return;
        }
        *is_running = true;
        let end_of_turn = node.end_of_turn();
        loop {
            let FollowUps { cascade, others, .. } = &mut self.follow_ups;
            let next = cascade.pop_front().or_else(|| others.pop_front_if(|_| node.now() < end_of_turn));
            let Some((id, follow_up)) = next else { break };
            self.follow_up(node, id, follow_up);
        }
        self.follow_ups.is_running = false;
        if !self.follow_ups.others.is_empty() {
            self.ask_for_a_turn();
        }
    }

    /// At the next [`wake`](Self::wake).
    pub(super) fn follow_up_soon(&mut self, id: TxnId, follow_up: FollowUp) {
        self.follow_ups.others.push_back((id, follow_up));
    }

    pub(super) fn resume_next_turn(&mut self, id: TxnId) {
        self.follow_ups.next_turn.push(id);
        self.ask_for_a_turn();
    }

    pub(super) fn ask_for_a_turn(&mut self) {
        if !std::mem::replace(&mut self.follow_ups.has_yielded, true) {
            self.effects.push(Effect::Yield);
        }
    }

    pub(super) fn take_turn(&mut self, node: Node) {
        self.follow_ups.has_yielded = false;
        let waiting = std::mem::take(&mut self.follow_ups.next_turn);
        self.wake(node, waiting);
        self.send_standings(node);
    }

    pub(super) fn follow_up(&mut self, node: Node, id: TxnId, follow_up: FollowUp) {
        let Some(txn) = self.txns.get_mut(&id) else { return };
        match follow_up {
            FollowUp::Resume => self.resume(node, id),
            FollowUp::Proceed => self.proceed(node, id),
            FollowUp::Rejoin => self.take_up_member(node, id),
            FollowUp::RefuseIntent => self.refuse_intent(node, id),
            FollowUp::Discard => self.discard(node, id),
            FollowUp::Evict if txn.is_committing() || txn.is_in_doubt() => {}
            FollowUp::Evict => self.stop_waiting(node, id),
            // It has seen writes that never happened, and has not voted, so the abort cascades.
            FollowUp::PredecessorEnded(_, Decision::Abort) if txn.live().is_some() && txn.plan().is_none() => {
                self.discard(node, id);
            }
            FollowUp::PredecessorEnded(predecessor, _) => {
                txn.predecessors.remove(&predecessor);
                self.proceed(node, id);
            }
        }
    }
}
