//! One partition's storage, as the Log API promises it: slots, an epoch and a checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cornus_commit::{LogKind, Partition};
use cornus_planted::{Bug, planted};
use cornus_proto::{Decided, LogOnce, Record, Slot, State, TxnId};

use super::message::{Saved, Writer};
use super::{Address, Body, Cast, Epoch, FIRST_EPOCH, Message, Txn};
use crate::shard::Ceilings;

/// A transaction uses one kind of log, so one map serves for both.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Log {
    pub partition: Partition,
    pub epoch: Epoch,
    slots: BTreeMap<TxnId, Record>,
    /// Each yes or commit that was a slot's first write. They stay after a trim, for the checks.
    votes: BTreeMap<TxnId, Record>,
    /// As if every acceptor had each of them.
    intents: BTreeMap<TxnId, Record>,
    tickets: BTreeSet<String>,
    ceilings: BTreeSet<String>,
    saved: Option<Saved>,
    /// The partitions whose floors are known to have passed the transactions.
    floors: BTreeSet<Partition>,
    cast: Arc<Cast>,
}

impl Log {
    pub(super) fn new(cast: &Arc<Cast>, partition: Partition) -> Self {
        let ((slots, votes, intents, tickets, saved, floors), ceilings) =
            (Default::default(), [Cast::ceiling()].into());
        Self {
            partition,
            epoch: FIRST_EPOCH,
            slots,
            votes,
            intents,
            tickets,
            ceilings,
            saved,
            floors,
            cast: cast.clone(),
        }
    }

    pub fn vote(&self, txn: Txn) -> Option<&Record> {
        self.votes.get(&Cast::id(txn))
    }

    pub fn has_aborted(&self, txn: Txn) -> bool {
        self.held(Cast::id(txn)).state() == State::Abort
    }

    /// A real owner also waits for the partitions that took no part, and for the retention.
    pub fn is_trimmed(&self) -> bool {
        self.cast.plans.iter().flat_map(|plan| &plan.participants).all(|partition| self.floors.contains(partition))
    }

    /// Whether it differs from `before` only in which floors it has heard of.
    pub fn has_only_noted(&self, before: &Self) -> bool {
        self.is_trimmed() == before.is_trimmed() && *before == Self { floors: before.floors.clone(), ..self.clone() }
    }

    pub(super) fn wants(&self, body: &Body) -> bool {
        match body {
            Body::LogDecision(_, decided, false) => matches!(self.held(decided.txn).state(), State::Empty | State::Yes),
            Body::Recover(epoch)
            | Body::ScanFor(epoch, ..)
            | Body::StoreTicket(epoch, ..)
            | Body::StoreCeiling(epoch, _) => *epoch >= self.epoch,
            Body::Witness(intent) => matches!(self.held(intent.txn).state(), State::Empty | State::Yes),
            Body::Checkpoint(epoch, _) => *epoch >= self.epoch && self.saved.is_none(),
            Body::Floor(_) => !self.is_trimmed(),
            _ => true,
        }
    }

