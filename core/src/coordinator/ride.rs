//! A commit whose vote requests carry the last operations, until their results are in.
//!
//! The protocol's machine runs as ever. It hears a participant's yes only after that one's results, so
//! that it cannot answer without them, and it hears of a refusal as of a no.

use cornus_commit::machine::CoordinatorEffect;
use cornus_commit::{Decision, Event as Heard, Partition, SlotState, Voting};
use cornus_planted::{Bug, planted};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Empty, Failure, FailureKind, LogOnce, operations};

use super::{Commit, Context, Effect, Event, Phase, Run, Shares, Step};
use crate::Moment;
use crate::wire::{self, Reply};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Ride {
    pub(super) commit: Commit,
    pub(super) step: Step,
    /// Votes that have overtaken their results.
    early_votes: Vec<(Partition, SlotState)>,
    /// Those that have failed, each with whether it is sure not to vote in this run.
    failed: Vec<(Partition, bool)>,
    /// Those whose results are so large that they wait to be asked again.
    undecided: Vec<Partition>,
    /// How many have yet to say that they still hold their locks.
    unconfirmed: usize,
}

impl Run {
    pub(super) fn ride(&mut self, context: &mut Context, shares: Shares) -> Phase {
        let (commit, mut asked) = self.start_machine(context, context.node.now());
        let requests = asked.extract_if(.., |effect| matches!(effect, CoordinatorEffect::RequestVote(_))).count();
        assert_eq!(requests, self.participants.len(), "{} must begin by asking everyone to vote", self.protocol);
        if self.protocol.is_witnessed() && self.participants().all(|(_, participant)| participant.steps == 0) {
            self.leave_intents(context, &commit.plan, &shares);
        }
        let step = self.send_out(
            context,
            shares,
            false,
            Some(&operations::Then::Vote(wire::vote_request(&commit.plan))),
            None,
        );
        let (early_votes, failed, undecided) = Default::default();
        let mut ride = Box::new(Ride { commit, step, early_votes, failed, undecided, unconfirmed: 0 });
        if self.carry_out(context, &mut ride.commit, asked) { Phase::Ended } else { Phase::Riding(ride) }
    }

    pub(super) fn ride_on(&mut self, context: &mut Context, mut ride: Box<Ride>, event: Event) -> Phase {
        match event {
            Event::Executed { partition, reply, can_continue } => {
                match reply {
                    Reply::Executed(executed) => {
                        if !wire::leaves_room(&executed.results, self.participants.len()) {
                            ride.undecided.push(partition);
                        }
                        self.take_answer(context, &mut ride.step, partition, executed, can_continue);
                    }
                    Reply::Refused(cause) => {
                        ride.failed.push((partition, true));
                        ride.step.fail(partition, cause);
                    }
                    Reply::Failed(cause) => {
                        ride.failed.push((partition, false));
                        ride.step.fail(partition, cause);
                    }
                }
                // If a copy has been everywhere before it, this run must leave that one alone.
                let meets_copy = ride.step.failure().is_some_and(wire::is_repeat);
                let is_over = ride.step.is_answered() || (ride.step.has_failed() && !meets_copy);
                if is_over && ride.step.failure().is_none() {
                    ride.unconfirmed = self.ask_lapsed_to_confirm(context, &ride);
                }
                if is_over && ride.unconfirmed == 0 { self.dismount(context, *ride) } else { Phase::Riding(ride) }
            }
            Event::Confirmed(Ok(())) => {
                ride.unconfirmed -= 1;
                if ride.unconfirmed == 0 { self.dismount(context, *ride) } else { Phase::Riding(ride) }
            }
            // Only a protocol that logs its decision asks, and it may abort until then.
            Event::Confirmed(Err(cause)) => {
                ride.commit.cause = Some(Failure::unavailable(cause));
                self.tell_machine(context, ride.commit, [Heard::Timeout])
            }
            event => match self.translate(context, &mut ride.commit, event) {
                Some(Heard::Vote(voter, state)) if state != SlotState::Final(Decision::Abort) => {
                    if !ride.early_votes.contains(&(voter, state)) {
                        ride.early_votes.push((voter, state));
                    }
                    Phase::Riding(ride)
                }
                // It has timed out, or someone has closed a slot. The slots will tell, with or without the results.
                Some(heard) => {
                    ride.commit.settle_results(&mut ride.step, context.node.now());
                    let votes = ride.early_votes.iter().map(|&(voter, state)| Heard::Vote(voter, state));
                    self.tell_machine(context, ride.commit, std::iter::once(heard).chain(votes))
                }
                None => Phase::Riding(ride),
            },
        }
    }

