//! One run of a transaction at its coordinator.
//!
//! ```text
//! Open ⇄ Executing ──► Confirming ──► Ended     it has only read, and a promise has run out
//!  │          └──────► Committing ──► Ended
//!  ├──► Riding ───────────┘                     its last operations ride on the vote requests
//!  └──► InLine ──► Ended                        they run after the decision
//! ```
//!
//! A proxy's copies of a step make several runs of one transaction. A run knows nothing of the others:
//! its host keeps the answers true.

mod commit;
mod event;
mod execute;
mod line;
mod ride;
mod shares;
mod step;
mod witnesses;

use std::collections::BTreeMap;

use commit::Commit;
use cornus_commit::{Partition, Plan, Protocol};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Empty, Failure, FailureKind, OpResult, RedoPart, Timing, TxnId, TxnMessage};
pub use event::{Answer, Effect, Event, OwnLog};
use execute::Then;
use line::Lineup;
use ride::Ride;
pub use shares::Shares;
use step::Step;

use crate::{Moment, Surroundings, wire};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Run {
    id: TxnId,
    me: Partition,
    protocol: Protocol,
    manner: Manner,
    /// An older transaction waits for it.
    gives_way: bool,
    participants: BTreeMap<Partition, Participation>,
    phase: Phase,
    /// Since the last answer.
    timing: Timing,
}

/// How a run goes about its work, under any protocol.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Manner {
    /// As in the paper, all operations are answered before the commit begins.
    pub separate_execution: bool,
    /// A conflict aborts it, unless the other has begun to commit.
    pub no_wait: bool,
    /// It implies separate execution: only one that has all its locks may let others pass them.
    pub early_release: bool,
    /// Other runs of the transaction may exist, now or later.
    pub has_copies: bool,
    /// Its age in a conflict.
    pub since_us: u64,
    /// The place in line that it asks for. No two runs at a node have the same.
    pub line_us: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Phase {
    Open,
    Executing(Step, Then),
    Riding(Box<Ride>),
    InLine(Box<Lineup>),
    /// It has only read, and needs its locks to have lasted.
    Confirming {
        silent: usize,
        ready: Ready,
    },
    Committing(Commit),
    Ended,
}

/// A transaction that holds all its locks, and is to commit.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Ready {
    results: Vec<OpResult>,
    since: Moment,
}

/// One partition that has been asked to lock for the transaction.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Participation {
    /// The requests that it has answered.
    steps: u32,
    writes: bool,
    pub epoch: u64,
    /// Until then the partition has no later owner.
    pub lease_until: Moment,
    /// Its writes, when they are this node's to log.
    redo: Option<RedoPart>,
    can_continue: bool,
}

/// What a step works with.
struct Context<'a> {
    node: &'a dyn Surroundings,
    own_log: &'a mut dyn OwnLog,
    effects: &'a mut Vec<Effect>,
}

impl Run {
    pub fn new(id: TxnId, me: Partition, protocol: Protocol, manner: Manner) -> Self {
        let (participants, timing) = Default::default();
        Self { id, me, protocol, manner, gives_way: false, participants, phase: Phase::Open, timing }
    }

    pub fn handle(
        &mut self,
        event: Event,
        node: &dyn Surroundings,
        own_log: &mut dyn OwnLog,
        effects: &mut Vec<Effect>,
    ) {
        let context = &mut Context { node, own_log, effects };
        self.phase = match (std::mem::replace(&mut self.phase, Phase::Ended), event) {
            (Phase::Open, Event::Step { shares, commits }) => self.execute(context, shares, commits),
            (_, Event::Step { .. }) => panic!("a step of {} came while it was not open", self.id),
            (Phase::Open, Event::Abandon) => self.release(context),
            (
                phase,
                Event::Message(TxnMessage { from, kind: Some(notice @ (Kind::GiveWay(_) | Kind::Busy(_))), .. }),
            ) => {
                self.pass_on(context, &phase, from, &notice);
                phase
            }
            (Phase::Executing(step, then), Event::Executed { partition, reply, can_continue }) => {
                self.executed(context, step, then, partition, reply, can_continue)
            }
            (Phase::InLine(lineup), event) => self.follow_line(context, lineup, event),
            (Phase::Riding(ride), event) => self.ride_on(context, ride, event),
            (Phase::Confirming { silent, ready }, Event::Confirmed(lasted)) => {
                self.confirmed(context, silent, ready, lasted)
            }
            (Phase::Committing(commit), event) => self.drive(context, commit, event),
            // It is late, or for another run.
            (phase, _) => phase,
        };
    }

