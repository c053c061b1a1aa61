//! A run whose operations stand in line. Its participants decide among themselves, and answer once they have run them.
//!
//! So any answer says that it has committed. The slots alone say less: until it has run somewhere, a transaction that
//! begins later can still come before it, and its client must not be told.

use cornus_commit::parts::Tally;
use cornus_commit::{Decision, Event as Heard, Partition, SlotState};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Failure, FailureKind, LineRequest, LogOnce, State, TxnMessage, operations};

use super::{Answer, Context, Effect, Event, Phase, Run, Shares, Step};
use crate::wire::{self, Reply};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Lineup {
    pub(super) step: Step,
    votes: Tally,
    has_committed: bool,
    has_run: bool,
    /// Those that have failed, and whose slots it has yet to close.
    failed: Vec<Partition>,
    refusals: usize,
    extensions: u32,
}

impl Run {
    pub(super) fn line_up(&mut self, context: &mut Context, shares: Shares) -> Phase {
        let (plan, line) = (self.plan(), LineRequest { time_us: self.manner.line_us, writes: shares.writes() });
        let step =
            self.send_out(context, shares, false, Some(&operations::Then::Vote(wire::vote_request(&plan))), Some(line));
        context.effects.extend(line.writes.then_some(Effect::StartTimer));
        let (has_committed, has_run, failed, refusals, extensions) = Default::default();
        Phase::InLine(Box::new(Lineup {
            step,
            votes: Tally::new(plan),
            has_committed,
            has_run,
            failed,
            refusals,
            extensions,
        }))
    }

    pub(super) fn follow_line(&mut self, context: &mut Context, mut lineup: Box<Lineup>, event: Event) -> Phase {
        let mut heard = None;
        match event {
            Event::Executed { partition, reply: Reply::Executed(executed), can_continue } => {
                self.take_answer(context, &mut lineup.step, partition, executed, can_continue);
                (lineup.has_committed, lineup.has_run) = (self.writes(), true);
            }
            Event::Executed { partition, reply: Reply::Refused(cause), .. } => {
                lineup.refusals += 1;
                lineup.fail(partition, cause);
            }
            Event::Executed { partition, reply: Reply::Failed(cause), .. } => lineup.fail(partition, cause),
            Event::Message(TxnMessage { from, kind: Some(Kind::Vote(vote)), .. }) if vote.state() == State::Yes => {
                lineup.step.conditions_hold(from);
            }
            Event::Written(slot, result) => heard = Some(wire::written(self.protocol, slot, &result)),
            Event::Timeout { may_be_slow: true } if context.node.extends_wait(&mut lineup.extensions) => {
                context.effects.push(Effect::StartTimer);
            }
            Event::Timeout { .. } if lineup.step.is_answered() => {
                return self.end_unknown(context, Failure::unavailable("storage did not answer in time"));
            }
            Event::Timeout { .. } if self.writes() && !lineup.has_committed => {
                context
                    .effects
                    .extend(lineup.votes.missing().map(|slot| Effect::LogOnce(LogOnce::abort(slot, self.id))));
                context.effects.push(Effect::StartTimer);
            }
            _ => {}
        }
        match heard.map(|heard| (lineup.votes.hear(&heard), heard)) {
            Some((_, Heard::Slot(_, SlotState::Forgotten))) if !lineup.has_committed => {
                return self
                    .end_unknown(context, Failure::new(FailureKind::Forgotten, "its records have been trimmed"));
            }
            Some((Some(Decision::Abort), _)) => return self.abort_in_line(context, &lineup, true),
            Some((Some(Decision::Commit), _)) => lineup.has_committed = true,
            _ => {}
        }
        self.go_on_in_line(context, lineup)
    }

    fn go_on_in_line(&mut self, context: &mut Context, mut lineup: Box<Lineup>) -> Phase {
        let step = &mut lineup.step;
        if step.is_answered() && (lineup.has_committed || step.failure().is_none()) {
            let (results, now) = (step.take_results(), context.node.now());
            self.timing.prepare_us = now.saturating_sub(step.sent).as_micros() as u64;
            match (results.filter(|_| lineup.has_run), step.failure()) {
                (Some(results), _) => context.effects.push(Effect::Answer(Answer::Committed(results))),
                (None, _) if !self.writes() => return self.abort_in_line(context, &lineup, false),
                (None, cause) => {
                    let cause = cause.map_or("", |cause| &cause.message);
                    return self.end_unknown(
                        context,
                        Failure::unavailable(format_args!("its results were lost; ask for the outcome: {cause}")),
                    );
                }
            }
            return Phase::Ended;
        }
        // If a copy has been somewhere before it, the two may yet commit together.
        let meets_copy = step.failure().is_some_and(wire::is_repeat);
        if lineup.has_committed || !step.has_failed() || (meets_copy && !step.is_answered()) {
            return Phase::InLine(lineup);
        }
        // A copy's yes could still fill the slot of one that has refused.
        let is_alone = !self.manner.has_copies && !meets_copy;
        if !self.writes() || (lineup.refusals > 0 && is_alone) || lineup.refusals == self.participants.len() {
            return self.abort_in_line(context, &lineup, false);
        }
        context.effects.extend(lineup.failed.drain(..).map(|slot| Effect::LogOnce(LogOnce::abort(slot, self.id))));
        Phase::InLine(lineup)
    }

    fn abort_in_line(&self, context: &mut Context, lineup: &Lineup, is_in_a_slot: bool) -> Phase {
        lineup.step.silent().for_each(|partition| self.send(context, partition, Kind::Decision(false)));
        let late = || Failure::unavailable("a participant did not vote in time");
        let cause = lineup.step.failure().cloned().unwrap_or_else(late);
        context.effects.push(Effect::Answer(Answer::Aborted { cause, is_in_a_slot }));
        Phase::Ended
    }

    fn end_unknown(&self, context: &mut Context, cause: Failure) -> Phase {
        context.effects.push(Effect::Answer(Answer::Unknown(cause)));
        Phase::Ended
    }
}

impl Lineup {
    fn fail(&mut self, partition: Partition, cause: Failure) {
        self.failed.push(partition);
        self.step.fail(partition, cause);
    }
}
