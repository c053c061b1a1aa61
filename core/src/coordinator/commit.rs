//! Feeds a transaction's coordinator machine its events, and turns its effects into the run's.

use cornus_commit::machine::{CoordinatorEffect, CoordinatorEffects, CoordinatorMachine};
use cornus_commit::{Decision, Event as Heard, Partition, Party, Plan, Protocol, SlotState, Voting};
use cornus_planted::{Bug, planted};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Decided, Failure, FailureKind, LogOnce, OpResult, ReadLocks, State, TxnMessage};

use super::witnesses::Witnesses;
use super::{Answer, Context, Effect, Event, Phase, Ready, Run};
use crate::{Moment, wire};

/// A commit under way.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Commit {
    machine: CoordinatorMachine,
    pub(super) plan: Plan,
    /// `None` if they rode on the votes, and some were lost.
    pub(super) results: Option<Vec<OpResult>>,
    /// Why those operations failed, if they did.
    pub(super) cause: Option<Failure>,
    /// A participant will not vote in this run, and no slot says so.
    pub(super) is_refused: bool,
    pub(super) witnesses: Witnesses,
    pub(super) has_answered: bool,
    pub(super) began: Moment,
    /// When it stopped waiting for locks.
    pub(super) locked: Moment,
    /// When the votes were in, if more came after them.
    prepared: Option<Moment>,
    /// The commit may be in the own partition's slot.
    is_logging: bool,
    /// How often congestion has started its timer again.
    extensions: u32,
    /// The last thing that went wrong, for the client's message.
    trouble: Option<Failure>,
}

impl Run {
    pub(super) fn begin_commit(&mut self, context: &mut Context, Ready { results, since }: Ready) -> Phase {
        if planted(Bug::ReadersDoNotVote) {
            let readers: Vec<_> = self.participants.extract_if(.., |_, participant| !participant.writes).collect();
            readers.into_iter().for_each(|(reader, _)| self.send(context, reader, Kind::Decision(false)));
        }
        let lacks_writes = self.participants().find(|(_, participant)| participant.redo.is_none());
        if let Some((partition, _)) = lacks_writes.filter(|_| !self.protocol.asks_for_votes()) {
            return self
                .abort(context, Failure::invalid(format_args!("partition {partition} did not send its writes")));
        }
        let (commit, asked) = self.start_machine(context, since);
        let mut commit = Commit { results: Some(results), ..commit };
        if self.carry_out(context, &mut commit, asked) { Phase::Ended } else { Phase::Committing(commit) }
    }

    pub(super) fn start_machine(&self, context: &mut Context, began: Moment) -> (Commit, CoordinatorEffects) {
        let plan = self.plan();
        if self.protocol.voting() == Voting::WithDecision {
            context.effects.push(Effect::MayLogFor(plan.participants.clone()));
        }
        let mut asked = CoordinatorEffects::new();
        let commit = Commit {
            machine: Protocol::coordinator(plan.clone(), &mut asked),
            plan,
            results: None,
            cause: None,
            is_refused: false,
            witnesses: Witnesses::default(),
            has_answered: false,
            began,
            locked: began,
            prepared: None,
            is_logging: false,
            extensions: 0,
            trouble: None,
        };
        (commit, asked)
    }

    /// It goes on after the client has been told "unknown": others may depend on it for the decision.
    pub(super) fn drive(&mut self, context: &mut Context, mut commit: Commit, event: Event) -> Phase {
        let heard = self.translate(context, &mut commit, event);
        if heard == Some(Heard::Timeout) {
            commit.let_the_client_go_if_late(context);
        }
        self.tell_machine(context, commit, heard)
    }

    pub(super) fn tell_machine(
        &mut self,
        context: &mut Context,
        mut commit: Commit,
        events: impl IntoIterator<Item = Heard>,
    ) -> Phase {
        for heard in events {
            let mut asked = CoordinatorEffects::new();
            commit.machine.step(&heard, &mut asked);
            if self.carry_out(context, &mut commit, asked) {
                return Phase::Ended;
            }
        }
        self.answer_if_witnessed(context, &mut commit);
        Phase::Committing(commit)
    }