    pub(super) fn hear(&mut self, Message { from, to, body }: &Message, sent: &mut Vec<Message>) {
        let mut reply = |body: Body| sent.push(body.between(*to, *from));
        match body {
            Body::LogOnce(log, write, writer) => self.log_once(*log, write, *writer, *from, sent),
            Body::LogDecision(_, Decided { txn, commit }, is_awaited) => {
                if matches!(self.held(*txn).state(), State::Empty | State::Yes) {
                    self.slots.entry(*txn).or_default().decide(*commit);
                }
                self.intents.remove(txn);
                if *is_awaited {
                    reply(Body::DecisionLogged(Cast::txn(*txn)));
                }
            }
            Body::Read(question) => {
                reply(Body::Written(self.partition, Some(self.held(Cast::id(0))), Writer::Inquiry(*question)))
            }
            Body::StoreTicket(_, coordinator, name) => {
                self.tickets.insert(name.clone());
                reply(Body::TicketStored(*coordinator));
            }
            Body::StoreCeiling(_, time_us) => {
                self.ceilings.insert(Ceilings::name(*time_us));
                reply(Body::CeilingStored(*time_us));
            }
            Body::Witness(LogOnce { txn, record, .. }) => {
                // Each transaction uses one key here.
                let writes = |txn| self.cast.writes_at(Cast::txn(txn), self.partition);
                let conflicts = |other: &TxnId| other != txn && (writes(*other) || writes(*txn));
                if !self.intents.keys().any(conflicts) || planted(Bug::IntentsMayConflict) {
                    self.intents.insert(*txn, record.clone());
                    reply(Body::Witnessed(self.partition, self.epoch));
                }
            }
            Body::Recover(epoch) => {
                self.epoch = *epoch;
                let saved = self.saved.clone().unwrap_or_default();
                let (slots, tickets) = (self.scan(saved.checkpoint.floor), self.tickets.iter().cloned().collect());
                reply(Body::Recovered { saved, slots, tickets, ceilings: self.ceilings.iter().cloned().collect() });
            }
            // Only an owner that has itself been replaced can ask for what is trimmed, and its lease is over.
            Body::ScanFor(_, _, floor) if self.is_trimmed() && *floor <= Cast::id(0) => {}
            Body::ScanFor(_, owner, floor) => {
                sent.push(Body::Recalled(self.partition, self.scan(*floor)).between(*to, *owner))
            }
            Body::Checkpoint(_, saved) => {
                self.saved = Some(saved.clone());
                sent.extend(
                    self.cast.partitions().map(|peer| Body::Floor(self.partition).between(*to, Address::Log(peer))),
                );
            }
            Body::Floor(partition) => {
                self.floors.insert(*partition);
                if self.is_trimmed() {
                    (self.slots, self.intents) = Default::default();
                    self.floors = self.cast.partitions().collect();
                }
            }
            other => panic!("a log is not sent {other:?}"),
        }
    }

    fn held(&self, txn: TxnId) -> Record {
        let blank = if self.is_trimmed() { State::Forgotten } else { State::Empty };
        self.slots.get(&txn).map_or(Record::bare(blank), Record::without_data)
    }

    fn log_once(&mut self, log: LogKind, write: &LogOnce, writer: Writer, from: Address, sent: &mut Vec<Message>) {
        let (me, txn, is_vote) =
            (Address::Log(self.partition), Cast::txn(write.txn), write.record.state() != State::Abort);
        assert_eq!(log, self.cast.plans[txn].protocol.log(), "a slot is in its protocol's log");
        if self.held(write.txn).state() == State::Empty {
            if is_vote && write.epoch < self.epoch {
                return sent.push(Body::Written(self.partition, None, writer).between(me, from));
            }
            let is_owner = write.first_writer && write.epoch >= self.epoch;
            if let Some(intent) = self
                .intents
                .get(&write.txn)
                .filter(|_| !is_vote && !is_owner && !planted(Bug::TerminatorIgnoresIntents))
            {
                let empty = Record { protocol: intent.protocol, ..Record::default() };
                return sent.push(Body::Written(self.partition, Some(empty), writer).between(me, from));
            }
            if !is_vote {
                self.intents.remove(&write.txn);
            }
            self.slots.insert(write.txn, write.record.clone());
            self.votes.extend(is_vote.then(|| (write.txn, write.record.clone())));
        }
        let held = self.held(write.txn);
        let forwarded = match held.participants_and_proposal() {
            (_, Some(time_us)) => Body::Proposed(txn, self.partition, time_us),
            (_, None) => Body::Forwarded(txn, self.partition, held.state()),
        };
        sent.push(Body::Written(self.partition, Some(held), writer).between(me, from));
        sent.extend(write.forward_to.iter().map(|&listener| forwarded.clone().between(me, Address::Node(listener))));
    }

    fn scan(&self, floor: TxnId) -> Vec<Slot> {
        let wanted = self.slots.range(floor..).filter(|(_, record)| record.needs_recovery());
        let is_open = |(txn, _): &(&TxnId, _)| !self.slots.contains_key(txn) && !planted(Bug::SuccessorDropsIntents);
        wanted
            .chain(self.intents.range(floor..).filter(is_open))
            .map(|(&txn, record)| Slot { txn, record: record.clone() })
            .collect()
    }
}
