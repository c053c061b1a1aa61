//! Who waits for whom. Conflicts are settled by age.
//!
//! A transaction waits behind those that hold the locks it wants, and behind older ones that want
//! them too. If a holder is younger, it is asked to *give way*: from then on it waits, at any partition,
//! only for transactions that have all their locks, and otherwise aborts. So each wait leads to an older
//! transaction or to one that cannot be held up, and no cycle can form. A younger holder that waits for
//! nothing simply commits, so most conflicts abort nobody.
//!
//! Nobody waits for a client that has left its transaction open and fallen silent. The younger of the two
//! aborts.
//!
//! A member of the [line](super::line) cannot abort for anyone, and may be waiting for a member of any age. So it is
//! always asked to give way, and passes that on to those ahead of it. For one that has yet to join at another
//! partition, this means that it passes the claims there, and has the holders give way. Only one that has been trying
//! for much longer makes it abort.
//!
//! Under no-wait a transaction waits only for one that may have begun to commit, because that one's
//! client may already have its answer and be the very one that is asking.

use std::collections::BTreeSet;

use bytes::Bytes;
use cornus_planted::{Bug, planted};
use cornus_proto::op::Action;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Empty, Failure, FailureKind, Op, TxnId};

use super::claims::Age;
use super::finish::FollowUp;
use super::locks::Mode;
use super::txn::{Live, Role, Txn};
use super::{Caller, Effect, Node, Shard};
use crate::{Moment, wire};

/// How a transaction stands among those that want the same locks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Rank {
    pub(super) age: Age,
    pub(super) waits: bool,
    pub(super) gives_way: bool,
    /// It takes no locks, and waits only to join the line.
    pub(super) joins_line: bool,
    /// At every partition, so it waits for nobody.
    pub(super) has_all_locks: bool,
    /// Since then its client has had the next word.
    pub(super) left_open: Option<Moment>,
}

/// Those who keep operations from their locks.
#[derive(Debug, Default)]
pub(super) struct Obstacles {
    holders: BTreeSet<TxnId>,
    claimant: Option<Age>,
    /// The first key in dispute.
    key: Bytes,
    /// If that begins a scan, where the scan ends.
    pub(super) scan_end: Option<Bytes>,
}

/// A wait for locks.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Wait {
    pub(super) key: Bytes,
    /// When to look again, though nobody has ended.
    pub(super) until: Option<Moment>,
}

/// What a transaction does about one holder.
enum Patience {
    Wait,
    WaitUntil(Moment),
    /// The holder's client is idle, and the holder must go.
    Evict,
    Abort,
}

pub(super) fn conflict(key: &[u8]) -> Failure {
    Failure::new(FailureKind::Conflict, format_args!("another transaction holds a lock on {:?}", shown(key)))
}

pub(super) fn shown(key: &[u8]) -> impl std::fmt::Debug {
    String::from_utf8_lossy(&key[..key.len().min(80)])
}

/// The lock that an operation on one key takes.
pub(super) fn lock_of(op: &Op) -> Option<(&[u8], Mode)> {
    match op.action.as_ref()? {
        Action::Scan(_) => None,
        Action::Get(_) | Action::Expect(_) => Some((&op.key, Mode::Shared)),
        _ => Some((&op.key, Mode::Exclusive)),
    }
}

impl Obstacles {
    pub(super) fn add(&mut self, key: &Bytes, holders: impl IntoIterator<Item = TxnId>, claimant: Option<Age>) {
        let was_clear = self.is_clear();
        self.holders.extend(holders);
        self.claimant = self.claimant.max(claimant);
        if was_clear && !self.is_clear() {
            self.key = key.clone();
        }
    }

    pub(super) fn is_clear(&self) -> bool {
        self.holders.is_empty() && self.claimant.is_none()
    }
}

