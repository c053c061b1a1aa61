//! The participant's side of a partition: its rows, its locks and the transactions that hold them.
//!
//! A shard never waits. What must wait is parked on its transaction, and is taken up again by the
//! event that it waits for. After any call that changes a shard, its host carries out its
//! [`effects`](Shard::effects).

mod admit;
mod backup;
mod changes;
mod claims;
mod cut;
mod event;
mod execute;
mod finish;
mod intents;
mod key;
mod line;
mod locks;
mod operations;
mod perform;
mod ranges;
mod read_locks;
mod replay;
mod rows;
pub mod seen;
mod tickets;
mod timers;
mod txn;
mod vote;
mod waiting;

use std::collections::BTreeMap;

use claims::Claims;
use cornus_commit::Partition;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Body, Empty, Failure, LineVote, Position, TxnId, TxnMessage};
pub use cut::Cut;
use cut::Journal;
pub use event::{Caller, Effect, Event, Reason};
pub use line::Ceilings;
use line::Line;
use locks::Locks;
pub use perform::run_logged;
pub use replay::{Logged, Replay};
pub use rows::{Rows, without_overwritten};
pub use seen::Seen;
pub use tickets::{Tickets, holds_writes_of};
use txn::Txn;

use crate::{Moment, Surroundings, wire};

type Node<'a> = &'a dyn Surroundings;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Shard<C: Caller> {
    partition: Partition,
    /// The next place in the replay order.
    next: Position,
    rows: Rows,
    locks: Locks,
    claims: Claims,
    line: Line,
    txns: BTreeMap<TxnId, Box<Txn<C>>>,
    /// Of the writes in `txns`.
    open_bytes: usize,
    journal: Journal,
    /// Writers that wait for a checkpoint to take the journal, and since when.
    throttled: Vec<(TxnId, Moment)>,
    /// No transaction below it is admitted.
    floor: TxnId,
    pub seen: Seen,
    /// The latest time that was promised to the coordinator of a transaction that was then given up.
    broken_promises_until: Moment,
    /// Commits that this node is logging as a coordinator. Checkpoints must not pass them.
    logging: BTreeMap<TxnId, Position>,
    tickets: Tickets,
    backup: Option<backup::Copy<C>>,
    follow_ups: finish::FollowUps,
    effects: Outbox<C>,
}

/// Empty whenever a shard is copied or compared, so it takes no part in that.
struct Outbox<C: Caller>(Vec<Effect<C>>);

impl<C: Caller> Clone for Outbox<C> {
    fn clone(&self) -> Self {
        assert!(self.0.is_empty(), "a shard was copied with effects still to carry out");
        Self(Vec::new())
    }
}

impl<C: Caller> PartialEq for Outbox<C> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<C: Caller> Eq for Outbox<C> {}

impl<C: Caller> std::hash::Hash for Outbox<C> {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

impl<C: Caller> std::fmt::Debug for Outbox<C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} effects", self.0.len())
    }
}

impl<C: Caller> Outbox<C> {
    fn push(&mut self, effect: Effect<C>) {
        self.0.push(effect);
    }

    fn answer(&mut self, caller: C, body: impl Into<Body>) {
        self.push(Effect::Answer(caller, body.into()));
    }

    fn done(&mut self, caller: C, result: Result<(), Failure>) {
        self.answer(caller, result.map_or_else(Body::Failure, |()| Body::Done(Empty {})));
    }
}

impl<C: Caller> Shard<C> {
    /// As its checkpoint left it. What the log holds beyond that is [replayed](Self::replay) next.
    pub fn new(partition: Partition, epoch: u64, rows: Rows, floor: TxnId, tickets: Tickets, seen: Seen) -> Self {
        Self {
            partition,
            next: Position { epoch, sequence: 0 },
            rows,
            locks: Locks::default(),
            claims: Claims::default(),
            line: Line::default(),
            txns: BTreeMap::new(),
            open_bytes: 0,
            journal: Journal::default(),
            throttled: Vec::new(),
            floor,
            seen,
            broken_promises_until: Moment::ZERO,
            logging: BTreeMap::new(),
            tickets,
            backup: None,
            follow_ups: finish::FollowUps::default(),
            effects: Outbox(Vec::new()),
        }
    }

    /// What a coordinator asks its participants to propose.
    pub fn line_time(&mut self, node: &dyn Surroundings) -> u64 {
        self.line.clock.read(node.wall_us())
    }

