//! One owner of a partition: a host for a shard, and for the runs that it coordinates.

mod hosting;
mod recovering;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use cornus_commit::{Decision, Partition};
use cornus_proto::txn_message::Kind;
use cornus_proto::{LineMessage, TxnId, TxnMessage, line_message};
use recovering::Recovery;

use super::message::{Sender, Writer};
use super::stage::Stage;
use super::{Address, Body, Cast, Epoch, FIRST_EPOCH, Message, Txn};
use crate::Moment;
use crate::coordinator::Run;
use crate::shard::{Ceilings, Reason, Shard, Tickets};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Owner {
    pub partition: Partition,
    pub epoch: Epoch,
    /// The one that the transactions write here.
    key: Bytes,
    duty: Duty,
    sessions: BTreeMap<Txn, Session>,
    /// The operations that it has had. A stream never repeats them, as this network may.
    executed: BTreeSet<(Txn, u32)>,
    /// The leases that have run out on its clock.
    lapses: BTreeSet<(Partition, Epoch)>,
    has_checkpointed: bool,
    /// A ceiling, which a host tries to store until it has.
    storing: Option<u64>,
    stage: Stage,
    cast: Arc<Cast>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Duty {
    Recovering(Recovery),
    Serving(Box<Shard<Sender>>),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Session {
    Running {
        run: Box<Run>,
        /// By partition, the step that it has yet to answer.
        calls: BTreeMap<Partition, u32>,
        /// Those that have yet to confirm.
        unconfirmed: BTreeSet<Partition>,
        may_log_for: Vec<Partition>,
        /// If the client has been answered early.
        told: Option<Told>,
    },
    Answered(Told),
}

/// What a client was told, where `None` is "unknown", and what it read in each partition.
type Told = (Option<Decision>, Vec<Bytes>);

/// Among the steps that an owner has had: a call that it may keep, and so must not get twice either.
const AWAIT_RUN: u32 = u32::MAX;

fn awaits_run(kind: &Kind) -> bool {
    matches!(kind, Kind::Line(LineMessage { kind: Some(line_message::Kind::AwaitRun(_)) }))
}

impl Session {
    fn is_busy(&self) -> bool {
        let Self::Running { run, calls, unconfirmed, .. } = self else { return false };
        run.is_committing() || !calls.is_empty() || !unconfirmed.is_empty()
    }
}

/// What an owner has made of a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Standing {
    Recovering,
    Unheard,
    Locked,
    Applied(Decision),
}

impl Owner {
    pub(super) fn first(cast: &Arc<Cast>, partition: Partition) -> Self {
        let (rows, floor, seen) = Default::default();
        let names = cast
            .plans
            .iter()
            .filter(|_| cast.has_tickets)
            .map(|plan| format!("{}{}", Tickets::PREFIX, plan.coordinator));
        let tickets = Tickets::stored(names.collect(), Moment::ZERO).expect("they are well named");
        let ceilings = Ceilings::stored(&[Cast::ceiling()]).expect("it is well named");
        let shard = Shard::new(partition, FIRST_EPOCH, rows, floor, tickets, seen).with_ceilings(ceilings);
        Self { duty: Duty::Serving(Box::new(shard)), ..Self::successor(cast, partition, FIRST_EPOCH) }
    }

    /// It sets out at its first time-out.
    pub fn successor(cast: &Arc<Cast>, partition: Partition, epoch: Epoch) -> Self {
        let (sessions, executed, lapses) = Default::default();
        let (duty, stage) = (Duty::Recovering(Recovery::Scanning), Stage::new(cast));
        let key = cast.key(partition);
        Self {
            partition,
            epoch,
            key,
            duty,
            sessions,
            executed,
            lapses,
            has_checkpointed: false,
            storing: None,
            stage,
            cast: cast.clone(),
        }
    }

    pub fn address(&self) -> Address {
        Address::Owner(self.partition, self.epoch)
    }

    /// The letters of the transactions that have committed here, in order.
    pub fn row(&self) -> Bytes {
        let Duty::Serving(shard) = &self.duty else { return Bytes::new() };
        shard.rows().get(&self.key).cloned().unwrap_or_default()
    }

    /// A new owner that finds no trace of a transaction has aborted it.
    pub fn standing(&self, txn: Txn) -> Standing {
        let (id, takes_part) = (Cast::id(txn), self.cast.plans[txn].participants.contains(&self.partition));
        match &self.duty {
            Duty::Recovering(_) => Standing::Recovering,
            Duty::Serving(shard) if shard.holds(id) => Standing::Locked,
            Duty::Serving(_) if self.row().contains(&Cast::letter(txn)) => Standing::Applied(Decision::Commit),
            Duty::Serving(shard) if takes_part && (shard.seen.contains(id) || self.cast.starts_locked) => {
                Standing::Applied(Decision::Abort)
            }
            Duty::Serving(_) => Standing::Unheard,
        }
    }

    /// What it told the transaction's client, where `None` is "unknown", and what that read.
    pub fn answer(&self, txn: Txn) -> Option<(Option<Decision>, &[Bytes])> {
        let (Session::Answered((answer, read)) | Session::Running { told: Some((answer, read)), .. }) =
            self.sessions.get(&txn)?
        else {
            return None;
        };
        Some((*answer, read))
    }

    /// Whether a client waits for its answer to a commit request.
    pub fn owes_an_answer(&self) -> bool {
        self.sessions.values().any(Session::is_busy)
    }

    /// Whether rows, standings and answers are alike, whatever else either has noted.
    pub fn shows_the_same_as(&self, other: &Self) -> bool {
        let is_alike = |txn| (self.standing(txn), self.answer(txn)) == (other.standing(txn), other.answer(txn));
        self.row() == other.row() && self.cast.txns().all(is_alike)
    }

    fn coordinates(&self, txn: Txn) -> bool {
        self.epoch == FIRST_EPOCH && self.cast.plans[txn].coordinator == self.partition
    }

    fn may_run(&self, txn: Txn) -> bool {
        self.coordinates(txn) && !matches!(self.sessions.get(&txn), Some(Session::Answered(_)))
    }

    fn may_hold(&self, txn: Txn) -> bool {
        let takes_part = self.cast.plans[txn].participants.contains(&self.partition);
        takes_part && !matches!(self.standing(txn), Standing::Applied(_))
    }

    pub(super) fn wants(&self, Message { to, body, .. }: &Message) -> bool {
        if let Address::Coordinator(txn) = *to {
            return self.coordinates(txn) && self.run_wants(txn, body);
        }
        let is_recovering = matches!(self.duty, Duty::Recovering(_));
        (*to == self.address() || *to == Address::Node(self.partition))
            && match body {
                Body::Step(TxnMessage {
                    from,
                    kind: Some(Kind::Line(LineMessage { kind: Some(line_message::Kind::Standing(standing)) })),
                    ..
                }) => self.has_use_for(*from, standing),
                Body::Step(TxnMessage { txn, kind, .. }) => self.shard_wants(*txn, kind.as_ref()),
                Body::Timeout(txn) => {
                    is_recovering || self.storing.is_some() || self.may_hold(*txn) || self.may_run(*txn)
                }
                Body::Forwarded(txn, ..) => self.may_hold(*txn) || self.may_run(*txn),
                Body::Written(_, _, Writer::Shard(Reason::Machine { txn, .. })) => self.may_hold(Cast::txn(*txn)),
                Body::Told(txn, ..) | Body::DecisionLogged(txn) | Body::Proposed(txn, ..) => self.may_hold(*txn),
                Body::Lapse => !self.stage.has_lapsed,
                Body::CheckpointDue => !self.has_checkpointed,
                Body::Recovered { .. } | Body::Recalled(..) | Body::Lapsed(..) => is_recovering,
                _ => true,
            }
    }

    fn has_use_for(&self, from: Partition, standing: &cornus_proto::Standing) -> bool {
        let Duty::Serving(shard) = &self.duty else { return true };
        let is_done = !self.cast.txns().any(|txn| self.may_hold(txn));
        shard.has_use_for(from, standing) && (standing.wants_us > 0 || !is_done)
    }

    fn shard_wants(&self, id: TxnId, kind: Option<&Kind>) -> bool {
        match kind {
            Some(Kind::Operations(request)) => !self.executed.contains(&(Cast::txn(id), request.execute.step)),
            Some(kind) if awaits_run(kind) => !self.executed.contains(&(Cast::txn(id), AWAIT_RUN)),
            Some(Kind::Line(LineMessage { kind: Some(line_message::Kind::Vote(_)) })) => self.may_hold(Cast::txn(id)),
            Some(Kind::Decision(_) | Kind::Release(_) | Kind::Signal(_) | Kind::GiveWay(_)) => {
                self.may_hold(Cast::txn(id))
            }
            _ => true,
        }
    }

    fn run_wants(&self, txn: Txn, body: &Body) -> bool {
        match (self.sessions.get(&txn), body) {
            (_, Body::Lapsed(partition, epoch)) => !self.lapses.contains(&(*partition, *epoch)),
            (None, Body::Execute | Body::Commit) => true,
            (None | Some(Session::Answered(..)), _) | (_, Body::Execute) => false,
            (Some(session), Body::Commit) => !session.is_busy(),
            (Some(Session::Running { unconfirmed, .. }), Body::Confirmed(partition, _)) => {
                unconfirmed.contains(partition)
            }
            (Some(Session::Running { calls, .. }), Body::Executed { partition, step, .. }) => {
                calls.get(partition) == Some(step)
            }
            (Some(Session::Running { .. }), _) => true,
        }
    }

    pub(super) fn hear(&mut self, message: &Message, sent: &mut Vec<Message>) {
        match (message.to, &message.body) {
            (Address::Coordinator(txn), _) => self.run_hears(txn, &message.body, sent),
            (_, Body::Lapse) => self.lapse(sent),
            (_, Body::PromisesEnd) => self.stage.let_a_lease_pass(),
            (_, Body::Recall(floor)) => self.answer_recall(message.from, *floor, sent),
            _ if matches!(self.duty, Duty::Recovering(_)) => self.recover(&message.body, sent),
            (_, Body::CheckpointDue) => self.checkpoint(sent),
            (_, Body::Timeout(txn) | Body::Forwarded(txn, ..)) => {
                self.run_hears(*txn, &message.body, sent);
                self.shard_hears(message, sent);
            }
            _ => self.shard_hears(message, sent),
        }
    }

    /// A coordinator that counts on the lease sees it end before the next owner does.
    fn lapse(&mut self, sent: &mut Vec<Message>) {
        self.stage.has_lapsed = true;
        let counts_on_it = |&txn: &Txn| self.cast.watches_the_clock(txn);
        let first_to_see =
            self.cast.txns().find(counts_on_it).map_or(Address::Node(self.partition), Address::Coordinator);
        sent.push(Body::Lapsed(self.partition, self.epoch).between(self.address(), first_to_see));
    }
}
