//! Makes the node's acceptors durable: each call that changes one goes to the write-ahead log
//! before its reply leaves.

use std::io;
use std::sync::Arc;

use cornus_consensus::disk::Disk;
use cornus_consensus::paxos::Acceptor;
use cornus_consensus::snapshot::{self, Item, Reader};
use cornus_consensus::wal::Wal;
use cornus_net::env::Slice;
use cornus_net::{Reply, env};
use cornus_proto::acceptor_call::Call;
use cornus_proto::wal_record::Change;
use cornus_proto::{
    AcceptorCall, AcceptorChange, AcceptorSnapshotHeader, Body, Failure, Forwarded, LogOnce, Proposed, State, Trim,
    TxnId, WalRecord, limits,
};
use parking_lot::Mutex;

use crate::access;
use crate::forwarding::Subscribers;
use crate::room::Room;

/// One partition's acceptor, and how far its log and its snapshot go.
#[derive(Default)]
pub(crate) struct Durable {
    acceptor: Acceptor,
    changes: u64,
    changes_in_snapshot: u64,
    snapshot_bytes: u64,
}

fn snapshot_name(partition: u32) -> String {
    format!("acceptor-{partition}.snap")
}

impl Durable {
    /// It blocks.
    pub(crate) fn load(disk: &dyn Disk, partition: u32) -> io::Result<Self> {
        let name = snapshot_name(partition);
        let Some(file) = disk.open(&name)? else { return Ok(Self::default()) };
        let snapshot_bytes = file.size()?;
        let mut items = Reader::new(file, disk.path(&name))?;
        let Some(Item::Acceptor(AcceptorSnapshotHeader { changes })) = items.next().transpose()? else {
            return Err(items.damaged("it is not an acceptor's snapshot"));
        };
        let mut acceptor = Acceptor::default();
        while let Some(item) = items.next().transpose()? {
            if !acceptor.restore(item) {
                return Err(items.damaged("an item is out of place"));
            }
        }
        Ok(Self { acceptor, changes, changes_in_snapshot: changes, snapshot_bytes })
    }

    pub(crate) fn replay(&mut self, disk: &dyn Disk, partition: u32, change: AcceptorChange) -> io::Result<()> {
        match change.call.call {
            _ if change.number <= self.changes => {}
            Some(call) if change.number == self.changes + 1 => {
                self.acceptor.handle(&call);
                self.changes += 1;
            }
            _ => {
                let path = disk.path(&snapshot_name(partition));
                let message = format!(
                    "{path} or the start of the log is missing: the acceptor's changes after {} are gone",
                    self.changes
                );
                return Err(io::Error::new(io::ErrorKind::InvalidData, message));
            }
        }
        Ok(())
    }
}

pub(crate) struct Acceptors {
    partitions: Vec<Mutex<Durable>>,
    wal: Wal,
    disk: Arc<dyn Disk>,
    room: Arc<Room>,
}

impl Acceptors {
    pub(crate) fn new(partitions: Vec<Durable>, wal: Wal, disk: Arc<dyn Disk>, room: Arc<Room>) -> Self {
        Self { partitions: partitions.into_iter().map(Mutex::new).collect(), wal, disk, room }
    }

    pub(crate) fn handle(self: &Arc<Self>, request: AcceptorCall, reply: Reply, subscribers: &Arc<Subscribers>) {
        let Some(trim) = self.long_trim_in(&request) else { return self.answer(request, reply, subscribers) };
        let (acceptors, subscribers) = (self.clone(), subscribers.clone());
        env::spawn(async move {
            acceptors.trim_in_steps(trim).await;
            acceptors.answer(request, reply, &subscribers);
        });
    }

    /// The trim that a call makes, if that could hold the thread for long.
    fn long_trim_in(&self, request: &AcceptorCall) -> Option<Trim> {
        let (partition, call) = (request.partition, request.call.as_ref()?);
        let trim = match call {
            Call::Trim(trim) => Trim { partition, ..*trim },
            Call::Import(import) => {
                let marks = &import.page.marks;
                Trim { partition, epoch: marks.owner.epoch, watermark: marks.watermark, covered: marks.covered }
            }
            _ => return None,
        };
        let acceptor = &self.partitions.get(partition as usize)?.lock().acceptor;
        let slots = acceptor.slots();
        let moves_on = trim.watermark > slots.watermark || trim.covered > slots.covered;
        (moves_on && slots.is_many() && acceptor.check_set(request.set, call).is_ok()).then_some(trim)
    }

    async fn trim_in_steps(&self, trim: Trim) {
        let durable = &self.partitions[trim.partition as usize];
        let (slots, mut slice) = (durable.lock().acceptor.slots().clone(), Slice::begin());
        for step in slots.steps_towards(trim) {
            self.take_step(durable, step);
            slice.pause().await;
        }
        // This copy may be the last to hold what the steps have freed.
        env::blocking(move || drop(slots)).await;
    }

