//! Checkpoints, and a new owner's way to a shard that serves.

use cornus_commit::Partition;
use cornus_proto::{Checkpoint, Slot, TxnId, Write};

use super::{Duty, Owner, Session};
use crate::coordinator::Event;
use crate::rehearsal::message::Saved;
use crate::rehearsal::{Address, Body, Cast, Epoch, FIRST_EPOCH, Message};
use crate::shard::{Ceilings, Replay, Rows, Seen, Shard, Tickets, holds_writes_of};
use crate::{Moment, Surroundings};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Recovery {
    Scanning,
    Recalling {
        saved: Box<Saved>,
        slots: Vec<Slot>,
        tickets: Tickets,
        ceilings: Ceilings,
        /// It first waits out the leases from this epoch on.
        waits_for: Epoch,
        silent: Vec<Partition>,
    },
}

impl Owner {
    /// Only one whose floor passes the transactions, since that is what lets the logs be trimmed.
    pub(super) fn checkpoint(&mut self, sent: &mut Vec<Message>) {
        let (me, Duty::Serving(shard)) = (self.address(), &self.duty) else { return };
        let (mut shard, floor) = (shard.clone(), Cast::id(self.cast.txns().end));
        let cut = shard.cut(floor, &self.stage);
        if cut.floor < floor {
            return;
        }
        let rows =
            shard.rows().range(&[], &[]).map(|(key, value)| Write { key, value: Some(value), offset: None }).collect();
        let checkpoint = Checkpoint { horizon: cut.horizon, pending: cut.pending, floor, ..Checkpoint::default() };
        let saved = Saved { checkpoint, rows, committed: cut.committed };
        sent.push(Body::Checkpoint(self.epoch, saved).between(me, Address::Log(self.partition)));
        (self.duty, self.has_checkpointed) = (Duty::Serving(shard), true);
    }

    /// A commit under way may yet put the asker's writes in the log, so it is hurried and waited for.
    pub(super) fn answer_recall(&mut self, asker: Address, floor: TxnId, sent: &mut Vec<Message>) {
        let Address::Owner(partition, _) = asker else { panic!("{asker} has no writes to recall") };
        let is_concerned = |session: &Session| matches!(session, Session::Running { may_log_for, .. } if may_log_for.contains(&partition));
        match self.sessions.iter().find(|(_, session)| is_concerned(session)) {
            Some((&txn, _)) => self.step_run(txn, Event::Timeout { may_be_slow: false }, sent),
            None if self.duty == Duty::Recovering(Recovery::Scanning) => {}
            None => {
                sent.push(Body::ScanFor(self.epoch, asker, floor).between(self.address(), Address::Log(self.partition)))
            }
        }
    }

    pub(super) fn recover(&mut self, body: &Body, sent: &mut Vec<Message>) {
        let (me, Duty::Recovering(recovery)) = (self.address(), &mut self.duty) else { return };
        match (&mut *recovery, body) {
            (Recovery::Scanning, Body::Timeout(_)) => {
                return sent.push(Body::Recover(self.epoch).between(me, Address::Log(self.partition)));
            }
            (Recovery::Scanning, Body::Recovered { saved, slots, tickets, ceilings }) => {
                let tickets = Tickets::stored(tickets.clone(), Moment::ZERO).expect("a shard named them");
                let (saved, slots, silent) = (Box::new(saved.clone()), slots.clone(), tickets.coordinators());
                let waits_for = if self.cast.needs_lease(self.partition) { FIRST_EPOCH } else { self.epoch };
                let ceilings = Ceilings::stored(ceilings).expect("a shard named them");
                *recovery = Recovery::Recalling { saved, slots, tickets, ceilings, waits_for, silent };
            }
            (Recovery::Recalling { waits_for, .. }, Body::Lapsed(_, epoch))
                if epoch == waits_for && *epoch < self.epoch =>
            {
                *waits_for += 1;
            }
            (Recovery::Recalling { slots, silent, .. }, Body::Recalled(coordinator, found))
                if silent.contains(coordinator) =>
            {
                silent.retain(|other| other != coordinator);
                slots.extend(
                    found.iter().filter(|slot| holds_writes_of(&slot.record, self.partition) == Ok(true)).cloned(),
                );
            }
            (Recovery::Recalling { .. }, Body::Timeout(_)) => {}
            _ => return,
        }
        match recovery {
            Recovery::Recalling { waits_for, .. } if *waits_for < self.epoch => {}
            Recovery::Recalling { saved, slots, tickets, ceilings, silent, .. } if silent.is_empty() => {
                let shard = replay(self.partition, self.epoch, saved, slots, tickets, ceilings, &self.stage);
                self.duty = Duty::Serving(Box::new(shard));
                self.carry_out_for_shard(sent);
            }
            Recovery::Recalling { saved, silent, .. } => {
                sent.extend(
                    silent.iter().map(|&other| Body::Recall(saved.checkpoint.floor).between(me, Address::Node(other))),
                );
            }
            Recovery::Scanning => {}
        }
    }
}

fn replay<C: crate::shard::Caller>(
    partition: Partition,
    epoch: Epoch,
    saved: &Saved,
    slots: &[Slot],
    tickets: &Tickets,
    ceilings: &Ceilings,
    node: &dyn Surroundings,
) -> Shard<C> {
    let (mut rows, mut seen, mut replay) =
        (Rows::default(), Seen::default(), Replay::new(partition, &saved.checkpoint));
    saved.rows.iter().for_each(|row| rows.apply(row));
    saved.committed.iter().for_each(|&id| _ = seen.insert(id));
    slots.iter().for_each(|slot| replay.hear(slot.clone(), &mut seen).expect("a shard or a run wrote it"));
    let mut shard = Shard::new(partition, epoch, rows, saved.checkpoint.floor, tickets.clone(), seen);
    shard.succeed(ceilings.clone(), node);
    replay.in_order().for_each(|logged| shard.replay(logged, node));
    shard.end_replay(node);
    shard
}
