//! A step's operations while they are out: they go to all their partitions at once.

use std::collections::BTreeMap;
use std::time::Duration;

use cornus_commit::Partition;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Execute, Executed, Failure, FailureKind, LineRequest, Op, OpResult, Operations, operations};

use super::shares::{Results, Share};
use super::{Context, Effect, Run, Shares};
use crate::{DRIFT, Moment, wire};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Step {
    pub(super) sent: Moment,
    silent: BTreeMap<Partition, Asked>,
    results: Results,
    /// Some of them have not come, and never will.
    lacks_results: bool,
    failure: Option<Failure>,
}

/// What one partition was sent.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Asked {
    /// Where its results go.
    places: Vec<usize>,
    first_condition: Option<usize>,
    has_results: bool,
}

impl Step {
    pub(super) fn silent(&self) -> impl Iterator<Item = Partition> {
        self.silent.keys().copied()
    }

    pub(super) fn waits_for(&self, partition: Partition) -> bool {
        self.silent.contains_key(&partition)
    }

    pub(super) fn is_answered(&self) -> bool {
        self.silent.is_empty()
    }

    /// Takes a partition's failure in place of its results.
    pub(super) fn fail(&mut self, partition: Partition, failure: Failure) {
        let asked = self.silent.remove(&partition).expect("the host reports each call once");
        self.lacks_results |= asked.has_results;
        self.note(match failure.failed_op().and_then(|index| asked.places.get(index)) {
            Some(&place) => {
                Failure::failed_condition(place, format_args!("the condition at index {place} failed: {failure}"))
            }
            // To the client, a partition with no owner is simply unavailable.
            None if failure.is(FailureKind::WrongNode) => Failure::unavailable(failure),
            None => failure,
        });
    }

    /// A failed condition counts before other failures, since no retry would help, and the first before later ones.
    fn note(&mut self, failure: Failure) {
        let rank = |failure: &Failure| failure.failed_op().unwrap_or(usize::MAX);
        if self.failure.as_ref().is_none_or(|known| rank(&failure) < rank(known)) {
            self.failure = Some(failure);
        }
    }

    /// It has said so before its answer.
    pub(super) fn conditions_hold(&mut self, partition: Partition) {
        self.silent.entry(partition).and_modify(|asked| asked.first_condition = None);
    }

    pub(super) fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// Whether it has failed, and no earlier condition can fail yet. So the same one is named under every protocol.
    pub(super) fn has_failed(&self) -> bool {
        let Some(failure) = &self.failure else { return false };
        let mut undecided = self.silent.values().filter_map(|asked| asked.first_condition);
        failure.is_transient() || undecided.all(|place| failure.failed_op().is_some_and(|failed| place > failed))
    }

    /// `None` if some are missing.
    pub(super) fn take_results(&mut self) -> Option<Vec<OpResult>> {
        if self.lacks_results || self.silent.values().any(|asked| asked.has_results) {
            return None;
        }
        self.lacks_results = true;
        std::mem::take(&mut self.results).finish().inspect_err(|too_much| self.note(too_much.clone())).ok()
    }
}

impl Run {
    /// With `then`, every participant is sent it, whether or not the step has operations there.
    pub(super) fn send_out(
        &mut self,
        context: &mut Context,
        Shares { mut by_partition, results }: Shares,
        interactive: bool,
        then: Option<&operations::Then>,
        line: Option<LineRequest>,
    ) -> Step {
        for &partition in self.participants.keys().filter(|_| then.is_some()) {
            by_partition.entry(partition).or_default();
        }
        let mut silent = BTreeMap::new();
        for (partition, Share { ops, places }) in by_partition {
            let participant = self.participants.entry(partition).or_default();
            participant.writes |= ops.iter().any(Op::writes);
            let first_condition = ops.iter().position(Op::is_condition).map(|index| places[index]);
            silent.insert(partition, Asked { places, first_condition, has_results: ops.iter().any(Op::has_result) });
            let (protocol, early_release) = (self.protocol.code(), self.manner.early_release);
            let request = Operations {
                execute: Execute { step: participant.steps, ops, protocol, early_release, interactive },
                since_us: self.manner.since_us,
                waits: !self.manner.no_wait,
                gives_way: self.gives_way,
                continues: participant.redo.is_some() && participant.can_continue,
                then: then.cloned(),
                line,
            };
            context
                .effects
                .push(Effect::Execute(partition, wire::message(self.id, self.me, Kind::Operations(request))));
        }
        Step { sent: context.node.now(), silent, results, lacks_results: false, failure: None }
    }

    pub(super) fn take_answer(
        &mut self,
        context: &Context,
        step: &mut Step,
        partition: Partition,
        Executed { results, epoch, redo, lease_left_us }: Executed,
        can_continue: bool,
    ) {
        let places = step.silent.remove(&partition).expect("the host reports each call once").places;
        let participant = self.participants.get_mut(&partition).expect("it was asked");
        match (&mut participant.redo, redo) {
            (Some(earlier), Some(mut later)) if participant.can_continue => {
                earlier.writes.append(&mut later.writes);
                earlier.position = later.position;
            }
            (known, Some(all)) => *known = Some(all),
            // A vote may have brought them already.
            (_, None) => {}
        }
        // Counted from the request, since the answer may have been long on its way.
        let longest = context.node.settings().lease + context.node.now().saturating_sub(step.sent);
        let lease_left = Duration::from_micros(lease_left_us).min(longest).div_f64(DRIFT);
        (participant.epoch, participant.lease_until) = (epoch, step.sent + lease_left);
        (participant.steps, participant.can_continue) = (participant.steps + 1, can_continue);
        if let Err(too_much) =
            places.into_iter().zip(results).try_for_each(|(place, result)| step.results.add(place, result))
        {
            step.lacks_results = true;
            step.note(too_much);
        }
    }
}
