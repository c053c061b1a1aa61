//! One replica of one Raft group.

use std::io;
use std::sync::Arc;

use cornus_net::env::{Slice, Task};
use cornus_net::{Endpoint, Link, Reply};
use cornus_planted::{Bug, planted};
use cornus_proto::{Body, Command, Failure, FailureKind, GroupStatus, KeysCall, LogCall, Member, RaftCall, limits};
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use openraft::async_runtime::WatchReceiver;
use openraft::impls::ProgressResponder;
use openraft::{Config, ReadPolicy, SnapshotPolicy};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::leadership::Leadership;
use super::log_store::LogStore;
use super::machine::Replica;
use super::network::Network;
use super::reads::{Confirmer, Reader};
use super::service::Service;
use super::voters;
use super::{Payload, Peers, Raft, RaftLog, StateMachine};
use crate::Halt;
use crate::disk::Disk;
use crate::wal::Wal;

/// An entry takes no further call once it is this large.
const ENTRY_BYTES: usize = 256 * 1024;
/// At most: its tag and its length.
const CALL_HEADER_BYTES: usize = 5;

/// What the groups of one node share.
#[derive(Clone)]
pub struct Context {
    pub endpoint: Endpoint,
    /// This node's disk identity, which is its Raft id.
    pub id: u64,
    pub disk: Arc<dyn Disk>,
    pub wal: Wal,
    pub peers: Peers,
    pub halt: Halt,
}

pub struct Group<M: StateMachine> {
    number: u32,
    context: Context,
    raft: Raft<M>,
    log: LogStore,
    replica: Replica<M>,
    service: Arc<Service<M>>,
    leadership: Arc<Leadership<M>>,
    queue: mpsc::UnboundedSender<(Command, Waiter)>,
    room: Arc<Semaphore>,
    readers: mpsc::UnboundedSender<Reader>,
    /// Shared, since one round lets any number of reads go at once.
    reading: tokio::sync::Mutex<Slice>,
    _tasks: [Task; 4],
}

struct Waiter {
    done: Box<dyn FnOnce(Body) + Send>,
    room: OwnedSemaphorePermit,
}

impl<M: StateMachine> Group<M> {
    /// `log` is what the write-ahead log held for this group, and `state` is empty.
    pub async fn start(number: u32, context: Context, log: RaftLog, state: M) -> io::Result<Self> {
        let replica = Replica::open(number, context.disk.clone(), context.wal.clone(), state).await?;
        log.check_follows(replica.snapshot_index()).map_err(|lack| {
            let folder = context.disk.path("");
            io::Error::new(io::ErrorKind::InvalidData, format!("partition {number} in {folder} is incomplete: {lack}"))
        })?;
        let log = LogStore::new(number, context.wal.clone(), log);
        let network = Network { group: number, peers: context.peers.clone(), backlog: replica.backlog().clone() };
        let raft = Raft::new(context.id, Arc::new(config(&context)?), network, log.clone(), replica.clone()).await;
        let raft = raft.map_err(io::Error::other)?;
        let service = Service::new(number, raft.clone(), context.clone());
        let leadership = Leadership::new(number, raft.clone(), context.clone());
        let (queue, queued) = mpsc::unbounded_channel();
        let (readers, waiting) = mpsc::unbounded_channel();
        let confirmer =
            Confirmer { group: number, raft: raft.clone(), context: context.clone(), leadership: leadership.clone() };
        let tasks = [
            Task::spawn(confirmer.run(waiting)),
            Task::spawn(propose(raft.clone(), queued)),
            Task::spawn(leadership.clone().steer()),
            Task::spawn(halt_with(raft.clone(), context.halt.clone())),
        ];
        let room = Arc::new(Semaphore::new(limits::GROUP_QUEUE_BYTES));
        let reading = Slice::begin().into();
        Ok(Self {
            number,
            context,
            raft,
            log,
            replica,
            service,
            leadership,
            queue,
            room,
            readers,
            reading,
            _tasks: tasks,
        })
    }

