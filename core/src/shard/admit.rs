//! Which transactions a partition takes in: each id once, within its time, and while there is room.

use cornus_commit::Partition;
use cornus_commit::machine::Seat;
use cornus_planted::{Bug, planted};
use cornus_proto::{Failure, Operations, TxnId, limits};

use super::claims::Age;
use super::txn::{Live, Participant, Phase, Role, Txn};
use super::waiting::Rank;
use super::{Caller, Node, Shard};
use crate::{Moment, wire};

/// Ids that a partition remembers while trimming is held back. Past it, new transactions are refused.
const MOST_SEEN: usize = 32 << 20;

pub(super) fn lost_locks(partition: Partition) -> Failure {
    Failure::unavailable(format_args!("partition {partition} no longer holds the transaction's locks"))
}

impl<C: Caller> Shard<C> {
    /// Takes in the transaction that a first request begins.
    pub(super) fn admit(
        &mut self,
        node: Node,
        id: TxnId,
        coordinator: Partition,
        request: &Operations,
        hears_notices: bool,
        caller: &C,
    ) -> Result<(), Failure> {
        if planted(Bug::CopiesAreBelieved) && self.txns.contains_key(&id) {
            return Ok(());
        }
        let settings = node.settings();
        cornus_proto::check_partition(coordinator, settings.partitions)?;
        self.check_admissible(node, id)?;
        let protocol = node.protocol(request.execute.protocol)?;
        if protocol.is_in_line() != request.line.is_some() {
            return Err(Failure::invalid(format_args!("{protocol} does not carry this transaction")));
        }
        // A read changes nothing, so it may run again once it has ended.
        let is_new = id.is_read_only() || self.seen.insert(id) || planted(Bug::CopiesAreBelieved);
        if !is_new || self.txns.contains_key(&id) {
            return Err(wire::repeat(id));
        }
        let age = Age { since_us: request.since_us, id };
        let live = Live {
            participant: Participant::new(id, Seat { protocol, me: self.partition, coordinator }),
            phase: Phase::Idle,
            link: caller.link(),
            hears_notices,
            rank: Rank {
                age,
                waits: request.waits,
                joins_line: protocol.is_in_line(),
                gives_way: false,
                has_all_locks: false,
                left_open: None,
            },
            early_release: request.execute.early_release && protocol.allows_early_release(),
            is_exposed: !protocol.asks_for_votes() && !id.is_read_only(),
            steps: 0,
            writes_sent: 0,
            extensions: 0,
            promised_until: Moment::ZERO,
            held_until: None,
        };
        self.txns.insert(id, Txn::new(Role::Live(live), node.now() + settings.txn_lifetime + settings.commit_step));
        Ok(())
    }

    fn check_admissible(&self, node: Node, id: TxnId) -> Result<(), Failure> {
        node.check_room(id)?;
        let partition = self.partition;
        // An id from the far future would be kept, with its slot, until its time had come.
        let latest_us = node.wall_us().saturating_add(2 * node.settings().txn_lifetime.as_micros() as u64);
        if id < self.floor || id.micros > latest_us {
            return Err(Failure::unavailable(format_args!(
                "the transaction is too old for partition {partition}, or a clock is wrong"
            )));
        }
        if self.txns.len() >= limits::OPEN_TXNS {
            return Err(Failure::overloaded(format_args!(
                "partition {partition} has {} open transactions, its limit",
                limits::OPEN_TXNS
            )));
        }
        if self.seen.count() >= MOST_SEEN && !id.is_read_only() {
            return Err(Failure::overloaded(format_args!(
                "partition {partition} is full, because trimming is held back; see `cornus status`"
            )));
        }
        Ok(())
    }
}
