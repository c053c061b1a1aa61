//! How a transaction leaves the partition, and what that sets going.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use cornus_commit::{Decision, Effects, Participant, Protocol, Voting};
use cornus_net::env;
use cornus_proto::{Failure, FailureKind, TxnId, Write};

use super::changes::Changes;
use super::key::Key;
use super::locks::Mode;
use super::vote::vote_as_stranger;
use super::{HeldBack, Logged, Shard, Txn};
use crate::term::Term;

pub(super) enum FollowUp {
    /// A lock that it waited for may be free.
    Resume,
    PredecessorEnded(TxnId, Decision),
}

impl Shard {
    /// Takes in what recovery found, in replay order.
    ///
    /// Decisions are logged lazily, so a commit may follow a transaction on the same key that the
    /// log still shows in doubt. It then waits its turn, and holds its locks meanwhile.
    pub(crate) fn replay(&mut self, term: &Arc<Term>, Logged { txn: id, redo, in_doubt }: Logged) {
        let mut earlier =
            redo.writes.iter().flat_map(|write| self.locks.in_the_way(id, &write.key, Mode::Exclusive)).peekable();
        if in_doubt.is_none() && earlier.peek().is_none() {
            drop(earlier);
            redo.writes.iter().for_each(|write| self.rows.apply(write));
            return self.journal(term, redo.writes);
        }
        let earlier: Vec<_> = earlier.collect();
        let (me, mut effects) = (self.partition, Effects::new());
        let mut txn = match in_doubt {
            Some(plan) => {
                let (protocol, coordinator) = (plan.protocol, plan.coordinator);
                let mut txn =
                    Txn::new(Participant::recover(me, plan, &mut effects), protocol, coordinator, None, env::now());
                txn.logged = true;
                txn
            }
            None => {
                let mut txn = Txn::new(Participant::decided(me), Protocol::CORNUS, me, None, env::now());
                txn.held_back = Some(HeldBack::Apply(Decision::Commit));
                txn
            }
        };
        earlier.into_iter().for_each(|holder| self.depend(id, &mut txn, holder));
        let keys = redo.writes.iter().map(|write| Key::new(&write.key));
        txn.locked = keys.filter(|key| self.locks.grant(id, key, Mode::Exclusive)).collect();
        (txn.changes, txn.position, txn.committing) = (Changes::recovered(redo.writes), Some(redo.position), true);
        self.txns.insert(id, txn);
        self.carry_out(term, id, effects);
    }

    pub(super) fn depend(&mut self, id: TxnId, txn: &mut Txn, on: TxnId) {
        if let Some(predecessor) = self.txns.get_mut(&on).filter(|_| !txn.predecessors.contains(&on)) {
            predecessor.dependants.push(id);
            txn.predecessors.push(on);
        }
    }

    /// Acts on the decision.
    pub(super) fn apply(&mut self, term: &Arc<Term>, id: TxnId, decision: Decision) {
        let Some(txn) = self.txns.get_mut(&id) else { return };
        if let Some(since) = txn.in_doubt_since.take() {
            tracing::info!(txn = %id, ?decision, waited = ?since.elapsed(), "settled a transaction that was in doubt");
            term.counters.terminations.fetch_add(1, Ordering::Relaxed);
            term.counters.termination_us.fetch_add(since.elapsed().as_micros() as u64, Ordering::Relaxed);
        }
        let (commit, recovered) = (decision == Decision::Commit, txn.link.is_none());
        if recovered && !txn.predecessors.is_empty() {
            txn.held_back = Some(HeldBack::Apply(decision));
            return;
        }
        if txn.logged || (commit && txn.protocol.voting() == Voting::Direct) {
            term.record_decision(txn.protocol, id, commit);
        }
        if commit {
            let redo = txn.changes.commit(&mut self.rows);
            self.journal(term, redo);
        }
        self.end(term, id, decision);
    }

    fn journal(&mut self, term: &Term, writes: Vec<Write>) {
        if let Some(copy) = &mut self.backup {
            copy.keep(&writes);
        }
        let before = self.journal_bytes;
        self.journal_bytes += writes.iter().map(Write::weight).sum::<usize>();
        self.journal.extend(writes);
        if (before..self.journal_bytes).contains(&term.tuning.checkpoint_bytes) {
            term.checkpoint_due.notify_one();
        }
    }

    /// Aborts a transaction for which no yes can exist.
    pub(super) fn discard(&mut self, term: &Arc<Term>, id: TxnId) {
        self.end(term, id, Decision::Abort);
    }

    /// Frees the locks, and tells whoever waited.
    pub(super) fn end(&mut self, term: &Arc<Term>, id: TxnId, decision: Decision) {
        let Some(txn) = self.txns.remove(&id) else { return };
        let Txn { locked, changes, held_back, link, protocol, dependants, waiters, .. } = *txn;
        self.locks.release(id, locked);
        self.open_bytes -= changes.bytes();
        match (held_back, link) {
            (Some(HeldBack::Vote(_)), Some(link)) => vote_as_stranger(term, id, protocol, link),
            (Some(HeldBack::Confirm(reply)), _) => {
                reply.send(Failure::new(
                    FailureKind::Conflict,
                    "it read from a transaction that did not commit in time",
                ));
            }
            _ => {}
        }
        self.follow_ups
            .extend(dependants.into_iter().map(|dependant| (dependant, FollowUp::PredecessorEnded(id, decision))));
        self.wake(term, waiters);
    }

    pub(super) fn wake(&mut self, term: &Arc<Term>, waiters: Vec<TxnId>) {
        self.follow_ups.extend(waiters.into_iter().map(|waiter| (waiter, FollowUp::Resume)));
        if std::mem::replace(&mut self.following_up, true) {
            return;
        }
        while let Some((id, follow_up)) = self.next_follow_up() {
            match (follow_up, self.txns.get_mut(&id)) {
                (_, None) => {}
                (FollowUp::Resume, _) => self.resume(term, id),
                // It has seen writes that never happened, and has not voted, so the abort cascades.
                (FollowUp::PredecessorEnded(_, Decision::Abort), Some(txn))
                    if txn.link.is_some() && txn.machine.plan().is_none() =>
                {
                    self.discard(term, id);
                }
                (FollowUp::PredecessorEnded(predecessor, _), Some(txn)) => {
                    txn.predecessors.retain(|&other| other != predecessor);
                    self.proceed(term, id);
                }
            }
        }
        self.following_up = false;
    }

    /// A cascade runs to its end before anyone reads again.
    fn next_follow_up(&mut self) -> Option<(TxnId, FollowUp)> {
        let urgent =
            self.follow_ups.iter().position(|(_, follow_up)| matches!(follow_up, FollowUp::PredecessorEnded(..)));
        self.follow_ups.remove(urgent.unwrap_or(0))
    }
}