    /// A vote that is not logged keeps no read lock through a takeover, so all must hold theirs now. Those
    /// whose leases vouch for that are not asked, nor the own partition, whose epoch the commit checks.
    fn ask_lapsed_to_confirm(&self, context: &mut Context, ride: &Ride) -> usize {
        if !ride.commit.is_logged_with_decision() {
            return 0;
        }
        let (now, mut asked) = (context.node.now(), 0);
        for (partition, participant) in self.participants() {
            if participant.lease_until <= now && partition != self.me && !ride.undecided.contains(&partition) {
                let confirm = wire::message(self.id, self.me, Kind::Confirm(Empty {}));
                context.effects.extend([Effect::Confirm(partition, confirm), Effect::StartTimer]);
                asked += 1;
            }
        }
        asked
    }

    /// From here on it is a commit like any other.
    fn dismount(&mut self, context: &mut Context, ride: Ride) -> Phase {
        let Ride { mut commit, mut step, early_votes, mut failed, undecided, .. } = ride;
        let now = context.node.now();
        commit.settle_results(&mut step, now);
        commit.witnesses.all_agreed = commit.cause.is_none() && undecided.is_empty();
        if commit.cause.is_none() {
            for &partition in &undecided {
                self.send(context, partition, Kind::VoteRequest(wire::vote_request(&commit.plan)));
                context.effects.push(Effect::StartTimer);
            }
        }
        let votes = early_votes.into_iter().map(|(voter, state)| Heard::Vote(voter, state));
        let Some(cause) = commit.cause.clone() else { return self.tell_machine(context, commit, votes) };

        if self.protocol.is_witnessed() && !planted(Bug::RefusalNotDurable) {
            // A wait for locks that ended so has used up the client's patience too.
            commit.locked = commit.began;
            // Only a slot can say no. An owner that has refused is writing that, and would only be hindered.
            let is_being_written =
                |has_refused| has_refused && !cause.is(FailureKind::Unavailable) && !wire::is_repeat(&cause);
            let open = failed.iter().filter(|(_, has_refused)| !is_being_written(*has_refused)).map(|&(slot, _)| slot);
            context.effects.extend(open.chain(undecided).map(|slot| Effect::LogOnce(LogOnce::abort(slot, self.id))));
            return self.tell_machine(context, commit, votes);
        }
        failed.extend(undecided.into_iter().map(|partition| (partition, true)));
        if failed.iter().filter(|(_, has_refused)| *has_refused).count() == self.participants.len() {
            return self.abort(context, cause);
        }
        // Where the votes are the decision, a copy's yes could still fill the slot, so only the slot can say no.
        let is_alone = !self.manner.has_copies && !wire::is_repeat(&cause);
        let is_no = |&&(_, has_refused): &&(_, bool)| commit.plan.logs_decision() || (has_refused && is_alone);
        if let Some(&(partition, _)) = failed.iter().find(is_no) {
            commit.is_refused = true;
            return self.tell_machine(context, commit, [no_from(partition)]);
        }
        context.effects.extend(failed.iter().map(|&(slot, _)| Effect::LogOnce(LogOnce::abort(slot, self.id))));
        self.tell_machine(context, commit, votes)
    }
}

fn no_from(partition: Partition) -> Heard {
    Heard::Vote(partition, SlotState::Final(Decision::Abort))
}

impl Commit {
    fn is_logged_with_decision(&self) -> bool {
        self.plan.logs_decision() && self.plan.protocol.voting() == Voting::WithDecision
    }

    fn settle_results(&mut self, step: &mut Step, now: Moment) {
        (self.results, self.cause, self.locked) = (step.take_results(), step.failure().cloned(), now);
    }
}