    /// Replicates a call, and passes `done` the state machine's reply or a failure. `WrongNode` and
    /// `Overloaded` mean that it was not proposed.
    pub fn write(&self, call: LogCall, done: impl FnOnce(Body) + Send + 'static) {
        self.propose(Command::Log(call), done);
    }

    /// [`write`](Self::write), for any command.
    #[doc(hidden)]
    pub fn propose(&self, command: Command, done: impl FnOnce(Body) + Send + 'static) {
        if !self.raft.is_leader() {
            return done(self.not_leader().into());
        }
        if let Command::Keys(_) = command
            && let Some(name) = self.context.peers.of_first_release()
        {
            return done(Failure::invalid(format_args!("this call needs {name} to be upgraded first")).into());
        }
        match self.room_for(command.encoded_len()) {
            Ok(room) => drop(self.queue.send((command, Waiter { done: Box::new(done), room }))),
            Err(overloaded) => done(overloaded.into()),
        }
    }

    fn room_for(&self, call_bytes: usize) -> Result<OwnedSemaphorePermit, Failure> {
        let bytes = call_bytes + size_of::<(Command, Waiter)>();
        let room = self.room.clone().try_acquire_many_owned(bytes as u32);
        room.map_err(|_| Failure::overloaded(format_args!("partition {} has too many writes waiting", self.number)))
    }

    /// Passes a call on to the leader, for a caller that cannot reach it. Its failures mean what those
    /// of [`write`](Self::write) do.
    #[doc(hidden)]
    pub async fn relay(&self, call: LogCall) -> Result<Body, Failure> {
        self.pass_on(call.encoded_len(), Body::Log(call)).await
    }

    #[doc(hidden)]
    pub async fn relay_keys(&self, call: KeysCall) -> Result<Body, Failure> {
        self.pass_on(call.encoded_len(), Body::Keys(KeysCall { relay: false, ..call })).await
    }

    async fn pass_on(&self, bytes: usize, call: Body) -> Result<Body, Failure> {
        let _room = self.room_for(bytes)?;
        let link = self.leadership.leader().and_then(|leader| self.context.peers.link_by_name(&leader).ok());
        let limit = self.context.endpoint.cluster().timers.storage_call();
        link.ok_or_else(|| self.not_leader())?.call_within(limit, call).await
    }

    /// Looks at a state that has every write that was answered before this call.
    pub async fn read<T>(&self, look: impl FnOnce(&M) -> T) -> Result<T, Failure> {
        if !self.raft.is_leader() {
            return Err(self.not_leader());
        }
        let endpoint = &self.context.endpoint;
        if endpoint.patiently(endpoint.cluster().timers.attempt(), self.still_leads()).await != Ok(true) {
            return Err(Failure::unavailable(format_args!("partition {} has no majority", self.number)));
        }
        self.reading.lock().await.pause().await;
        Ok(self.replica.with_state(|state| look(state)))
    }

    async fn still_leads(&self) -> bool {
        if planted(Bug::LateAckCountsAsFresh) {
            return self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.is_ok();
        }
        let (reader, confirmed) = oneshot::channel();
        self.readers.send(reader).is_ok() && confirmed.await.is_ok()
    }

    /// This replica's own state, however stale.
    pub fn with_state<T>(&self, use_state: impl FnOnce(&mut M) -> T) -> T {
        self.replica.with_state(use_state)
    }

    /// Runs a job while no snapshot is being taken or installed.
    pub async fn between_snapshots<T>(&self, job: impl Future<Output = T>) -> T {
        let _exclusive = self.replica.pause_snapshots().await;
        job.await
    }

    /// A message from another replica.
    pub fn handle(&self, call: RaftCall, reply: Reply) {
        self.service.handle(call, reply);
    }

    /// Gives up the appends from this link that are not yet answered.
    pub fn link_closed(&self, link: &Link) {
        self.service.link_closed(link);
    }

