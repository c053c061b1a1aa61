//! A storage node's life: open the folder, form the cluster, run the groups, hand them over.

use std::io;
use std::sync::{Arc, OnceLock};

use cornus_consensus::Halt;
use cornus_consensus::disk::Disk;
use cornus_consensus::packs::{self, Packs};
use cornus_consensus::raft::{Context, Group, Peers, RaftLog, StateMachine, refuse_outdated};
use cornus_consensus::snapshot::{Item, UNFINISHED};
use cornus_consensus::wal::{self, Replayed, Wal};
use cornus_net::{Endpoint, Server, env};
use cornus_proto::wal_record::Change;
use cornus_proto::{Identity, limits};
use futures::future::{BoxFuture, join_all, try_join_all};
use tokio::sync::Semaphore;

use crate::acceptors::{Acceptors, Durable};
use crate::room::Room;
use crate::service::Service;
use crate::state::{Backing, LogState, Shelves, Stock};
use crate::{compaction, identity, membership, room};

/// Sizes that a simulation makes small, so that short runs reach snapshots.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Tuning {
    /// A busy node's log grows to this, or in proportion to its state, before a snapshot.
    pub compact_bytes: u64,
    /// A group keeps this much of its latest keys and blobs in memory before they go to disk.
    pub spill_bytes: usize,
    /// A larger value goes to a pack. A shelf would write it again and again with its neighbours.
    pub shelf_value_bytes: usize,
    /// A partition keeps this many changes for watches, or fewer if their keys and replaced values pass
    /// `history_bytes`, and as many answers to writes. Both must be the same on every node.
    pub history_changes: usize,
    pub history_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            compact_bytes: 64 << 20,
            spill_bytes: 8 << 20,
            shelf_value_bytes: 16 << 10,
            history_changes: 100_000,
            history_bytes: 16 << 20,
        }
    }
}

impl Tuning {
    /// Many partitions share what sixteen would keep of their past, so that it fills no disk or memory.
    pub(crate) fn shared_by(self, partitions: u32) -> Self {
        let share = |amount: usize| amount.min(amount.saturating_mul(16) / partitions.max(1) as usize);
        Self { history_changes: share(self.history_changes), history_bytes: share(self.history_bytes), ..self }
    }

    /// Less than this is not worth moving or freeing.
    pub(crate) fn slack_bytes(&self) -> u64 {
        self.spill_bytes as u64 / 8
    }
}

/// A node over any disk and transport. [`run`](crate::run) makes one over the real ones.
pub struct StorageNode {
    service: Arc<Service>,
    identity: Identity,
    logs: Vec<RaftLog>,
    disk: Arc<dyn Disk>,
    backing: Arc<Backing>,
    halt: Halt,
}

struct Loaded {
    identity: Identity,
    replayed: Replayed,
    logs: Vec<RaftLog>,
    acceptors: Vec<Durable>,
}

impl StorageNode {
    /// Checks the folder and reads its log.
    pub async fn open(
        endpoint: Endpoint,
        disk: Arc<dyn Disk>,
        shelves: Arc<dyn Shelves>,
        tuning: Tuning,
    ) -> io::Result<Self> {
        let (loading, of) = (disk.clone(), endpoint.clone());
        let Loaded { identity, replayed, logs, acceptors } = env::blocking(move || load(&*loading, &of)).await?;
        let (halt, tuning) = (Halt::default(), tuning.shared_by(identity.partitions));
        let (listed, raised) = (disk.clone(), halt.clone());
        let open = move || {
            let (shelves, packs) = (Stock::open(shelves, raised.clone())?, Packs::open(listed, raised)?);
            Ok::<_, io::Error>(Arc::new(Backing { shelves, packs, tuning }))
        };
        let backing = env::blocking(open).await?;
        let wal = Wal::start(disk.clone(), replayed, halt.clone());
        endpoint.set_disk(identity.disk);
        endpoint.set_roster(identity.roster.clone());
        let room = Arc::new(Room::new(endpoint.name()));
        let service = Service {
            acceptors: Arc::new(Acceptors::new(acceptors, wal.clone(), disk.clone(), room.clone())),
            room,
            endpoint,
            wal,
            groups: OnceLock::new(),
            starting: "loading its data".to_owned().into(),
            offered_roster: Default::default(),
            subscribers: Arc::default(),
            metrics: Default::default(),
            watches: Arc::new(Semaphore::new(limits::WAITING_WATCHES)),
        };
        Ok(Self { service: Arc::new(service), identity, logs, disk, backing, halt })
    }

    pub(crate) fn service(&self) -> Arc<Service> {
        self.service.clone()
    }

    /// Pass it every stream that reaches the node.
    pub fn server(&self) -> Server {
        Server::new(self.service.endpoint.clone(), self.service.clone())
    }

