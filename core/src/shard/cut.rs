//! What a shard keeps for its checkpoints, and how far those may let the log be trimmed.

use cornus_proto::{Position, TxnId, Write};

use super::txn::Role;
use super::{Caller, Effect, Node, Shard};
use crate::Surroundings;
use crate::coordinator::OwnLog;

/// Committed writes that no checkpoint has taken yet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Journal {
    /// In the order applied.
    writes: Vec<Write>,
    pub(super) bytes: usize,
    /// The transactions that made them.
    ids: Vec<TxnId>,
    /// For some, the log has operations and not writes.
    pub(super) has_logged_ops: bool,
}

/// The instant that a checkpoint stands for.
pub struct Cut {
    pub journal: Vec<Write>,
    pub committed: Vec<TxnId>,
    /// It has every transaction with an earlier position, but for the pending.
    pub horizon: Position,
    pub pending: Vec<TxnId>,
    /// The earliest position that it does not cover.
    pub covered: Position,
    pub floor: TxnId,
    /// Blobs to delete once the checkpoint is stored.
    pub retired: Vec<String>,
    /// For [`Shard::line_saved`], once the checkpoint is stored.
    pub line_us: u64,
}

impl<C: Caller> Shard<C> {
    pub fn floor(&self) -> TxnId {
        self.floor
    }

    /// A checkpoint must hold the lower floor first, since recovery scans from there.
    pub fn lower_floor(&mut self, floor: TxnId) {
        self.floor = self.floor.min(floor);
    }

    /// Committed, and not yet taken by a checkpoint.
    pub fn journal_bytes(&self) -> usize {
        self.journal.bytes
    }

    pub fn committed_since_cut(&self) -> &[TxnId] {
        &self.journal.ids
    }

    /// Whether rows have changed since the last cut in a way that must not be replayed over them.
    pub fn has_run_logged_ops(&self) -> bool {
        self.journal.has_logged_ops
    }

    /// Whether any transaction has voted here since the last checkpoint's horizon.
    pub fn has_changed_since(&self, horizon: Position) -> bool {
        self.next != horizon || !self.journal.writes.is_empty()
    }

    pub(super) fn journal(&mut self, node: Node, id: TxnId, writes: Vec<Write>) {
        if !writes.is_empty() {
            self.journal.ids.push(id);
        }
        if let Some(copy) = &mut self.backup {
            copy.keep(&writes);
        }
        let before = self.journal.bytes;
        self.journal.bytes += writes.iter().map(Write::weight).sum::<usize>();
        self.journal.writes.extend(writes);
        if (before..self.journal.bytes).contains(&node.settings().checkpoint_bytes) {
            self.effects.push(Effect::CheckpointDue);
        }
    }

    /// Takes the journal, and raises the floor towards `wanted_floor`.
    pub fn cut(&mut self, wanted_floor: TxnId, node: &dyn Surroundings) -> Cut {
        // A floor promises that all below it are settled here and that no other will be admitted. On
        // that promise the other partitions forget their votes. So it passes nothing that is open.
        let oldest_open = self.txns.keys().take(1).chain(self.logging.keys().take(1)).copied();
        self.floor = self.floor.max(oldest_open.fold(wanted_floor, TxnId::min));

        // What has a position and is still here is not in the journal, so recovery must find its
        // record. The log keeps the data from the earliest such position on.
        let (mut pending, mut covered) = (Vec::new(), self.next);
        for (&id, txn) in &self.txns {
            if let Some(position) = txn.position {
                pending.push(id);
                covered = covered.min(position);
            }
        }
        covered = self.logging.values().copied().chain(self.line.unlogged.positions()).fold(covered, Position::min);

        // A ticket may go once the checkpoint has every write that it stands for.
        let needs_tickets = self.txns.values().any(|txn| match txn.role {
            Role::Live(_) => txn.logged_elsewhere(self.partition).is_some(),
            Role::Recovered(..) | Role::Decided(_) => true,
            Role::InLine(_) | Role::Intended(..) | Role::Freeze(_) => false,
        });
        let unused_since = node.now().saturating_sub(node.settings().checkpoint * 3);
        let mut retired = if needs_tickets { Vec::new() } else { self.tickets.retire(unused_since) };
        retired.extend(self.line.clock.retire());

        let next = Journal { writes: Vec::with_capacity(self.journal.writes.len() * 5 / 4), ..Journal::default() };
        let Journal { writes: journal, ids: committed, .. } = std::mem::replace(&mut self.journal, next);
        let (horizon, floor, line_us) = (self.next, self.floor, self.line_is_clear_before());
        let cut = Cut { journal, committed, horizon, pending, covered, floor, retired, line_us };
        self.release_throttled(node, node.now());
        cut
    }
}

impl<C: Caller> OwnLog for Shard<C> {
    fn begin_logging(&mut self, txn: TxnId, own: Option<Position>) -> (u64, Position) {
        let position = own.unwrap_or_else(|| self.take_position());
        self.logging.insert(txn, position);
        (self.next.epoch, position)
    }

    fn end_logging(&mut self, txn: TxnId) {
        let was_logging = self.logging.remove(&txn).is_some();
        assert!(was_logging, "no commit of {txn} was being logged");
    }
}