    /// Whether it hears votes and its timer, as it does from the commit request until it has ended.
    pub fn is_committing(&self) -> bool {
        matches!(self.phase, Phase::Riding(_) | Phase::InLine(_) | Phase::Committing(_))
    }

    /// It may end later than its last answer, since others can depend on it for the decision.
    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended)
    }

    pub fn has_given_way(&self) -> bool {
        self.gives_way
    }

    pub fn writes(&self) -> bool {
        self.participants.values().any(|participant| participant.writes)
    }

    pub fn participants(&self) -> impl Iterator<Item = (Partition, &Participation)> {
        self.participants.iter().map(|(&partition, participation)| (partition, participation))
    }

    pub fn take_timing(&mut self) -> Timing {
        Timing { participants: self.participants.len() as u32, ..std::mem::take(&mut self.timing) }
    }

    fn plan(&self) -> Plan {
        Plan {
            protocol: self.protocol,
            coordinator: self.me,
            participants: self.participants.keys().copied().collect(),
        }
    }

    /// Tells the participants that need to know what one of them has said of its waits.
    fn pass_on(&mut self, context: &mut Context, phase: &Phase, from: Partition, notice: &Kind) {
        if !self.participants.contains_key(&from) {
            return;
        }
        let is_busy = matches!(notice, Kind::Busy(_));
        let is_news = !is_busy && !std::mem::replace(&mut self.gives_way, true);
        let step = match phase {
            Phase::Executing(step, _) => step,
            Phase::Riding(ride) => &ride.step,
            Phase::InLine(lineup) => &lineup.step,
            Phase::Open | Phase::Confirming { .. } | Phase::Committing(_) | Phase::Ended => return,
        };
        // One that is busy may have been out of reach when the others were told.
        for partition in step.silent().filter(|&partition| is_news || (is_busy && self.gives_way && partition == from))
        {
            self.send(context, partition, Kind::GiveWay(Empty {}));
        }
        if is_busy && matches!(phase, Phase::Riding(_) | Phase::InLine(_)) && step.waits_for(from) {
            context.effects.push(Effect::StartTimer);
            // Those in line vote long before they answer.
            let may_have_voted =
                |partition| !step.waits_for(partition) || (self.protocol.is_in_line() && partition != from);
            for &partition in self.participants.keys().filter(|&&partition| may_have_voted(partition)) {
                self.send(context, partition, Kind::Busy(Empty {}));
            }
        }
    }

    /// Ends it before any participant has voted.
    fn abort(&self, context: &mut Context, cause: Failure) -> Phase {
        let ended = self.release(context);
        // To the client, a partition with no owner is simply unavailable.
        let cause = if cause.is(FailureKind::WrongNode) { Failure::unavailable(cause) } else { cause };
        context.effects.push(Effect::Answer(Answer::Aborted { cause, is_in_a_slot: false }));
        ended
    }

    /// Partitions that have not answered yet may hold locks too.
    fn release(&self, context: &mut Context) -> Phase {
        for &partition in self.participants.keys() {
            self.send(context, partition, Kind::Release(Empty {}));
        }
        Phase::Ended
    }

    fn send(&self, context: &mut Context, partition: Partition, kind: Kind) {
        context.effects.push(Effect::Send(partition, wire::message(self.id, self.me, kind)));
    }
}
