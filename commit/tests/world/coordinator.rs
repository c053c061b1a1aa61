//! Drives the real `Coordinator`, as `compute-node/src/coordinator/commit.rs` does.

use cornus_commit::{Coordinator, Decision, Effect, Effects, Event, Plan, SlotState};

use super::message::{Address, Body, FIRST_EPOCH, Message};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Session {
    pub plan: Plan,
    pub machine: Option<Coordinator>,
    /// What it told the client. `None` stands for "unknown".
    pub answers: Vec<Option<Decision>>,
}

impl Session {
    pub fn new(plan: &Plan) -> Self {
        Self { plan: plan.clone(), machine: None, answers: Vec::new() }
    }

    pub fn wants(&self, to: Address, body: &Body) -> bool {
        let to_its_node = to == Address::Node(self.plan.coordinator);
        match body {
            Body::Recall(_) => to_its_node,
            _ if !self.answers.is_empty() => false,
            Body::Begin => to == Address::Coordinator && self.machine.is_none(),
            Body::Vote(..) | Body::Timeout => to == Address::Coordinator || to_its_node,
            _ => to == Address::Coordinator,
        }
    }

    pub fn hear(&mut self, body: &Body, sent: &mut Vec<Message>) {
        let mut effects = Effects::new();
        match (&mut self.machine, *body) {
            (None, Body::Begin) => self.machine = Some(Coordinator::start(self.plan.clone(), &mut effects)),
            // A recall is answered only while no commit is under way, and hurries one that is.
            (Some(machine), Body::Recall(_)) if !machine.is_done() => machine.step(&Event::Timeout, &mut effects),
            (_, Body::Recall(by)) => sent.push(Body::Scan(by, FIRST_EPOCH).to(Address::Log(self.plan.coordinator))),
            (Some(machine), _) => body.event().into_iter().for_each(|event| machine.step(&event, &mut effects)),
            (None, _) => {}
        }
        let me = Address::Coordinator;
        for effect in effects {
            match effect {
                Effect::RequestVote(to) => sent.push(Body::VoteRequest.to(Address::Node(to))),
                Effect::Announce(to, decision) => sent.push(Body::Decided(decision).to(Address::Node(to))),
                Effect::LogYes(slot) => sent.push(Body::log_once(me, slot, SlotState::Yes, FIRST_EPOCH)),
                Effect::LogCommit(slot) => {
                    sent.push(Body::log_once(me, slot, SlotState::Final(Decision::Commit), FIRST_EPOCH));
                }
                Effect::LogAbort(slot) => sent.push(Body::log_abort(me, slot, None)),
                Effect::Answer(answer) => self.answers.push(answer),
                Effect::StartTimer => {}
                other => panic!("a compute node drops a coordinator's {other:?}"),
            }
        }
    }
}
