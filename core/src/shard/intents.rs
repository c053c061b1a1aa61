//! An owner's side of a protocol whose acceptors keep intents.
//!
//! A client may have been answered as soon as this owner, or an earlier one, agreed to the operations. So nobody
//! else can close the slot, and an owner closes it only for a transaction that it does not hold and never will.
//!
//! A new owner runs the intents that it finds after all that its log holds. If one was agreed to, nothing that
//! conflicts with it came later, so it gives the same results. If it fails, or conflicts with a transaction that
//! is still undecided, it cannot have been agreed to.

use std::collections::BTreeSet;

use cornus_commit::machine::Seat;
use cornus_commit::{Event, Partition, Plan, Protocol};
use cornus_proto::{LogOnce, Op, Record, State, TxnId};

use super::finish::FollowUp;
use super::key::Key;
use super::locks::Mode;
use super::txn::{Participant, Role, Txn};
use super::waiting::lock_of;
use super::{Caller, Effect, Node, Reason, Shard, perform};
use crate::wire;

/// What a recovered transaction has found in the other slots.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Findings {
    undecided: BTreeSet<Partition>,
    has_found_empty: bool,
}

impl<C: Caller> Shard<C> {
    /// An abort for the own slot.
    pub(super) fn refusal(&mut self, id: TxnId, protocol: Protocol) -> LogOnce {
        let close = LogOnce::abort(self.partition, id);
        if !protocol.is_witnessed() || self.txns.contains_key(&id) {
            return close;
        }
        self.seen.insert(id);
        LogOnce { epoch: self.next.epoch, first_writer: true, ..close }
    }

    /// It holds its locks from now on, and runs once those who held them before have ended.
    pub(super) fn replay_intent(&mut self, node: Node, id: TxnId, plan: Plan, ops: Vec<Op>) {
        // A copy has voted under another protocol. The slot is closed when somebody asks.
        if !self.seen.insert(id) {
            return;
        }
        let wanted: Vec<_> = ops.iter().filter_map(lock_of).map(|(key, mode)| (Key::new(key), mode)).collect();
        let mut txn = Txn::new(Role::Intended(plan, ops), node.now());
        for (key, mode) in wanted {
            let readers = self.line.places.readers_of(&key).filter(|_| mode == Mode::Exclusive);
            let mut before = self.locks.in_the_way(id, &key, mode);
            before.extend(self.line.places.writers_of(&key).chain(readers).map(|member| member.id));
            before.into_iter().for_each(|holder| self.depend(id, &mut txn, holder));
            if self.locks.grant(id, &key, mode) {
                txn.locked.push(key);
            }
        }
        self.txns.insert(id, txn);
        self.proceed(node, id);
    }

    pub(super) fn run_intent(&mut self, node: Node, id: TxnId) {
        let Role::Intended(plan, ops) = &self.txns[&id].role else { return };
        let (plan, mut results) = (plan.clone(), Vec::new());
        let ran = perform::all(ops, &self.rows, &mut results).ok();
        let Some(changes) = ran.filter(|_| wire::leaves_room(&results, plan.participants.len())) else {
            return self.refuse_intent(node, id);
        };
        let seat = Seat { protocol: plan.protocol, me: self.partition, coordinator: plan.coordinator };
        let position = self.take_position();
        self.open_bytes += changes.bytes();
        let txn = self.txns.get_mut(&id).expect("it was just found");
        (txn.changes, txn.position) = (changes, Some(position));
        txn.role = Role::Recovered(Participant::new(id, seat), plan.clone());
        self.step(node, id, &Event::VoteRequest(plan));
        // No coordinator will tell it the decision.
        self.txns.get_mut(&id).into_iter().for_each(|txn| txn.deadline = node.now());
    }

    pub(super) fn refuse_intent(&mut self, node: Node, id: TxnId) {
        let Role::Intended(Plan { protocol, .. }, _) = self.txns[&id].role else { return };
        self.discard(node, id);
        let refusal = self.refusal(id, protocol);
        self.effects.push(Effect::LogOnce(protocol, refusal, Reason::Aborted(id, protocol, None)));
    }

    /// Two partitions' new owners might otherwise each wait with one transaction's intent for the other's yes.
    pub(super) fn note_slot_for_intents(&mut self, id: TxnId, slot: Partition, held: &Record) {
        let Some(Txn { role: Role::Recovered(participant, plan), dependants, .. }) =
            self.txns.get_mut(&id).map(Box::as_mut)
        else {
            return;
        };
        if !plan.protocol.is_witnessed() || !matches!(held.state(), State::Empty | State::Yes) {
            return;
        }
        let findings = &mut participant.findings;
        findings.undecided.insert(slot);
        findings.has_found_empty |= held.state() == State::Empty;
        if findings.has_found_empty && plan.others(self.partition).all(|other| findings.undecided.contains(&other)) {
            dependants.clone().into_iter().for_each(|waiting| self.follow_up_soon(waiting, FollowUp::RefuseIntent));
        }
    }
}
