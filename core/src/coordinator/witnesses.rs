//! The early answer of a run whose operations also go to the acceptors, as intents.

use std::collections::BTreeMap;

use cornus_commit::{Partition, Plan};
use cornus_planted::{Bug, planted};
use cornus_proto::LogOnce;
use cornus_proto::txn_message::Kind;

use super::{Answer, Commit, Context, Effect, Run, Shares};
use crate::wire;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Witnesses {
    /// The partitions whose acceptors all hold the intent, each with the epoch that served all the while.
    pub(super) epochs: BTreeMap<Partition, u64>,
    /// Every owner has run the operations, and is bound to vote yes.
    pub(super) all_agreed: bool,
}

impl Run {
    pub(super) fn leave_intents(&self, context: &mut Context, plan: &Plan, shares: &Shares) {
        for (&partition, share) in &shares.by_partition {
            let record = wire::intent(plan, &share.ops);
            context.effects.push(Effect::Witness(LogOnce { partition, txn: self.id, record, ..LogOnce::default() }));
        }
    }

    /// The commit goes on as ever, so no owner frees its locks before its vote is durable.
    pub(super) fn answer_if_witnessed(&mut self, context: &mut Context, commit: &mut Commit) {
        let Witnesses { epochs, all_agreed } = &commit.witnesses;
        // Any other owner's takeover may have missed the intent, or closed its slot.
        let is_safe = |(partition, owner): (_, &super::Participation)| epochs.get(&partition) == Some(&owner.epoch);
        if !all_agreed || commit.has_answered || !self.participants().all(is_safe) {
            return;
        }
        let Some(results) = commit.results.take() else { return };
        commit.has_answered = true;
        self.timing.prepare_us = context.node.now().saturating_sub(commit.began).as_micros() as u64;
        context.effects.push(Effect::Answer(Answer::Committed(results)));
        if planted(Bug::FastAnswerFreesLocks) {
            self.participants.keys().for_each(|&partition| self.send(context, partition, Kind::Decision(true)));
        }
    }
}