    /// It only words the client's message, and would tell apart states of a rehearsal that behave alike.
    pub(crate) fn forget_trouble(&mut self) {
        if let Phase::Committing(commit) = &mut self.phase {
            commit.trouble = None;
        }
    }

    /// What the machine is to hear of an event.
    pub(super) fn translate(&mut self, context: &mut Context, commit: &mut Commit, event: Event) -> Option<Heard> {
        match event {
            Event::Message(TxnMessage { from, kind: Some(Kind::Vote(vote)), .. }) => {
                let (state, participant) = (wire::slot_state(vote.state())?, self.participants.get_mut(&from)?);
                if state == SlotState::Yes && commit.plan.votes_with_decision(from) && !commit.is_logging {
                    participant.redo = Some(vote.redo?);
                }
                Some(Heard::Vote(from, state))
            }
            Event::Message(TxnMessage { from, kind: Some(Kind::Signal(signal)), .. }) => {
                let is_entitled = self.participants.contains_key(&from) && !signal.from_coordinator;
                wire::told(self.protocol, from, &signal).filter(|_| is_entitled)
            }
            // A vote that is not logged is not forwarded either, so this would be another run's.
            Event::Forwarded { voter, .. } if commit.plan.votes_with_decision(voter) => None,
            Event::Forwarded { voter, state } => {
                Some(Heard::Vote(voter, wire::slot_state(state).filter(|_| self.participants.contains_key(&voter))?))
            }
            // Only its owner can close it.
            Event::Written(slot, Ok(held)) if held.state() == State::Empty => {
                context
                    .effects
                    .push(Effect::Ask(slot, wire::message(self.id, self.me, Kind::Ask(self.protocol.code()))));
                commit.trouble = Some(wire::left_to_owner(slot));
                None
            }
            Event::Answered(decision) => Some(Heard::Decided(decision)),
            Event::Witnessed(partition, epoch) => {
                commit.witnesses.epochs.insert(partition, epoch);
                None
            }
            Event::Written(slot, result) => {
                let heard = wire::written(self.protocol, slot, &result);
                commit.trouble = result.err().or(commit.trouble.take());
                Some(heard)
            }
            Event::DecisionLogged => Some(Heard::DecisionLogged),
            Event::Timeout { may_be_slow: true } if context.node.extends_wait(&mut commit.extensions) => {
                context.effects.push(Effect::StartTimer);
                None
            }
            Event::Timeout { .. } => Some(Heard::Timeout),
            Event::Message(_) | Event::Step { .. } | Event::Abandon | Event::Executed { .. } | Event::Confirmed(_) => {
                None
            }
        }
    }

    /// True if the machine has ended.
    pub(super) fn carry_out(&mut self, context: &mut Context, commit: &mut Commit, asked: CoordinatorEffects) -> bool {
        let mut has_ended = false;
        for effect in asked {
            match effect {
                CoordinatorEffect::RequestVote(partition) => {
                    self.send(context, partition, Kind::VoteRequest(wire::vote_request(&commit.plan)));
                }
                CoordinatorEffect::LogYes(slot) => self.log_direct_vote(context, &commit.plan, slot),
                CoordinatorEffect::LogCommit => self.log_commit(context, commit),
                CoordinatorEffect::Close(slot) => context.effects.push(Effect::LogOnce(LogOnce::abort(slot, self.id))),
                CoordinatorEffect::LogDecision(decision) => {
                    commit.prepared.get_or_insert(context.node.now());
                    context
                        .effects
                        .push(Effect::LogDecision(Decided { txn: self.id, commit: decision == Decision::Commit }));
                }
                CoordinatorEffect::Announce(partition, decision) => {
                    self.send(context, partition, Kind::Decision(decision == Decision::Commit));
                }
                CoordinatorEffect::Tell(partition, signal) => {
                    self.send(context, partition, wire::signal(self.protocol, Party::Coordinator, signal));
                }
                CoordinatorEffect::StartTimer => context.effects.push(Effect::StartTimer),
                CoordinatorEffect::Answer(verdict) => {
                    assert!(!std::mem::replace(&mut has_ended, true), "{} answered twice", self.protocol);
                    self.conclude(context, commit, verdict);
                }
            }
        }
        has_ended
    }