    pub fn handle(&mut self, event: Event<C>, node: &dyn Surroundings) {
        match event {
            Event::Message(message, caller) => self.receive(node, message, caller),
            Event::Backup(step, caller) => self.back_up(node, step, caller),
            Event::Forwarded { txn, voter, state } => {
                if let Some(vote) = wire::slot_state(state) {
                    self.step(node, txn, &cornus_commit::Event::Vote(voter, vote));
                }
            }
            Event::Proposed { txn, voter, time_us } => {
                self.hear_line_vote(
                    node,
                    txn,
                    voter,
                    LineVote { proposal_us: time_us, read_run_us: None, result_bytes: None },
                );
            }
            Event::CeilingStored(ceiling) => self.ceiling_stored(node, ceiling),
            Event::Written(reason, result) => self.slot_written(node, reason, &result),
            Event::DecisionLogged(txn) => self.decision_logged(node, txn),
            Event::Answered(txn, decision) => self.step(node, txn, &cornus_commit::Event::Decided(decision)),
            Event::TicketStored(coordinator) => self.ticket_stored(node, coordinator),
            Event::Turn => self.take_turn(node),
            Event::Hurry(txn) => self.stop_waiting(node, txn),
            Event::LinkClosed(link) => self.link_closed(node, &link),
            Event::Tick => self.expire(node),
        }
        self.wake(node, Vec::new());
        debug_assert!(
            !self.txns.is_empty()
                || (self.open_bytes == 0 && self.locks.is_empty() && self.claims.is_empty() && self.line.is_empty()),
            "locks outlive holders"
        );
    }

    /// What it has asked for since the last call, to be carried out in order.
    pub fn effects(&mut self) -> impl Iterator<Item = Effect<C>> {
        self.effects.0.drain(..)
    }

    fn receive(&mut self, node: Node, TxnMessage { txn, from, kind }: TxnMessage, caller: C) {
        match kind {
            Some(Kind::Execute(request)) => self.execute_for_first_release(node, txn, from, request, caller),
            Some(Kind::Operations(request)) => self.execute(node, txn, from, request, true, caller),
            Some(Kind::GiveWay(_)) if self.is_run_by(txn, &caller) => {
                self.give_way(txn);
                self.wake(node, Vec::new());
            }
            Some(Kind::Busy(_)) if self.is_run_by(txn, &caller) => self.restart_timer(node, txn),
            Some(Kind::GiveWay(_) | Kind::Busy(_)) => {}
            Some(Kind::VoteRequest(request)) => self.request_vote(node, txn, from, request, &caller),
            Some(Kind::Decision(commit)) => self.hear_decision(node, txn, wire::decision(commit), &caller),
            Some(Kind::Release(_)) => self.release(node, txn, &caller),
            Some(Kind::Signal(signal)) => self.hear_signal(node, txn, from, &signal, &caller),
            Some(Kind::Line(message)) => self.hear_of_line(node, txn, from, message, caller),
            Some(Kind::Ask(protocol)) => self.answer_question(node, txn, protocol, caller),
            Some(Kind::Confirm(_)) => self.confirm(node, txn, caller),
            // Giving up is always safe, so this needs no trust in its sender.
            Some(Kind::Abandon(_)) => {
                self.abandon(node, txn);
                self.effects.done(caller, Ok(()));
            }
            Some(Kind::Vote(_) | Kind::Find(_) | Kind::Refusal(_)) | None => {
                self.effects.answer(caller, Failure::invalid("a participant does not take this message"));
            }
        }
    }

    fn is_run_by(&self, id: TxnId, caller: &C) -> bool {
        self.txns.get(&id).and_then(|txn| txn.link()).is_some_and(|link| txn::is_from(link, caller))
    }

    pub fn rows(&self) -> &Rows {
        &self.rows
    }

    /// Until when some coordinator may count on the partition having no other owner.
    pub fn promised_until(&self) -> Moment {
        self.txns.values().map(|txn| txn.promised_until()).fold(self.broken_promises_until, Moment::max)
    }

    pub fn holds(&self, id: TxnId) -> bool {
        self.txns.contains_key(&id)
    }

    pub fn open(&self) -> usize {
        self.txns.len()
    }

    pub fn in_doubt(&self) -> usize {
        self.txns.values().filter(|txn| txn.is_in_doubt()).count()
    }

    fn take_position(&mut self) -> Position {
        self.next.sequence += 1;
        Position { sequence: self.next.sequence - 1, ..self.next }
    }
}
