//! A transaction at one partition, and the states that it can be in.
//!
//! ```text
//! Live:  Idle ⇄ Executing
//!         │         ▼
//!         ├──► AwaitingVote ──► Voted ──► gone
//!         └──► Confirming ──► gone
//!                   Executing ──► InLine ──► gone
//! Intended ──► Recovered ──► Decided ──► gone
//! ```
//!
//! An abort takes a transaction away from any state. Under a protocol that asks for no votes, the
//! decision finds it `Idle`.

use std::collections::BTreeSet;

use cornus_commit::machine::{ParticipantMachine, Seat};
use cornus_commit::{Decision, Partition, Plan, Protocol, Voting, parts};
use cornus_planted::{Bug, planted};
use cornus_proto::{Op, Position, RedoPart, TxnId};

use super::Caller;
use super::changes::Changes;
use super::claims::Age;
use super::execute::Execution;
use super::intents::Findings;
use super::key::Key;
use super::line::Member;
use super::waiting::Rank;
use crate::Moment;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Txn<C: Caller> {
    pub(super) role: Role<C>,
    pub(super) deadline: Moment,
    pub(super) locked: Vec<Key>,
    pub(super) changes: Changes,
    /// Its place in the replay order, once a yes may exist.
    pub(super) position: Option<Position>,
    /// Transactions whose operations wait for this one.
    pub(super) waiters: Vec<TxnId>,
    /// Transactions whose locks it passed. They must end first.
    pub(super) predecessors: BTreeSet<TxnId>,
    pub(super) dependants: Vec<TxnId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[allow(clippy::large_enum_variant, reason = "nearly all are live, and each transaction is boxed")]
pub(super) enum Role<C: Caller> {
    /// Admitted by this owner.
    Live(Live<C>),
    /// It holds no locks, and runs after its decision.
    InLine(Box<Member<C>>),
    /// Operations to which an earlier owner may have agreed, with no vote in the log.
    Intended(Plan, Vec<Op>),
    /// An earlier owner's yes, with no decision in the log.
    Recovered(Participant, Plan),
    /// In replay, a later transaction can be decided before an earlier one on the same key.
    Decided(Decision),
    /// A backup's read lock on the whole partition.
    Freeze(C::Link),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Live<C: Caller> {
    pub(super) participant: Participant,
    pub(super) phase: Phase<C>,
    /// To the coordinator, whose word alone counts.
    pub(super) link: C::Link,
    /// Its coordinator is of a release that knows [`Kind::GiveWay`](cornus_proto::txn_message::Kind) and `Busy`.
    pub(super) hears_notices: bool,
    pub(super) rank: Rank,
    pub(super) early_release: bool,
    /// Each answer carries its writes, and may be its last word.
    pub(super) is_exposed: bool,
    pub(super) steps: u32,
    /// How many of its writes those answers have carried.
    pub(super) writes_sent: usize,
    /// How often congestion has moved the deadline.
    pub(super) extensions: u32,
    /// Its coordinator was told that the partition has no other owner until then.
    pub(super) promised_until: Moment,
    /// It has only read, and nothing but its coordinator's word frees its locks before then.
    pub(super) held_until: Option<Moment>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[allow(clippy::large_enum_variant, reason = "every transaction executes, and each is boxed")]
pub(super) enum Phase<C> {
    Idle,
    /// Its operations wait for a lock, a turn or a ticket.
    Executing(Execution<C>),
    /// Asked for its vote, which waits for its predecessors or a ticket.
    AwaitingVote(Plan),
    /// It has only read, and waits for its predecessors to say so.
    Confirming(C),
    Voted(Plan),
}

/// The protocol's machine, and what its driver notes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Participant {
    pub(super) protocol: Protocol,
    pub(super) coordinator: Partition,
    pub(super) machine: ParticipantMachine,
    pub(super) slot_needs_decision: bool,
    /// The slot is known to hold this run's yes, and not a copy's.
    pub(super) owns_slot: bool,
    /// Since when it has been running termination.
    pub(super) in_doubt_since: Option<Moment>,
    pub(super) findings: Findings,
}

impl Participant {
    pub(super) fn new(id: TxnId, seat: Seat) -> Self {
        let Seat { protocol, coordinator, .. } = seat;
        let machine = if id.is_read_only() { reader(seat) } else { Protocol::participant(seat) };
        let (slot_needs_decision, owns_slot, in_doubt_since, findings) = Default::default();
        Self { protocol, coordinator, machine, slot_needs_decision, owns_slot, in_doubt_since, findings }
    }
}

/// What does not write never votes, so it may always give up alone.
fn reader(seat: Seat) -> ParticipantMachine {
    parts::participant(Seat { protocol: Protocol::CORNUS, ..seat })
}

/// Whether a message is from the run that was admitted on this link, and not from a copy's.
pub(super) fn is_from<C: Caller>(link: &C::Link, caller: &C) -> bool {
    caller.came_on(link) || planted(Bug::CopiesAreBelieved)
}

impl<C: Caller> Live<C> {
    pub(super) fn is_run_by(&self, caller: &C) -> bool {
        is_from(&self.link, caller)
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle)
    }

    pub(super) fn execution(&self) -> Option<&Execution<C>> {
        if let Phase::Executing(execution) = &self.phase { Some(execution) } else { None }
    }

    /// Makes it a reader whose locks last until then.
    pub(super) fn promise(&mut self, me: Partition, until: Moment) {
        let Participant { protocol, coordinator, .. } = self.participant;
        self.participant.machine = reader(Seat { protocol, me, coordinator });
        (self.is_exposed, self.held_until) = (false, Some(until));
    }

    /// Makes it idle, if it is executing.
    pub(super) fn take_execution(&mut self) -> Option<Execution<C>> {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Executing(execution) => Some(execution),
            other => {
                self.phase = other;
                None
            }
        }
    }
}