    fn log_direct_vote(&mut self, context: &mut Context, plan: &Plan, slot: Partition) {
        let participant = self.participants.get_mut(&slot).expect("a machine votes only for participants");
        let redo = participant.redo.take().expect("a machine writes each vote once, and has the writes");
        let record = wire::record(State::Yes, plan, slot, redo.position, &mut vec![redo], &ReadLocks::default());
        let epoch = participant.epoch;
        let write =
            LogOnce { partition: slot, txn: self.id, record, epoch, first_writer: true, forward_to: Vec::new() };
        context.effects.push(Effect::LogOnce(write));
    }

    /// The commit, with the writes of every participant that has not logged its own.
    fn log_commit(&mut self, context: &mut Context, commit: &mut Commit) {
        assert!(!std::mem::replace(&mut commit.is_logging, true), "{} logged its commit twice", self.protocol);
        commit.prepared = Some(context.node.now());
        let mut parts: Vec<_> =
            self.participants.values_mut().filter_map(|participant| participant.redo.take()).collect();
        let own = parts.iter().find(|part| part.partition == self.me).map(|part| part.position);
        let (epoch, position) = context.own_log.begin_logging(self.id, own);
        if !context.node.log(self.protocol).checks_epochs
            && let Err(lapsed) = context.node.lease()
        {
            // The machine times out, and closes the slot.
            commit.trouble = Some(lapsed);
            return;
        }
        let record = wire::record(State::Commit, &commit.plan, self.me, position, &mut parts, &ReadLocks::default());
        let write =
            LogOnce { partition: self.me, txn: self.id, record, epoch, first_writer: true, forward_to: Vec::new() };
        context.effects.push(Effect::LogOnce(write));
    }

    fn conclude(&mut self, context: &mut Context, commit: &mut Commit, verdict: Option<Decision>) {
        if commit.is_logging {
            if verdict == Some(Decision::Commit) && context.node.log(self.protocol).confirms_commits {
                context.effects.push(Effect::RecordDecision(Decided { txn: self.id, commit: true }));
            }
            context.own_log.end_logging(self.id);
        }
        let now = context.node.now();
        let prepared = commit.prepared.unwrap_or(now);
        self.timing.prepare_us = prepared.saturating_sub(commit.began).as_micros() as u64;
        self.timing.commit_us = now.saturating_sub(prepared).as_micros() as u64;
        if commit.has_answered {
            return;
        }
        context.effects.push(Effect::Answer(match verdict {
            Some(Decision::Commit) => match commit.results.take() {
                Some(results) => Answer::Committed(results),
                None => Answer::Unknown(Failure::unavailable("its results were lost; ask for the outcome")),
            },
            Some(Decision::Abort) => {
                let trouble = commit.trouble.take().map_or(String::new(), |trouble| format!(": {trouble}"));
                let cause = commit.cause.take().unwrap_or_else(|| {
                    Failure::unavailable(format_args!("a participant voted no, or did not vote in time{trouble}"))
                });
                Answer::Aborted { cause, is_in_a_slot: !commit.plan.logs_decision() && !commit.is_refused }
            }
            None => Answer::Unknown(Failure::new(FailureKind::Forgotten, "its records have been trimmed")),
        }));
    }
}

impl Commit {
    fn let_the_client_go_if_late(&mut self, context: &mut Context) {
        let settings = context.node.settings();
        let due = self.locked + settings.commit + settings.commit_step * self.extensions;
        if context.node.now() > due && !std::mem::replace(&mut self.has_answered, true) {
            let cause = self.trouble.as_ref().map_or("storage did not answer in time", |trouble| &trouble.message);
            context.effects.push(Effect::Answer(Answer::Unknown(Failure::unavailable(cause))));
        }
    }
}