    /// Gives leadership to the best other replica, and seeks it no more.
    pub async fn hand_over(&self) {
        self.leadership.hand_over().await;
    }

    pub fn is_serving(&self) -> bool {
        self.leadership.is_serving()
    }

    /// Whether this replica's state is close to the leader's. After a start it is not, until the log is applied.
    #[doc(hidden)]
    pub fn keeps_up(&self) -> bool {
        self.leadership.keeps_up()
    }

    /// The voters, by name.
    pub fn voters(&self) -> Vec<Member> {
        voters::of(&self.raft.metrics().borrow_watched().membership_config)
    }

    /// On the leader: takes one step towards these voters. True once they are in place.
    pub async fn move_voters_to(&self, wanted: &[Member]) -> bool {
        voters::step(&self.raft, &self.context, wanted).await
    }

    /// The first half of freeing the log: puts all that is applied into a snapshot, and all else
    /// but the entries into the current segment.
    pub async fn snapshot(&self) -> io::Result<()> {
        self.log.restate();
        let applied = self.raft.metrics().borrow_watched().last_applied;
        let mut metrics = self.raft.metrics();
        // A snapshot that was under way may end short of `applied`, so ask until one does not.
        while metrics.borrow_watched().snapshot < applied {
            self.raft.trigger().snapshot().await.map_err(io::Error::other)?;
            let before = metrics.borrow_watched().snapshot;
            while metrics.borrow_watched().snapshot == before && before < applied {
                metrics.changed().await.map_err(io::Error::other)?;
            }
        }
        Ok(())
    }

    /// The second half: drops the entries that the snapshot covers. A follower that lacks some of them
    /// will be sent the snapshot, and they go once its stream has ended.
    pub async fn purge(&self) -> io::Result<()> {
        self.purge_up_to(u64::MAX).await
    }

    /// [`purge`](Self::purge), but for the entries that a follower which is catching up still needs.
    #[doc(hidden)]
    pub async fn purge_unneeded(&self) -> io::Result<()> {
        self.purge_up_to(self.replica.backlog().unclaimed().unwrap_or(u64::MAX)).await
    }

    async fn purge_up_to(&self, most: u64) -> io::Result<()> {
        // A snapshot is on disk before openraft hears of it. To release entries that openraft then keeps
        // would end every stream that it sends them on, for ever.
        let known = self.raft.metrics().borrow_watched().snapshot.map(|id| id.index);
        let Some(index) = self.replica.snapshot_index().min(known).map(|index| index.min(most)) else { return Ok(()) };
        self.replica.backlog().release(index);
        self.raft.trigger().purge_log(index).await.map_err(io::Error::other)?;
        let limit = self.context.endpoint.cluster().timers.unit() / 6;
        let purged = |metrics: &openraft::RaftMetrics<_>| {
            metrics.purged.is_some_and(|purged: super::LogId| purged.index >= index)
        };
        let _ = self.raft.wait(Some(limit)).metrics(purged, "purge").await;
        Ok(())
    }

    /// Writes its few entries again if they lie before `segment`. A replica that has left its group,
    /// or is cut off from it, never learns the fate of its last entries, and they would pin the log.
    pub fn move_entries_up_to(&self, segment: u64) {
        self.log.rewrite_before(segment);
    }

    /// The oldest segment of the write-ahead log that holds one of its entries.
    pub fn first_segment(&self) -> Option<u64> {
        self.log.first_segment()
    }

    /// What a new snapshot would free on the disk.
    pub fn replaceable_bytes(&self) -> u64 {
        self.replica.replaceable_bytes()
    }

