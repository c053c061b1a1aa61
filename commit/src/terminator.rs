//! The termination protocols: how anyone settles a transaction that has stalled.

use std::collections::BTreeSet;

use cornus_planted::{Bug, planted};

use crate::{Decision, Effect, Effects, Event, Partition, Plan, SlotState};

/// Works out the decision from whatever votes and slots it hears of.
///
/// Where the votes are the decision, it closes every empty slot with an abort, and so never
/// blocks. Where the coordinator's slot is the decision, it can only ask.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Terminator {
    plan: Plan,
    yes: BTreeSet<Partition>,
}

impl Terminator {
    pub fn new(plan: Plan) -> Self {
        Self { plan, yes: BTreeSet::new() }
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// One round. It is safe to repeat, and the timer does so until the decision is known.
    pub fn probe(&self, effects: &mut Effects) {
        let plan = &self.plan;
        if plan.logs_decision() {
            // An unlogged vote leaves its slot empty, so that voter's slot tells nothing.
            let peers = plan.participants.iter().filter(|&&peer| !plan.votes_with_decision(peer));
            effects.push(Effect::Ask(plan.coordinator));
            effects.extend(peers.map(|&peer| Effect::Ask(peer)));
        } else {
            effects.extend(self.missing().map(Effect::LogAbort));
        }
        effects.push(Effect::StartTimer);
    }

    /// Takes in an event, and gives the decision if that settles it.
    pub fn hear(&mut self, event: &Event) -> Option<Decision> {
        match *event {
            Event::Decided(decision)
            | Event::Vote(_, SlotState::Final(decision))
            | Event::Slot(_, SlotState::Final(decision)) => Some(decision),
            Event::Vote(voter, SlotState::Yes) | Event::Slot(voter, SlotState::Yes) => {
                self.yes.insert(voter);
                let skipped = planted(Bug::TerminationSkipsCoordinator) && matches!(event, Event::Slot(..));
                let unanimous = self.missing().all(|missing| skipped && missing == self.plan.coordinator);
                (unanimous && !self.plan.logs_decision()).then_some(Decision::Commit)
            }
            _ => None,
        }
    }

    /// The participants whose yes it has not heard of.
    pub fn missing(&self) -> impl Iterator<Item = Partition> {
        self.plan.participants.iter().copied().filter(|participant| !self.yes.contains(participant))
    }
}
