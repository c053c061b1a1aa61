//! The coordinator: asks for the votes, reaches the decision, answers the client.

use cornus_planted::{Bug, planted};

use crate::{Decision, Effect, Effects, Event, Plan, SlotState, Terminator, Voting};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Coordinator {
    votes: Terminator,
    phase: Phase,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Phase {
    Voting,
    /// The commit may be in the coordinator's slot, so only that slot can tell the decision.
    LoggingCommit,
    Done,
}

impl Coordinator {
    /// Begins the commit. Every participant must hold all its locks by now.
    pub fn start(plan: Plan, effects: &mut Effects) -> Self {
        let ask = if plan.protocol.voting() == Voting::Direct { Effect::LogYes } else { Effect::RequestVote };
        effects.extend(plan.participants.iter().copied().map(ask));
        effects.push(Effect::StartTimer);
        Self { votes: Terminator::new(plan), phase: Phase::Voting }
    }

    pub fn plan(&self) -> &Plan {
        self.votes.plan()
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    pub fn step(&mut self, event: &Event, effects: &mut Effects) {
        match (self.phase, event) {
            (Phase::Done, _) => {}
            (_, Event::Slot(_, SlotState::Forgotten)) => {
                self.phase = Phase::Done;
                effects.push(Effect::Answer(None));
            }
            (_, Event::WriteFailed(_)) if planted(Bug::ErrorMeansAbort) => self.finish(Decision::Abort, effects),
            (Phase::Voting, _) if self.plan().logs_decision() => self.gather_then_log(event, effects),
            (Phase::Voting, _) => self.gather(event, effects),
            (Phase::LoggingCommit, Event::Slot(_, SlotState::Final(decision))) => self.finish(*decision, effects),
            (Phase::LoggingCommit, Event::Timeout) => {
                effects.extend([Effect::LogAbort(self.plan().coordinator), Effect::StartTimer]);
            }
            (Phase::LoggingCommit, _) => {}
        }
    }

    /// Cornus and its kin: the votes are the decision, so a missing one must be settled in its log.
    fn gather(&mut self, event: &Event, effects: &mut Effects) {
        if let Some(decision) = self.votes.hear(event) {
            self.finish(decision, effects);
        } else if *event == Event::Timeout {
            self.votes.probe(effects);
        }
    }

    /// Two-phase commit with presumed abort: until it writes the commit, the coordinator may abort
    /// without a word to any log.
    fn gather_then_log(&mut self, event: &Event, effects: &mut Effects) {
        if self.votes.hear(event) == Some(Decision::Abort) || *event == Event::Timeout {
            self.finish(Decision::Abort, effects);
        } else if self.votes.missing().next().is_none() {
            self.phase = Phase::LoggingCommit;
            effects.extend([Effect::LogCommit(self.plan().coordinator), Effect::StartTimer]);
        }
    }

    fn finish(&mut self, decision: Decision, effects: &mut Effects) {
        self.phase = Phase::Done;
        effects.push(Effect::Answer(Some(decision)));
        effects.extend(self.plan().participants.iter().map(|&participant| Effect::Announce(participant, decision)));
    }
}
