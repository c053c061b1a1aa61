//! One owner of a partition. It drives the real `Participant` as `compute-node/src/shard/vote.rs`
//! does, and recovers as `compute-node/src/recovery.rs` does.

use cornus_commit::{
    Decision, Effect, Effects, Event, Participant, Partition, Plan, SlotState, Voting, answer_for_stranger,
};

use super::message::{Address, Body, Epoch, FIRST_EPOCH, Found, Message};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Owner {
    pub partition: Partition,
    pub epoch: Epoch,
    pub stage: Stage,
    /// What it did with the writes. A new owner that finds no trace of them has aborted.
    pub applied: Vec<Decision>,
    /// It sent a yes that it did not log.
    pub voted: bool,
    lapsed: bool,
    checkpointed: bool,
    plan: Plan,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Stage {
    Scanning,
    /// Its writes are in the coordinator's log. It first waits out the leases from this epoch on.
    Recalling(Epoch),
    /// `logged` is set once its slot needs the decision.
    Holding {
        machine: Participant,
        logged: bool,
    },
    Free,
}

impl Owner {
    pub fn first(partition: Partition, plan: &Plan) -> Self {
        let stage = match plan.participants.contains(&partition) {
            true => Stage::Holding { machine: Participant::new(partition, plan.protocol), logged: false },
            false => Stage::Free,
        };
        Self { stage, ..Self::successor(partition, FIRST_EPOCH, plan) }
    }

    /// It sets out at its first time-out.
    pub fn successor(partition: Partition, epoch: Epoch, plan: &Plan) -> Self {
        let (stage, applied, plan) = (Stage::Scanning, Vec::new(), plan.clone());
        Self { partition, epoch, stage, applied, voted: false, lapsed: false, checkpointed: false, plan }
    }

    pub fn address(&self) -> Address {
        Address::Owner(self.partition, self.epoch)
    }

    pub fn wants(&self, to: Address, body: &Body) -> bool {
        let for_me = to == self.address() || to == Address::Node(self.partition);
        for_me
            && match (body, &self.stage) {
                (Body::Ask(_) | Body::VoteRequest | Body::Written { asker: Some(_), .. }, _) => true,
                (Body::Recall(_), _) => self.epoch > FIRST_EPOCH,
                (Body::Lapse, _) => !self.lapsed,
                (Body::CheckpointDue, _) => !self.checkpointed,
                (Body::Scanned(..) | Body::Lapsed(_), stage) => matches!(stage, Stage::Scanning | Stage::Recalling(_)),
                (_, stage) => *stage != Stage::Free,
            }
    }

    pub fn hear(&mut self, body: &Body, sent: &mut Vec<Message>) {
        let (me, log) = (self.partition, Address::Log(self.partition));
        let voting = matches!(&self.stage, Stage::Holding { machine, .. } if machine.plan().is_some());
        match (*body, &self.stage) {
            (Body::Lapse, _) => {
                self.lapsed = true;
                sent.push(Body::Lapsed(self.epoch).to(Address::Node(me)));
            }
            (_, Stage::Scanning | Stage::Recalling(_)) => self.recover(body, sent),
            (Body::Recall(by), _) => sent.push(Body::Scan(by, self.epoch).to(log)),
            (Body::CheckpointDue, _) => {
                self.checkpointed = !self.applied.is_empty();
                sent.extend(self.applied.first().map(|&decision| Body::Checkpoint(self.epoch, decision).to(log)));
            }

            (Body::VoteRequest, _) if voting => {}
            (Body::VoteRequest, Stage::Holding { .. }) if !self.lapsed => {
                self.step(&Event::VoteRequest(self.plan.clone()), sent);
            }
            (Body::VoteRequest | Body::Ask(_), _) => {
                if !voting {
                    self.step(&Event::Timeout, sent);
                }
                let asker = if let Body::Ask(by) = *body { by } else { Address::Coordinator };
                sent.push(Body::log_abort(self.address(), me, Some(asker)));
            }
            (Body::Written { state, asker: Some(asker), .. }, _) => {
                match (answer_for_stranger(state, asker == Address::Coordinator), asker) {
                    (Some(vote), Address::Coordinator) => sent.push(Body::Vote(me, vote).to(asker)),
                    (Some(SlotState::Final(decision)), _) => sent.push(Body::Decided(decision).to(asker)),
                    _ => {}
                }
            }

            // The coordinator has voted for this participant, and the yes names the other voters.
            (Body::Written { slot, state: SlotState::Yes, .. }, _) if slot == me && !voting => {
                self.needs_decision();
                self.step(&Event::VoteRequest(self.plan.clone()), sent);
            }
            _ => body.event().into_iter().for_each(|event| self.step(&event, sent)),
        }
    }

    fn recover(&mut self, body: &Body, sent: &mut Vec<Message>) {
        let (me, coordinator) = (self.partition, self.plan.coordinator);
        let recall = Body::Recall(self.address()).to(Address::Node(coordinator));
        let found = match (&self.stage, *body) {
            (Stage::Scanning, Body::Timeout) => {
                return sent.push(Body::Scan(self.address(), self.epoch).to(Address::Log(me)));
            }
            (&Stage::Recalling(waits_for), Body::Lapsed(epoch)) if epoch == waits_for && epoch < self.epoch => {
                self.stage = Stage::Recalling(epoch + 1);
                return sent.extend((epoch + 1 == self.epoch).then_some(recall));
            }
            (&Stage::Recalling(waits_for), Body::Timeout) if waits_for == self.epoch => return sent.push(recall),
            (Stage::Recalling(_), Body::Scanned(slot, found)) if slot == coordinator => found,
            (Stage::Scanning, Body::Scanned(_, found)) => found,
            _ => return,
        };
        let elsewhere = self.stage == Stage::Scanning && me != coordinator && self.plan.votes_with_decision(me);
        match found {
            _ if !self.plan.participants.contains(&me) => self.stage = Stage::Free,
            Found::Checkpoint(decision) => self.free(decision),
            // Only an owner that has itself been replaced can find this, and its lease is over.
            Found::Forgotten => {}
            _ if elsewhere => self.stage = Stage::Recalling(FIRST_EPOCH),
            Found::Commit => self.free(Decision::Commit),
            Found::Nothing => self.free(Decision::Abort),
            Found::Yes => {
                let mut effects = Effects::new();
                let machine = Participant::recover(me, self.plan.clone(), &mut effects);
                self.stage = Stage::Holding { machine, logged: true };
                self.carry_out(effects, sent);
            }
        }
    }

    fn step(&mut self, event: &Event, sent: &mut Vec<Message>) {
        let Stage::Holding { machine, .. } = &mut self.stage else { return };
        let mut effects = Effects::new();
        machine.step(event, &mut effects);
        self.carry_out(effects, sent);
    }

    fn carry_out(&mut self, effects: Effects, sent: &mut Vec<Message>) {
        let (me, address) = (self.partition, self.address());
        for effect in effects {
            match effect {
                Effect::SendVote(state) => {
                    self.voted |= self.plan.votes_with_decision(me);
                    sent.push(Body::Vote(me, state).to(Address::Coordinator));
                }
                Effect::LogYes(_) => {
                    self.needs_decision();
                    sent.push(Body::log_once(address, me, SlotState::Yes, self.epoch));
                }
                Effect::LogCommit(_) => {
                    sent.push(Body::log_once(address, me, SlotState::Final(Decision::Commit), self.epoch));
                }
                Effect::LogAbort(slot) => sent.push(Body::log_abort(address, slot, None)),
                Effect::Ask(partition) => sent.push(Body::Ask(address).to(Address::Node(partition))),
                Effect::Apply(decision) => {
                    let direct_commit = decision == Decision::Commit && self.plan.protocol.voting() == Voting::Direct;
                    if direct_commit || matches!(self.stage, Stage::Holding { logged: true, .. }) {
                        sent.push(Body::LogDecision(decision).to(Address::Log(me)));
                    }
                    self.free(decision);
                }
                Effect::StartTimer => {}
                other => panic!("a compute node drops a participant's {other:?}"),
            }
        }
    }

    fn needs_decision(&mut self) {
        if let Stage::Holding { logged, .. } = &mut self.stage {
            *logged = true;
        }
    }

    fn free(&mut self, decision: Decision) {
        self.stage = Stage::Free;
        self.applied.push(decision);
    }
}