impl<C: Caller> Shard<C> {
    /// Parks `ops`, which arrived at `arrived`, behind one of the obstacles. An error is a conflict.
    pub(super) fn wait(
        &mut self,
        node: Node,
        rank: Rank,
        ops: &[Op],
        arrived: Moment,
        obstacles: Obstacles,
    ) -> Result<Wait, Failure> {
        let (mut until, mut evicted) = (None, Vec::new());
        for &holder in &obstacles.holders {
            match patience(node, rank, arrived, holder, &self.txns[&holder]) {
                Patience::Wait => {}
                Patience::WaitUntil(moment) => until = Some(until.map_or(moment, |until| moment.min(until))),
                Patience::Evict => evicted.push(holder),
                Patience::Abort => return Err(conflict(&obstacles.key)),
            }
        }
        if obstacles.claimant.is_some() && !rank.waits {
            return Err(conflict(&obstacles.key));
        }
        for &holder in &obstacles.holders {
            let must_give_way = match &self.txns[&holder] {
                member if member.member().is_some() => !planted(Bug::LineNeverGivesWay),
                _ if rank.joins_line && rank.gives_way => true,
                other => other.age(holder) > rank.age && !planted(Bug::YoungerNeverGivesWay),
            };
            if must_give_way {
                self.ask_to_give_way(holder);
            }
        }
        evicted.into_iter().for_each(|holder| self.follow_up_soon(holder, FollowUp::Evict));
        if rank.joins_line {
            self.claims.claim_ops(rank.age, ops);
        } else if rank.waits {
            self.claims.claim(rank.age, ops.iter().filter_map(lock_of));
            if let Some(end) = &obstacles.scan_end {
                self.claims.claim_range(rank.age, &obstacles.key, end);
            }
        }
        // The one that is likely to be the last to end, so that a long line wakes one by one.
        let youngest_holder = || obstacles.holders.iter().map(|&holder| self.txns[&holder].age(holder)).max();
        let ahead = obstacles.claimant.or_else(youngest_holder).expect("something is in the way");
        self.txns.get_mut(&ahead.id).expect("holders and claimants are open").add_waiter(rank.age.id);
        Ok(Wait { key: obstacles.key, until })
    }

    /// It may be waiting at any partition, and only its coordinator knows where.
    pub(super) fn ask_to_give_way(&mut self, id: TxnId) {
        let Some(txn) = self.txns.get(&id) else { return };
        let hears_notices = match &txn.role {
            Role::Live(live) if !live.rank.has_all_locks && !live.rank.gives_way => live.hears_notices,
            Role::InLine(member) if !member.gives_way => member.plan.participants.len() > 1,
            _ => return,
        };
        if let Some(link) = txn.link().filter(|_| hears_notices) {
            let notice = wire::message(id, self.partition, Kind::GiveWay(Empty {}));
            self.effects.push(Effect::Send(link.clone(), notice));
        }
        self.give_way(id);
    }

    /// Takes effect at the next [`wake`](Self::wake).
    pub(super) fn give_way(&mut self, id: TxnId) {
        let may_be_waiting = match self.txns.get_mut(&id).map(|txn| &mut txn.role) {
            Some(Role::Live(live)) => {
                live.rank.gives_way = true;
                live.execution().is_some_and(|execution| execution.wait.is_some())
            }
            Some(Role::InLine(member)) => !std::mem::replace(&mut member.gives_way, true),
            _ => false,
        };
        if may_be_waiting {
            self.follow_up_soon(id, FollowUp::Resume);
        }
    }
}

fn patience<C: Caller>(node: Node, rank: Rank, arrived: Moment, holder_id: TxnId, holder: &Txn<C>) -> Patience {
    let live = match &holder.role {
        Role::Live(live) if !live.rank.has_all_locks => live,
        // A backup waits for the writers, and a member for others in line.
        Role::Freeze(_) | Role::InLine(_) if rank.gives_way => return Patience::Abort,
        _ => return Patience::Wait,
    };
    let (unit, is_older) = (node.settings().unit, live.rank.age < rank.age);
    let until = |moment, then| if node.now() < moment { Patience::WaitUntil(moment) } else { then };
    // Some commits begin without a word to the participant.
    let may_commit_unasked = !live.participant.protocol.asks_for_votes();
    let is_starving =
        rank.age.since_us.saturating_sub(live.rank.age.since_us) > node.settings().commit_step.as_micros() as u64;
    match *live {
        _ if rank.gives_way && (is_starving || !rank.joins_line) => Patience::Abort,
        _ if holder.is_committing() || live.held_until.is_some() => Patience::Wait,
        _ if !rank.waits && may_commit_unasked && holder_id < rank.age.id => until(arrived + unit * 2, Patience::Abort),
        _ if !rank.waits => Patience::Abort,
        Live { rank: Rank { left_open: Some(since), .. }, .. } => match (is_older, may_commit_unasked) {
            (true, true) => until(since.max(arrived) + unit * 2, Patience::Abort),
            (true, false) => until(since + unit, Patience::Abort),
            (false, _) if holder.is_in_doubt() => Patience::Wait,
            (false, _) => until(since + unit, Patience::Evict),
        },
        _ => Patience::Wait,
    }
}
