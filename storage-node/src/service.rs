//! Answers the streams of a storage node.

use std::sync::{Arc, OnceLock};

use cornus_consensus::raft::Group;
use cornus_consensus::wal::Wal;
use cornus_net::env::Slice;
use cornus_net::{Endpoint, Handler, Link, Reply, env};
use cornus_proto::log_call::Call;
use cornus_proto::{Body, Failure, Forwarded, GroupStatus, LogCall, Roster, StorageStatus, Trim, limits};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::acceptors::Acceptors;
use crate::forwarding::Subscribers;
use crate::metrics::Metrics;
use crate::room::Room;
use crate::state::LogState;
use crate::{access, membership};

pub(crate) struct Service {
    pub(crate) endpoint: Endpoint,
    pub(crate) wal: Wal,
    pub(crate) acceptors: Arc<Acceptors>,
    /// Set once the cluster has formed and the groups have loaded.
    pub(crate) groups: OnceLock<Vec<Arc<Group<LogState>>>>,
    /// Why there are no groups yet.
    pub(crate) starting: Mutex<String>,
    pub(crate) room: Arc<Room>,
    pub(crate) offered_roster: Mutex<Option<Roster>>,
    pub(crate) subscribers: Arc<Subscribers>,
    pub(crate) metrics: Metrics,
    pub(crate) watches: Arc<Semaphore>,
}

impl Service {
    pub(crate) fn groups(&self) -> &[Arc<Group<LogState>>] {
        self.groups.get().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn check_serving(&self) -> Result<(), Failure> {
        let name = self.endpoint.name();
        if self.groups.get().is_none() {
            return Err(Failure::unavailable(format_args!("{name} is {}", self.starting.lock())));
        }
        if self.wal.is_stalled(self.endpoint.cluster().timers.stalled_sync()) {
            return Err(Failure::unavailable(format_args!("the disk of {name} has stalled")));
        }
        Ok(())
    }

    fn log(&self, call: Call, reply: Reply) {
        let partition = match call.validate(self.endpoint.cluster().partitions) {
            Ok(partition) => partition,
            Err(failure) => return reply.send(failure),
        };
        let group = &self.groups()[partition as usize];
        if let Err(no_room) = self.room.check_call(group, &call) {
            return reply.send(no_room);
        }
        match call {
            Call::LogOnce(mut write) if !write.forward_to.is_empty() => {
                let (txn, told, subscribers) =
                    (write.txn, std::mem::take(&mut write.forward_to), self.subscribers.clone());
                group.write(LogCall { call: Some(Call::LogOnce(write)) }, move |answer| {
                    if let Body::Record(record) = &answer {
                        subscribers.forward(
                            &told,
                            &Body::Forwarded(Forwarded { partition, txn, state: record.state, ..Forwarded::default() }),
                        );
                    }
                    reply.send(answer);
                });
            }
            Call::WriteBlob(_) | Call::CompareAndSwap(_) if let Err(behind) = check_pace(group, partition) => {
                reply.send(behind);
            }
            Call::Trim(trim) if group.is_serving() && group.with_state(|state| state.slots().is_many()) => {
                env::spawn(trim_in_steps(group.clone(), trim, reply));
            }
            call if call.writes() => group.write(LogCall { call: Some(call) }, |answer| reply.send(answer)),
            call => {
                let group = group.clone();
                env::spawn(async move { reply.send_result(group.read(|state| state.read(&call)).await.flatten()) });
            }
        }
    }

    fn relay(&self, call: Call, reply: Reply) {
        match call.validate(self.endpoint.cluster().partitions) {
            Ok(partition) => {
                let group = self.groups()[partition as usize].clone();
                env::spawn(async move { reply.send_result(group.relay(LogCall { call: Some(call) }).await) });
            }
            Err(failure) => reply.send(failure),
        }
    }

    pub(crate) fn status(&self) -> StorageStatus {
        let wal = self.wal.stats();
        let groups = self.groups().iter().map(|group| {
            let status = group.status();
            let (slots, bytes, _) = self.acceptors.sizes(status.partition);
            let (raft_slots, raft_bytes) = group.with_state(|state| (state.slot_count(), state.bytes()));
            GroupStatus { slots: slots + raft_slots, state_bytes: bytes + raft_bytes, ..status }
        });
        StorageStatus {
            groups: groups.collect(),
            syncs: wal.syncs,
            sync_total_us: wal.sync_time.as_micros() as u64,
            wal_bytes: wal.bytes,
            polling_us: Some(env::time_polled().as_micros() as u64),
        }
    }
}

/// A step that is lost only leaves more to the next.
async fn trim_in_steps(group: Arc<Group<LogState>>, trim: Trim, reply: Reply) {
    let (slots, mut slice) = (group.with_state(|state| state.slots().clone()), Slice::begin());
    for step in slots.steps_towards(trim) {
        group.write(LogCall { call: Some(Call::Trim(step)) }, drop);
        slice.pause().await;
    }
    group.write(LogCall { call: Some(Call::Trim(trim)) }, |answer| reply.send(answer));
    // This copy may be the last to hold what the steps have freed.
    env::blocking(move || drop(slots)).await;
}

pub(crate) fn check_pace(group: &Group<LogState>, partition: u32) -> Result<(), Failure> {
    if group.with_state(|state| state.table().recent_bytes()) > limits::UNSPILLED_BYTES && group.is_serving() {
        return Err(Failure::overloaded(format_args!("partition {partition} is written faster than its disk")));
    }
    Ok(())
}

impl Handler for Service {
    fn opened(&self, link: &Link) -> Result<(), Failure> {
        // Others must learn the cluster's identity from the greeting, so they wait until there is one.
        if link.remote().disk == 0 {
            self.check_serving()?;
        }
        self.metrics.opened(link);
        if let Ok(compute) = self.endpoint.cluster().compute_node(&link.remote().node) {
            self.subscribers.add(compute.partition, link);
        }
        Ok(())
    }

