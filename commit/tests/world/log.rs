//! One partition's storage, as the Log API promises it: a slot, an epoch and a checkpoint.

use std::collections::BTreeSet;

use cornus_commit::{Decision, Partition, Plan, SlotState};

use super::message::{Address, Body, Epoch, FIRST_EPOCH, Found, Message, Write};
use super::partitions;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Log {
    pub partition: Partition,
    pub epoch: Epoch,
    pub slot: Option<SlotState>,
    /// A yes or a commit was the slot's first write. It stays set after a trim, for the checks.
    pub voted: bool,
    pub checkpoint: Option<Decision>,
    /// The participants whose floors are known to have passed the transaction.
    floors: BTreeSet<Partition>,
    plan: Plan,
}

impl Log {
    pub fn new(partition: Partition, plan: &Plan) -> Self {
        let (floors, plan) = (BTreeSet::new(), plan.clone());
        Self { partition, epoch: FIRST_EPOCH, slot: None, voted: false, checkpoint: None, floors, plan }
    }

    pub fn wants(&self, body: &Body) -> bool {
        match *body {
            Body::LogDecision(_) => matches!(self.slot, None | Some(SlotState::Yes)),
            Body::Scan(_, epoch) => epoch >= self.epoch,
            Body::Checkpoint(epoch, _) => epoch >= self.epoch && self.checkpoint.is_none(),
            Body::Floor(_) => self.slot != Some(SlotState::Forgotten),
            _ => true,
        }
    }

    pub fn hear(&mut self, body: &Body, sent: &mut Vec<Message>) {
        match *body {
            Body::LogOnce(write) => self.log_once(write, sent),
            Body::LogDecision(decision) => self.slot = Some(SlotState::Final(decision)),
            Body::Read => sent.push(Body::Holds(self.partition, self.slot).to(Address::Client)),
            Body::Scan(by, epoch) => {
                self.epoch = epoch;
                sent.push(Body::Scanned(self.partition, self.scan(by)).to(by));
            }
            Body::Checkpoint(_, decision) => {
                self.checkpoint = Some(decision);
                sent.extend(partitions(&self.plan).map(|peer| Body::Floor(self.partition).to(Address::Log(peer))));
            }
            Body::Floor(participant) => {
                self.floors.insert(participant);
                if self.floors.len() == self.plan.participants.len() {
                    self.slot = Some(SlotState::Forgotten);
                }
            }
            _ => {}
        }
    }

    fn log_once(&mut self, Write { by, state, epoch, asker }: Write, sent: &mut Vec<Message>) {
        let (slot, is_vote) = (self.partition, state != SlotState::Final(Decision::Abort));
        if self.slot.is_none() {
            if is_vote && epoch < self.epoch {
                return sent.push(Body::WriteFailed(slot).to(by));
            }
            self.voted = is_vote;
        }
        let state = *self.slot.get_or_insert(state);
        sent.push(Body::Written { slot, state, asker }.to(by));
        if is_vote {
            sent.extend(self.plan.forward_to(slot).into_iter().map(|to| Body::Vote(slot, state).to(Address::Node(to))));
        }
    }

    fn scan(&self, by: Address) -> Found {
        match (self.checkpoint, self.slot) {
            (Some(decision), _) if matches!(by, Address::Owner(owned, _) if owned == self.partition) => {
                Found::Checkpoint(decision)
            }
            (_, Some(SlotState::Yes)) => Found::Yes,
            (_, Some(SlotState::Final(Decision::Commit))) if self.voted => Found::Commit,
            (_, Some(SlotState::Forgotten)) => Found::Forgotten,
            _ => Found::Nothing,
        }
    }
}
