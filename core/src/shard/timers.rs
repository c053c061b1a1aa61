//! When a transaction has been waited for long enough.

use cornus_commit::Event;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Empty, TxnId};

use super::txn::{Live, Phase, Role, Txn};
use super::{Caller, Effect, Node, Shard};
use crate::{Moment, wire};

impl<C: Caller> Shard<C> {
    /// Runs the timers that are due.
    pub(super) fn expire(&mut self, node: Node) {
        let (now, settings) = (node.now(), node.settings());
        for (id, txn) in self.txns.iter_mut().filter(|(_, txn)| txn.deadline <= now) {
            // Only a commit may take long. Some begin without a word to the participant.
            let may_commit = (txn.is_committing() && !id.is_read_only()) || txn.position.is_some();
            if may_commit
                && !txn.is_in_doubt()
                && txn.extensions().is_some_and(|extensions| node.extends_wait(extensions))
            {
                txn.deadline = now + settings.commit_step;
            }
        }
        self.time_out(node, |txn| match txn.live() {
            Some(Live { phase: Phase::Executing(execution), .. }) => txn.deadline.min(execution.deadline) <= now,
            _ => txn.deadline <= now,
        });
        self.tend_executions(node);
        self.release_throttled(node, now.saturating_sub(settings.unit * 2));
        self.tend_freeze(node);
        self.forget_early_votes(now.saturating_sub(settings.commit_step));
    }

    /// Tells coordinators of operations that take long, and wakes those whose patience has run out.
    fn tend_executions(&mut self, node: Node) {
        let (now, mut due) = (node.now(), Vec::new());
        for (&id, txn) in &mut self.txns {
            let Some(Live { phase: Phase::Executing(execution), link, hears_notices, .. }) = txn.live_mut() else {
                continue;
            };
            if *hears_notices && now >= execution.reported + node.settings().commit_step / 3 {
                execution.reported = now;
                self.effects.push(Effect::Send(link.clone(), wire::message(id, self.partition, Kind::Busy(Empty {}))));
            }
            if execution.wait.as_ref().and_then(|wait| wait.until).is_some_and(|until| until <= now) {
                due.push(id);
            }
        }
        self.wake(node, due);
    }

    /// Another participant is still at work on its operations, so the decision cannot have come yet.
    pub(super) fn restart_timer(&mut self, node: Node, id: TxnId) {
        if let Some(txn) = self.txns.get_mut(&id).filter(|txn| txn.is_committing() && !txn.is_in_doubt()) {
            txn.deadline = node.now() + node.settings().commit_step;
        }
    }

    /// Drops what only timers and the operator look at. A rehearsal has neither, and its states would
    /// otherwise differ by what they had been through.
    pub(crate) fn forget_times(&mut self) {
        self.broken_promises_until = Moment::ZERO;
        for txn in self.txns.values_mut() {
            txn.deadline = Moment::ZERO;
            if txn.is_committing()
                && let Some(participant) = txn.participant_mut()
            {
                participant.in_doubt_since = None;
            }
            txn.member_mut().into_iter().for_each(|member| member.in_doubt_since = None);
        }
    }

    pub(super) fn link_closed(&mut self, node: Node, closed: &C::Link) {
        self.backup.take_if(|copy| copy.link == *closed);
        self.time_out(node, |txn| txn.link() == Some(closed));
    }

    pub(super) fn time_out(&mut self, node: Node, chosen: impl Fn(&Txn<C>) -> bool) {
        let ids: Vec<_> = self.txns.iter().filter(|(_, txn)| chosen(txn)).map(|(&id, _)| id).collect();
        ids.into_iter().for_each(|id| self.stop_waiting(node, id));
    }

    /// Aborts the transaction if no yes can exist, and otherwise starts termination.
    pub(super) fn stop_waiting(&mut self, node: Node, id: TxnId) {
        let Some(txn) = self.txns.get_mut(&id) else { return };
        match &txn.role {
            // The coordinator still waits for these operations, so it cannot have begun to commit.
            Role::Live(Live { phase: Phase::Executing(_), .. }) | Role::Freeze(_) => self.discard(node, id),
            &Role::Live(Live { held_until: Some(promised), .. }) if node.now() < promised => txn.deadline = promised,
            Role::Live(_) | Role::Recovered(..) => {
                self.broken_promises_until = self.broken_promises_until.max(txn.promised_until());
                txn.deadline = node.now() + node.settings().commit_step;
                self.step(node, id, &Event::Timeout);
            }
            Role::InLine(_) => self.member_times_out(node, id),
            Role::Intended(..) | Role::Decided(_) => {}
        }
    }
}