    fn handle(&self, body: Body, reply: Reply) {
        let holds_vote = |partition, txn| self.acceptors.holds_vote(partition, txn);
        if let Err(denied) = access::check(&self.endpoint, reply.link(), &body, holds_vote) {
            return reply.send(denied);
        }
        if let Body::AskRoster(_) = body {
            return reply.send(Body::Roster(Roster::clone(&self.endpoint.roster())));
        }
        if let Err(failure) = self.check_serving() {
            // A leader keeps its log for as long as an append waits here, and a hung disk may never answer.
            if let Body::Raft(call) = &body
                && let Some(group) = self.groups().get(call.group as usize)
            {
                group.link_closed(reply.link());
            }
            return reply.send(failure);
        }
        match body {
            Body::Log(LogCall { call: Some(call) }) => self.log(call, reply),
            Body::Relay(LogCall { call: Some(call) }) => self.relay(call, reply),
            Body::Keys(call) => self.serve_keys(call, reply),
            Body::Acceptor(call) => self.acceptors.handle(call, reply, &self.subscribers),
            Body::Raft(call) => match self.groups().get(call.group as usize) {
                Some(group) => group.handle(call, reply),
                None => reply.send(Failure::invalid(format_args!("there is no partition {}", call.group))),
            },
            Body::Roster(offered) => membership::consider_offer(self, reply.link(), offered),
            Body::Shortage(shortage) if access::is_seated(&self.endpoint.roster(), reply.link()) => {
                let until = env::now() + self.endpoint.cluster().timers.attempt();
                self.room.hear(&reply.link().remote().node, shortage, until);
            }
            Body::AskStatus(_) => reply.send(Body::StorageStatus(self.status())),
            _ => reply.send(Failure::invalid("a storage node does not serve this request")),
        }
    }

    fn closed(&self, link: &Link) {
        self.metrics.closed(link);
        self.subscribers.remove(link);
        self.groups().iter().for_each(|group| group.link_closed(link));
    }
}
