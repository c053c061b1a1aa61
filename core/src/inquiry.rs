//! Settles a transaction of which nothing but its id is known.
//!
//! It may have used any partition and either log. So an inquiry looks at every slot. If one holds a
//! yes, that names the protocol, and one round of its termination follows. If none tells of the
//! transaction, all are closed: after that it cannot commit.
//!
//! Two protocols need an owner's word too: for a slot with an intent, and for a commit that stands in line.

use std::collections::BTreeSet;

use cornus_commit::parts::{Probe, Tally};
use cornus_commit::{Decision, Event, LogKind, Partition, Plan, Protocol, SlotState};
use cornus_planted::{Bug, planted};
use cornus_proto::{Failure, FailureKind, Record, State};

use crate::wire;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Question {
    Read(LogKind, Partition),
    /// `log_once` an abort.
    Close(LogKind, Partition),
    /// What this partition's owner knows. Its answer counts as a record of that state.
    Ask(Protocol, Partition),
    /// Whether a transaction that has committed has run at this partition. A yes counts as a record of the commit.
    AwaitRun(Partition),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Inquiry {
    slots: Vec<(LogKind, Partition)>,
    /// Not the slots of an id from the far future, which would not be trimmed until then.
    may_close: bool,
    stage: Stage,
    unanswered: BTreeSet<Question>,
    /// Why this round may prove nothing.
    doubt: Option<Failure>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Stage {
    /// With the plan in a yes, once one has been found.
    Looking(Option<Plan>),
    Closing(Option<Plan>),
    Terminating(Tally),
    /// Until it has run somewhere, one that begins later can still come before it.
    AwaitingRun,
}

pub type Finding = Result<Decision, Failure>;

fn forgotten() -> Failure {
    Failure::new(FailureKind::Forgotten, "it is forgotten: its records have been trimmed")
}

impl Inquiry {
    /// `asked` gets the first questions.
    pub fn start(logs: &[LogKind], partitions: u32, may_close: bool, asked: &mut Vec<Question>) -> Self {
        let slots: Vec<_> =
            logs.iter().flat_map(|&log| (0..partitions).map(move |partition| (log, partition))).collect();
        let unanswered: BTreeSet<_> = slots.iter().map(|&(log, partition)| Question::Read(log, partition)).collect();
        asked.extend(&unanswered);
        Self { slots, may_close, stage: Stage::Looking(None), unanswered, doubt: None }
    }

    pub fn waits_for(&self, question: Question) -> bool {
        self.unanswered.contains(&question)
    }

    /// Takes the answer to a question that it waits for. It has ended once it gives a finding.
    pub fn hear(
        &mut self,
        question: Question,
        answer: Result<Record, Failure>,
        asked: &mut Vec<Question>,
    ) -> Option<Finding> {
        assert!(self.unanswered.remove(&question), "{question:?} is not open");
        let (Question::Read(_, partition)
        | Question::Close(_, partition)
        | Question::Ask(_, partition)
        | Question::AwaitRun(partition)) = question;
        match (&mut self.stage, answer) {
            (_, Ok(record)) if matches!(question, Question::Close(..)) && record.state() == State::Empty => {
                let ask = match wire::protocol(record.protocol) {
                    Ok(protocol) => Question::Ask(protocol, partition),
                    Err(unknown) => return Some(Err(unknown)),
                };
                asked.extend(self.unanswered.insert(ask).then_some(ask));
            }
            (_, Ok(record)) if record.state() == State::Forgotten => self.doubt = Some(forgotten()),
            (Stage::Terminating(tally), answer) => {
                let heard = wire::written(tally.plan().protocol, partition, &answer);
                let may_not_have_run =
                    tally.plan().protocol.is_in_line() && heard == Event::Slot(partition, SlotState::Yes);
                match tally.hear(&heard) {
                    Some(_) if may_not_have_run && !planted(Bug::CommitToldBeforeItRuns) => {
                        self.unanswered = tally.plan().participants.iter().copied().map(Question::AwaitRun).collect();
                        (self.stage, self.doubt) = (Stage::AwaitingRun, None);
                        asked.extend(&self.unanswered);
                    }
                    Some(decision) => return Some(Ok(decision)),
                    None => {}
                }
            }
            (_, Ok(record)) if record.state() == State::Commit => return Some(Ok(Decision::Commit)),
            (Stage::Looking(plan) | Stage::Closing(plan), Ok(record)) if record.state() == State::Yes => {
                match wire::plan(&record) {
                    Ok(found) => *plan = plan.take().or(Some(found)),
                    Err(unknown) => return Some(Err(unknown)),
                }
            }
            (_, Ok(_)) => {}
            (_, Err(failure)) => _ = self.doubt.get_or_insert(failure),
        }
        if self.unanswered.is_empty() { self.next_round(asked) } else { None }
    }

    fn next_round(&mut self, asked: &mut Vec<Question>) -> Option<Finding> {
        match (&mut self.stage, self.doubt.take()) {
            (Stage::Looking(Some(plan)) | Stage::Closing(Some(plan)), _) => {
                let tally = Tally::new(plan.clone());
                self.unanswered = termination(&tally);
                // Anyone who may write a slot can have left a yes that names no voter.
                if self.unanswered.is_empty() {
                    return Some(Err(Failure::invalid("its record names no participants")));
                }
                self.stage = Stage::Terminating(tally);
            }
            (Stage::AwaitingRun, _) => {
                return Some(Err(Failure::unavailable("its votes are in, and none of its partitions has run it yet")));
            }
            (_, Some(doubt)) => return Some(Err(doubt)),
            (Stage::Looking(None), None) if !self.may_close => {
                return Some(Err(Failure::invalid("the time in this id has not come yet")));
            }
            (Stage::Looking(None), None) => {
                self.unanswered = self.slots.iter().map(|&(log, partition)| Question::Close(log, partition)).collect();
                self.stage = Stage::Closing(None);
            }
            (Stage::Closing(None), None) => return Some(Ok(Decision::Abort)),
            (Stage::Terminating(tally), None) => return Some(Err(stuck(tally.plan()))),
        }
        asked.extend(&self.unanswered);
        None
    }
}

fn termination(tally: &Tally) -> BTreeSet<Question> {
    let plan = tally.plan();
    let probes = tally.probes().into_iter().map(|probe| match probe {
        Probe::Close(slot) => Question::Close(plan.protocol.log(), slot),
        Probe::Ask(partition) => Question::Ask(plan.protocol, partition),
    });
    // The decision may be in the slot though its partition has no owner to ask.
    probes.chain(plan.blocks().then_some(Question::Read(plan.protocol.log(), plan.coordinator))).collect()
}

fn stuck(plan: &Plan) -> Failure {
    let Plan { protocol, coordinator, .. } = plan;
    Failure::unavailable(match plan.blocks() {
        true => {
            format!("it is in doubt: under {protocol} only its coordinator, partition {coordinator}, can settle it")
        }
        false if protocol.is_witnessed() => {
            format!("it is in doubt: under {protocol} it may need the word of each of its partitions' owners")
        }
        false => "storage did not answer".to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_yes_that_names_nobody_ends_it_with_an_error() {
        let mut asked = Vec::new();
        let mut inquiry = Inquiry::start(&[LogKind::Shared], 1, true, &mut asked);
        let yes = Record { protocol: Protocol::CORNUS.code(), ..Record::bare(State::Yes) };
        let finding = inquiry.hear(asked[0], Ok(yes), &mut asked);
        assert!(matches!(finding, Some(Err(failure)) if failure.is(FailureKind::Invalid)));
    }
}
