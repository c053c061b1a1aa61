//! A participant: holds its locks, votes, and learns the decision one way or another.

use cornus_planted::{Bug, planted};

use crate::{Decision, Effect, Effects, Event, Partition, Plan, Protocol, SlotState, Terminator, Voting};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Participant {
    me: Partition,
    phase: Phase,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Phase {
    /// No yes can exist unless this participant casts it, so it may abort alone.
    Executing {
        /// Broadcast votes that overtook the vote request.
        early_yes: Vec<Partition>,
    },
    /// The coordinator may write this participant's yes at any moment.
    Exposed,
    /// Its yes is out, or may be. Only the decision frees it.
    Uncertain {
        votes: Terminator,
        owes_vote: bool,
    },
    Done,
}

impl Participant {
    /// A participant that has taken its first lock.
    pub fn new(me: Partition, protocol: Protocol) -> Self {
        let direct = protocol.voting() == Voting::Direct;
        Self { me, phase: if direct { Phase::Exposed } else { Phase::Executing { early_yes: Vec::new() } } }
    }

    /// A new owner that found this yes in its slot. It starts termination at once.
    pub fn recover(me: Partition, plan: Plan, effects: &mut Effects) -> Self {
        let mut participant = Self { me, phase: Phase::Uncertain { votes: Terminator::new(plan), owes_vote: false } };
        participant.step(&Event::Slot(me, SlotState::Yes), effects);
        participant.step(&Event::Timeout, effects);
        participant
    }

    /// A new owner that found the decision in its slot, and so has nothing left to do.
    pub fn decided(me: Partition) -> Self {
        Self { me, phase: Phase::Done }
    }

    /// The plan, from the vote until the decision.
    pub fn plan(&self) -> Option<&Plan> {
        match &self.phase {
            Phase::Uncertain { votes, .. } => Some(votes.plan()),
            _ => None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    pub fn step(&mut self, event: &Event, effects: &mut Effects) {
        match (&mut self.phase, event) {
            (Phase::Done, _) => {}
            (Phase::Uncertain { .. }, _) => self.await_decision(event, effects),

            (Phase::Executing { early_yes }, Event::Vote(voter, SlotState::Yes)) if !early_yes.contains(voter) => {
                early_yes.push(*voter);
            }
            (Phase::Executing { early_yes }, Event::VoteRequest(plan)) => {
                let mut votes = Terminator::new(plan.clone());
                for voter in early_yes {
                    votes.hear(&Event::Vote(*voter, SlotState::Yes));
                }
                self.vote(votes, effects);
            }
            (Phase::Executing { .. }, Event::Timeout | Event::Decided(Decision::Abort)) => {
                self.finish(Decision::Abort, effects);
            }
            (Phase::Executing { .. }, _) => {}

            // To give up it must win its own slot. If it loses, the slot names the other voters.
            (Phase::Exposed, Event::Timeout) => effects.extend([Effect::LogAbort(self.me), Effect::StartTimer]),
            (Phase::Exposed, Event::VoteRequest(plan)) => *self = Self::recover(self.me, plan.clone(), effects),
            (Phase::Exposed, Event::Decided(decision) | Event::Slot(_, SlotState::Final(decision))) => {
                self.finish(*decision, effects);
            }
            (Phase::Exposed, _) => {}
        }
    }

    fn vote(&mut self, votes: Terminator, effects: &mut Effects) {
        let plan = votes.plan();
        let unlogged = plan.votes_with_decision(self.me);
        effects.push(match () {
            () if unlogged => Effect::SendVote(SlotState::Yes),
            () if plan.is_one_phase() => Effect::LogCommit(self.me),
            () => Effect::LogYes(self.me),
        });
        effects.push(Effect::StartTimer);
        self.phase = Phase::Uncertain { votes, owes_vote: !unlogged };
    }

    fn await_decision(&mut self, event: &Event, effects: &mut Effects) {
        let Phase::Uncertain { votes, owes_vote } = &mut self.phase else { return };
        match *event {
            Event::Slot(slot, state) if slot == self.me && *owes_vote => {
                *owes_vote = false;
                effects.push(Effect::SendVote(state));
            }
            Event::WriteFailed(_) if planted(Bug::ErrorMeansAbort) => return self.finish(Decision::Abort, effects),
            _ => {}
        }
        if let Some(decision) = votes.hear(event) {
            self.finish(decision, effects);
        } else if *event == Event::Timeout {
            votes.probe(effects);
        }
    }

    fn finish(&mut self, decision: Decision, effects: &mut Effects) {
        self.phase = Phase::Done;
        effects.push(Effect::Apply(decision));
    }
}

/// How a node that has no machine for a transaction, or is asked about one, replies: it first
/// writes an abort once to its own slot, since an earlier owner may have voted. Given what the slot
/// then holds, this is what it may say.
pub fn answer_for_stranger(slot: SlotState, asked_for_vote: bool) -> Option<SlotState> {
    match slot {
        SlotState::Final(_) => Some(slot),
        SlotState::Yes if asked_for_vote => Some(slot),
        SlotState::Yes | SlotState::Forgotten => None,
    }
}