    fn take_step(&self, durable: &Mutex<Durable>, step: Trim) {
        let (mut durable, call) = (durable.lock(), Call::Trim(step));
        if durable.acceptor.handle(&call).changed {
            durable.changes += 1;
            let request = AcceptorCall { partition: step.partition, call: Some(call), ..AcceptorCall::default() };
            self.record(durable.changes, request);
        }
    }

    fn answer(&self, request: AcceptorCall, reply: Reply, subscribers: &Arc<Subscribers>) {
        let (Some(durable), Some(call)) = (self.partitions.get(request.partition as usize), &request.call) else {
            return reply.send(Failure::invalid("a malformed call to an acceptor"));
        };
        if self.wal.waiting_bytes() > limits::GROUP_QUEUE_BYTES {
            return reply.send(Failure::overloaded("too many writes are waiting for the disk"));
        }
        let mut durable = durable.lock();
        let checked = self
            .check_record(call)
            .and_then(|()| durable.acceptor.check_set(request.set, call))
            .and_then(|()| access::check_epoch(reply.link().role(), &request, durable.acceptor.epoch()));
        if let Err(refusal) = checked {
            return reply.send(refusal);
        }
        let handled = durable.acceptor.handle(call);
        let forward = match (call, &handled.reply) {
            (Call::Accept(accept), Body::AcceptorReply(answer)) if answer.granted && !accept.forward_to.is_empty() => {
                let vote = Forwarded {
                    partition: request.partition,
                    txn: accept.txn,
                    state: accept.record.state,
                    partial: true,
                    set: request.set,
                    set_size: request.set_size,
                };
                let vote = match accept.record.participants_and_proposal() {
                    (_, Some(proposal_us)) => Body::Proposed(Proposed { vote, epoch: accept.epoch, proposal_us }),
                    (_, None) => Body::Forwarded(vote),
                };
                let is_vote = accept.ballot.round == 0 && !accept.record.is_intent();
                is_vote.then(|| (subscribers.clone(), accept.forward_to.clone(), vote))
            }
            _ => None,
        };
        if handled.changed {
            durable.changes += 1;
            self.record(durable.changes, request);
        }
        // Even a reply that changed nothing may show a change that is not yet on disk.
        self.wal.when_durable(move || {
            if let Some((subscribers, partitions, vote)) = forward {
                subscribers.forward(&partitions, &vote);
            }
            reply.send(handled.reply);
        });
    }

    fn check_record(&self, call: &Call) -> Result<(), Failure> {
        let Call::Accept(accept) = call else { return Ok(()) };
        // The Raft log's rules. Any compute node may write an abort, so one must carry no data.
        let (record, forward_to) = (accept.record.clone(), accept.forward_to.clone());
        let write = LogOnce { record, forward_to, ..LogOnce::default() };
        match (accept.record.state(), accept.ballot.round, accept.record.is_intent()) {
            (State::Empty, 0, true) | (State::Empty, 1.., false) => write.check_size()?,
            _ => write.validate()?,
        }
        // A higher ballot is always given room, since termination must go on.
        if accept.ballot.round == 0 { self.room.check_vote(&accept.record) } else { Ok(()) }
    }

    /// Whether the slot has a yes or a commit that no checkpoint has made needless.
    pub(crate) fn holds_vote(&self, partition: u32, txn: TxnId) -> bool {
        let Some(durable) = self.partitions.get(partition as usize) else { return false };
        let held = durable.lock().acceptor.slots().get(txn).map(|instance| instance.record.state());
        matches!(held, Some(State::Yes | State::Commit))
    }

    fn record(&self, number: u64, call: AcceptorCall) {
        self.wal.append(&WalRecord {
            group: call.partition,
            change: Some(Change::Acceptor(AcceptorChange { number, call })),
        });
    }

    /// Afterwards no acceptor needs a record that was in the log before the call.
    pub(crate) async fn snapshot(&self) -> io::Result<()> {
        for (partition, durable) in (0..).zip(&self.partitions) {
            let (acceptor, changes) = {
                let durable = durable.lock();
                // So that a snapshot that goes missing is noticed.
                self.record(durable.changes, AcceptorCall { partition, ..AcceptorCall::default() });
                if durable.changes == durable.changes_in_snapshot {
                    continue;
                }
                (durable.acceptor.clone(), durable.changes)
            };
            let items =
                std::iter::once(Item::Acceptor(AcceptorSnapshotHeader { changes })).chain(acceptor.into_items());
            let disk = self.disk.clone();
            let bytes =
                env::blocking(move || snapshot::write(&*disk, &snapshot_name(partition), items.map(Ok))?.size())
                    .await?;
            let mut durable = durable.lock();
            (durable.changes_in_snapshot, durable.snapshot_bytes) = (changes, bytes);
        }
        Ok(())
    }

    /// A partition's slots, the bytes of its state, and those of its snapshot.
    pub(crate) fn sizes(&self, partition: u32) -> (u64, u64, u64) {
        let durable = self.partitions[partition as usize].lock();
        let slots = durable.acceptor.slots();
        (slots.count() as u64, slots.bytes() as u64, durable.snapshot_bytes)
    }
}
