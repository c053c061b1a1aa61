//! A run until its commit begins, and the whole of one that only reads.
//!
//! Reads fit together if all their locks were held at one moment. Each participant promises to keep
//! them for a stated time. If the last answer arrives inside every promise, that moment is now.
//! Otherwise a round of confirmations shows that the locks have lasted.

use cornus_commit::{Partition, Voting};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Empty, Failure, operations};

use super::shares::Share;
use super::{Answer, Context, Effect, Phase, Ready, Run, Shares, Step};
use crate::Moment;
use crate::wire::{self, Reply};

/// What follows a step's answers.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Then {
    StayOpen,
    Commit,
    /// It has only read, and each participant has promised.
    CheckPromises,
    /// It has only read, at one partition, which has freed its locks.
    Answer,
    /// The step has no operations, and only asks how long each lease lasts.
    CommitWithFreshLeases(Ready),
}

impl Run {
    pub(super) fn execute(&mut self, context: &mut Context, shares: Shares, commits: bool) -> Phase {
        let writes = self.writes() || shares.writes();
        if self.id.is_read_only() && writes {
            return self.abort(context, Failure::invalid("the transaction's id marks it read-only, and it writes"));
        }
        shares.by_partition.keys().for_each(|&partition| _ = self.participants.entry(partition).or_default());
        let is_separate = self.manner.separate_execution || self.manner.early_release || shares.by_partition.is_empty();
        let (then, told) = match () {
            () if self.protocol.is_in_line() && commits && !is_separate => return self.line_up(context, shares),
            () if !commits => (Then::StayOpen, None),
            () if is_separate || (writes && !self.protocol.asks_for_votes()) => (Then::Commit, None),
            () if writes => return self.ride(context, shares),
            () if self.participants.len() == 1 => (Then::Answer, Some(operations::Then::End(Empty {}))),
            () => (Then::CheckPromises, Some(operations::Then::Promise(Empty {}))),
        };
        let step = self.send_out(context, shares, !commits, told.as_ref(), None);
        self.go_on(context, step, then)
    }

    pub(super) fn executed(
        &mut self,
        context: &mut Context,
        mut step: Step,
        then: Then,
        partition: Partition,
        reply: Reply,
        can_continue: bool,
    ) -> Phase {
        match reply {
            Reply::Executed(executed) => self.take_answer(context, &mut step, partition, executed, can_continue),
            Reply::Refused(failure) | Reply::Failed(failure) => step.fail(partition, failure),
        }
        self.go_on(context, step, then)
    }

    fn go_on(&mut self, context: &mut Context, mut step: Step, then: Then) -> Phase {
        if !step.is_answered() && !step.has_failed() {
            return Phase::Executing(step, then);
        }
        let (now, results) = (context.node.now(), step.take_results());
        if let Some(failure) = step.failure() {
            return self.abort(context, failure.clone());
        }
        let ready = Ready { results: results.expect("all have answered"), since: now };
        if !matches!(then, Then::CommitWithFreshLeases(_)) {
            self.timing.execute_us += now.saturating_sub(step.sent).as_micros() as u64;
        }
        match then {
            Then::StayOpen => {
                context.effects.push(Effect::Answer(Answer::Open(ready.results)));
                Phase::Open
            }
            Then::Answer => self.await_confirmations(context, 0, ready),
            Then::CheckPromises if self.first_lapsed(now).is_none() => {
                self.await_confirmations(context, 0, ready);
                self.release(context)
            }
            Then::Commit | Then::CheckPromises => self.prepare(context, ready),
            Then::CommitWithFreshLeases(ready) => match self.first_lapsed_lease(context, now) {
                Some(partition) => self.abort(context, lapsed(partition)),
                None => self.begin_commit(context, ready),
            },
        }
    }

    fn prepare(&mut self, context: &mut Context, ready: Ready) -> Phase {
        if !self.writes() {
            for &partition in self.participants.keys() {
                context
                    .effects
                    .push(Effect::Confirm(partition, wire::message(self.id, self.me, Kind::Confirm(Empty {}))));
            }
            return self.await_confirmations(context, self.participants.len(), ready);
        }
        if self.first_lapsed_lease(context, ready.since + context.node.settings().unit).is_none() {
            return self.begin_commit(context, ready);
        }
        let by_partition = self.participants.keys().map(|&partition| (partition, Share::default())).collect();
        let step = self.send_out(context, Shares { by_partition, ..Shares::default() }, false, None, None);
        Phase::Executing(step, Then::CommitWithFreshLeases(ready))
    }

    /// A participant that is asked for its vote vouches for its locks itself, and so does a store that
    /// checks a direct vote's epoch. Otherwise the commit must begin inside every participant's lease.
    fn first_lapsed_lease(&self, context: &Context, at: Moment) -> Option<Partition> {
        let meets_epoch_check =
            self.protocol.voting() == Voting::Direct && context.node.log(self.protocol).checks_epochs;
        if self.protocol.asks_for_votes() || meets_epoch_check { None } else { self.first_lapsed(at) }
    }

    fn first_lapsed(&self, at: Moment) -> Option<Partition> {
        self.participants().find(|(_, participant)| participant.lease_until <= at).map(|(partition, _)| partition)
    }

    pub(super) fn confirmed(
        &mut self,
        context: &mut Context,
        silent: usize,
        ready: Ready,
        lasted: Result<(), Failure>,
    ) -> Phase {
        match lasted {
            Ok(()) => self.await_confirmations(context, silent - 1, ready),
            Err(failure) => self.abort(context, failure),
        }
    }

    fn await_confirmations(&mut self, context: &mut Context, silent: usize, ready: Ready) -> Phase {
        if silent > 0 {
            return Phase::Confirming { silent, ready };
        }
        self.timing.prepare_us = context.node.now().saturating_sub(ready.since).as_micros() as u64;
        context.effects.push(Effect::Answer(Answer::Committed(ready.results)));
        Phase::Ended
    }
}

fn lapsed(partition: Partition) -> Failure {
    Failure::unavailable(format_args!("the lease on partition {partition} has lapsed"))
}