    /// Gives the state of each Raft group, for as long as the node lives. A simulation compares
    /// replicas by it.
    pub fn inspector(&self) -> impl Fn() -> io::Result<Vec<Vec<Item>>> + Send + use<> {
        let service = Arc::downgrade(&self.service);
        move || {
            let service = service.upgrade();
            let groups = service.iter().flat_map(|service| service.groups());
            groups
                .map(|group| group.with_state(|state| packs::unpack(state.freeze(), state.packs())).collect())
                .collect()
        }
    }

    /// Serves until the node must stop, or until `shutdown` resolves and its groups have other
    /// leaders. Call it once.
    pub async fn run(&mut self, shutdown: impl Future<Output = ()>) -> io::Result<()> {
        let (service, halt) = (self.service.clone(), self.halt.clone());
        let drain = async {
            shutdown.await;
            join_all(service.groups().iter().map(|group| group.hand_over())).await;
        };
        tokio::select! {
            biased;
            error = halt.raised() => Err(error),
            failed = self.serve() => failed,
            () = drain => Ok(()),
        }
    }

    /// Boxed, so that openraft is compiled once, here, and not in every crate that awaits it.
    fn serve(&mut self) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(self.form_and_serve())
    }

    async fn form_and_serve(&mut self) -> io::Result<()> {
        let Service { endpoint, wal, starting, .. } = &*self.service;
        if self.identity.roster.cluster_id == 0 {
            let waiting = |reason: String| {
                if std::mem::replace(&mut *starting.lock(), reason.clone()) != reason {
                    tracing::info!("{} is {reason}", endpoint.name());
                }
            };
            self.identity.roster = identity::form(endpoint, self.disk.clone(), self.identity.clone(), waiting).await?;
            endpoint.set_roster(self.identity.roster.clone());
        }
        let context = Context {
            endpoint: endpoint.clone(),
            id: self.identity.disk,
            disk: self.disk.clone(),
            wal: wal.clone(),
            peers: Peers::new(endpoint.clone(), wal.clone()),
            halt: self.halt.clone(),
        };
        let logs = (0..).zip(std::mem::take(&mut self.logs));
        let groups =
            logs.map(|(number, log)| Group::start(number, context.clone(), log, LogState::new(self.backing.clone())));
        let groups = try_join_all(groups).await?;
        self.backing.packs.give_up_unclaimed();
        self.service.groups.get_or_init(|| groups.into_iter().map(Arc::new).collect());
        tracing::info!("{} is up", endpoint.name());
        let following = membership::run(&self.service, &context.peers, self.disk.clone(), self.identity.clone());
        let watching = room::watch(&self.service, &context.peers, self.disk.clone(), self.backing.tuning.compact_bytes);
        tokio::select! {
            biased;
            failed = compaction::run(&self.service, &self.backing) => failed,
            failed = following => failed,
            never = watching => never,
        }
    }
}

/// It blocks.
fn load(disk: &dyn Disk, endpoint: &Endpoint) -> io::Result<Loaded> {
    let folder = disk.path("");
    let incomplete = |lack| io::Error::new(io::ErrorKind::InvalidData, format!("{folder} is incomplete: {lack}"));
    let known = identity::read(disk)?;
    if let Some(known) = &known {
        identity::check(known, endpoint, &folder)?;
        refuse_outdated(disk, endpoint.name())?;
        if !wal::exists(disk)? {
            return Err(incomplete("its write-ahead log is missing"));
        }
    }
    let ours = |name: &&String| ["raft-", "acceptor-"].iter().any(|kind| name.starts_with(kind));
    disk.list()?
        .iter()
        .filter(ours)
        .filter(|name| name.ends_with(UNFINISHED))
        .try_for_each(|name| disk.remove(name))?;

    let partitions = 0..endpoint.cluster().partitions;
    let mut acceptors =
        partitions.clone().map(|partition| Durable::load(disk, partition)).collect::<io::Result<Vec<_>>>()?;
    let mut logs: Vec<_> = partitions.map(|_| RaftLog::default()).collect();
    let replayed = wal::replay(disk, |record, at| {
        let group = record.group as usize;
        match (record.change, acceptors.get_mut(group).zip(logs.get_mut(group))) {
            _ if known.is_none() => Err(incomplete("it has data, and its identity file is missing")),
            (Some(Change::Acceptor(change)), Some((acceptor, _))) => acceptor.replay(disk, record.group, change),
            (Some(change), Some((_, log))) => {
                log.replay(change, at);
                Ok(())
            }
            _ => Err(incomplete("its log holds a record that this release does not know")),
        }
    })?;
    let identity = match known {
        Some(identity) => identity,
        None => {
            let fresh = identity::fresh(endpoint);
            identity::write(disk, &fresh).map(|()| fresh)?
        }
    };
    Ok(Loaded { identity, replayed, logs, acceptors })
}