impl<C: Caller> Txn<C> {
    pub(super) fn new(role: Role<C>, deadline: Moment) -> Box<Self> {
        let (locked, changes, position, waiters, predecessors, dependants) = Default::default();
        Box::new(Self { role, deadline, locked, changes, position, waiters, predecessors, dependants })
    }

    pub(super) fn live(&self) -> Option<&Live<C>> {
        if let Role::Live(live) = &self.role { Some(live) } else { None }
    }

    pub(super) fn live_mut(&mut self) -> Option<&mut Live<C>> {
        if let Role::Live(live) = &mut self.role { Some(live) } else { None }
    }

    pub(super) fn member(&self) -> Option<&Member<C>> {
        if let Role::InLine(member) = &self.role { Some(member) } else { None }
    }

    pub(super) fn member_mut(&mut self) -> Option<&mut Member<C>> {
        if let Role::InLine(member) = &mut self.role { Some(member) } else { None }
    }

    /// To whoever admitted it, if that was under this owner.
    pub(super) fn link(&self) -> Option<&C::Link> {
        match &self.role {
            Role::Live(Live { link, .. }) | Role::Freeze(link) => Some(link),
            Role::InLine(member) => member.origin.as_ref().map(|origin| &origin.link),
            Role::Intended(..) | Role::Recovered(..) | Role::Decided(_) => None,
        }
    }

    /// How often congestion has moved its deadline, if its coordinator can still be heard.
    pub(super) fn extensions(&mut self) -> Option<&mut u32> {
        self.link().filter(|link| C::is_open(link))?;
        match &mut self.role {
            Role::Live(live) => Some(&mut live.extensions),
            Role::InLine(member) => member.origin.as_mut().map(|origin| &mut origin.extensions),
            Role::Intended(..) | Role::Recovered(..) | Role::Decided(_) | Role::Freeze(_) => None,
        }
    }

    pub(super) fn add_waiter(&mut self, waiter: TxnId) {
        if !self.waiters.contains(&waiter) {
            self.waiters.push(waiter);
        }
    }

    pub(super) fn participant(&self) -> Option<&Participant> {
        match &self.role {
            Role::Live(Live { participant, .. }) | Role::Recovered(participant, _) => Some(participant),
            Role::InLine(_) | Role::Intended(..) | Role::Decided(_) | Role::Freeze(_) => None,
        }
    }

    pub(super) fn participant_mut(&mut self) -> Option<&mut Participant> {
        match &mut self.role {
            Role::Live(Live { participant, .. }) | Role::Recovered(participant, _) => Some(participant),
            Role::InLine(_) | Role::Intended(..) | Role::Decided(_) | Role::Freeze(_) => None,
        }
    }

    /// From its vote until the decision.
    pub(super) fn plan(&self) -> Option<&Plan> {
        match &self.role {
            Role::Live(Live { phase: Phase::Voted(plan), .. }) | Role::Recovered(_, plan) => Some(plan),
            Role::InLine(member) => member.has_logged().then_some(&member.plan),
            Role::Live(_) | Role::Intended(..) | Role::Decided(_) | Role::Freeze(_) => None,
        }
    }

    pub(super) fn age(&self, id: TxnId) -> Age {
        self.live().map_or(Age { since_us: 0, id }, |live| live.rank.age)
    }

    pub(super) fn has_released_early(&self) -> bool {
        self.is_committing() && self.live().is_some_and(|live| live.early_release)
    }

    /// It takes no more locks here.
    pub(super) fn is_committing(&self) -> bool {
        !matches!(&self.role, Role::Live(Live { phase: Phase::Idle | Phase::Executing(_), .. }))
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.participant().is_some_and(|participant| participant.in_doubt_since.is_some())
            || self.member().is_some_and(|member| member.in_doubt_since.is_some())
    }

    pub(super) fn promised_until(&self) -> Moment {
        self.live().map_or(Moment::ZERO, |live| live.promised_until)
    }

    pub(super) fn writes(&self) -> bool {
        match &self.role {
            Role::InLine(member) => member.ops.iter().any(Op::writes),
            Role::Intended(_, ops) => ops.iter().any(Op::writes),
            _ => !self.changes.redo.is_empty(),
        }
    }

    /// Its writes, but for the first `skipped`.
    pub(super) fn redo_part(&self, partition: Partition, skipped: usize) -> RedoPart {
        let position = self.position.expect("writes leave only once they have their place");
        RedoPart { partition, position, writes: self.changes.redo[skipped..].to_vec() }
    }

    /// The other partition in whose log its writes will be, if they are not in this one's.
    pub(super) fn logged_elsewhere(&self, me: Partition) -> Option<Partition> {
        let Participant { protocol, coordinator, .. } = self.live()?.participant;
        (protocol.voting() == Voting::WithDecision && coordinator != me && self.writes()).then_some(coordinator)
    }
}