    /// All but what only the state machine knows.
    pub fn status(&self) -> GroupStatus {
        let metrics = self.raft.metrics().borrow_watched().clone();
        GroupStatus {
            partition: self.number,
            leader: self.leadership.leader(),
            serving: self.leadership.is_serving(),
            term: metrics.current_term,
            last_index: metrics.last_log_index.unwrap_or(0),
            applied_index: metrics.last_applied.map_or(0, |id| id.index),
            snapshot_index: metrics.snapshot.map_or(0, |id| id.index),
            preferred_leader: self.leadership.preference().into_iter().next().unwrap_or_default(),
            voters: voters::of(&metrics.membership_config).into_iter().map(|member| member.name).collect(),
            ..GroupStatus::default()
        }
    }

    /// If this replica leads: how many of its entries each replica lacks, by name.
    pub fn lags(&self) -> Vec<(String, u64)> {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let lags = metrics.replication.iter().flatten().filter_map(|(disk, matched)| {
            let lag = metrics.last_log_index?.saturating_sub(matched.map_or(0, |id| id.index));
            Some((metrics.membership_config.get_node(disk)?.clone(), lag))
        });
        lags.collect()
    }

    fn not_leader(&self) -> Failure {
        let message = format_args!("partition {} has no leader with a majority", self.number);
        Failure { hint: self.leadership.leader(), ..Failure::new(FailureKind::WrongNode, message) }
    }
}

fn config(context: &Context) -> io::Result<Config> {
    let timers = context.endpoint.cluster().timers;
    let config = Config {
        heartbeat_interval: timers.heartbeat().as_millis() as u64,
        election_timeout_min: timers.election().0.as_millis() as u64,
        election_timeout_max: timers.election().1.as_millis() as u64,
        install_snapshot_timeout: timers.storage_call().as_millis() as u64,
        enable_pre_vote: Some(true),
        // The state is rebuilt at start, so a restarted leader does not know what was committed.
        enable_leader_restore: Some(false),
        // The node decides when to snapshot and purge, for all its groups at once.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        // Calls are batched before they reach openraft, so it need not wait for more.
        broadcast_submitted_on_append: Some(true),
        ..Config::default()
    };
    config.validate().map_err(io::Error::other)
}

/// Turns the calls that are waiting into one entry, and hands out the replies.
async fn propose<M: StateMachine>(raft: Raft<M>, mut queued: mpsc::UnboundedReceiver<(Command, Waiter)>) {
    let mut proposed = FuturesOrdered::new();
    loop {
        tokio::select! {
            biased;
            Some(()) = proposed.next() => {}
            first = queued.recv() => {
                let (mut next, mut calls, mut waiters, mut bytes) = (first, Vec::new(), Vec::new(), 0);
                while let Some((call, waiter)) = next {
                    bytes += waiter.room.num_permits();
                    calls.push(call);
                    waiters.push(waiter);
                    next = if bytes < ENTRY_BYTES { queued.try_recv().ok() } else { None };
                }
                let (responder, result) = ProgressResponder::complete_only();
                let mut entry = Vec::with_capacity(calls.iter().map(|call| call.encoded_len() + CALL_HEADER_BYTES).sum());
                calls.into_iter().for_each(|call| call.append_to(&mut entry));
                let payload = Payload(entry.into());
                if waiters.is_empty() || raft.client_write_ff(payload, Some(responder)).await.is_err() {
                    return;
                }
                proposed.push_back(async move {
                    let mut replies = result.await.ok().and_then(Result::ok).into_iter().flat_map(|response| response.data);
                    for waiter in waiters {
                        let lost = || Failure::unavailable("the leader lost its majority during the write").into();
                        (waiter.done)(replies.next().unwrap_or_else(lost));
                    }
                });
            }
        }
    }
}

async fn halt_with<M: StateMachine>(raft: Raft<M>, halt: Halt) {
    let mut server = raft.server_metrics();
    while server.changed().await.is_ok() {}
    let stopped = raft.is_initialized().await.err().map(|fatal| fatal.to_string());
    halt.raise(&io::Error::other(stopped.unwrap_or_else(|| "a Raft group has stopped".to_owned())));
}
