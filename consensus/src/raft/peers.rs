//! A storage node's links to the others, and what all its groups share on each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cornus_net::env::{self, Instant};
use cornus_net::{Endpoint, Link, Node, Peer};
use cornus_proto::{Body, Empty, Failure, Member, StorageStatus, reply};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::wal::Wal;

/// What may be on its way to one node, however many groups have something for it.
const ENTRY_BYTES_IN_FLIGHT: usize = 32 << 20;
const SNAPSHOT_BYTES_IN_FLIGHT: usize = 4 << 20;
const SNAPSHOTS_AT_ONCE: usize = 8;

/// A storage node's links to the others.
#[derive(Clone)]
pub struct Peers {
    pub(super) endpoint: Endpoint,
    wal: Wal,
    peers: Arc<Mutex<BTreeMap<String, (Node, Peer)>>>,
    shares: Arc<Mutex<BTreeMap<String, Arc<Shared>>>>,
    /// Those that ran the first release when they were last reached.
    old: Arc<Mutex<BTreeSet<String>>>,
}

/// About one other node.
pub(super) struct Shared {
    pub(super) entry_bytes: Budget,
    pub(super) snapshot_bytes: Budget,
    pub(super) snapshots: Budget,
    /// Its last answer, which is about all groups, and when that came.
    status: tokio::sync::Mutex<Option<(Instant, Option<StorageStatus>)>>,
}

pub(super) struct Budget {
    total: usize,
    left: Arc<Semaphore>,
}

impl Budget {
    fn new(total: usize) -> Self {
        Self { total, left: Arc::new(Semaphore::new(total)) }
    }

    /// Waits its turn, and holds the amount until the result is dropped. More than the total takes all of it.
    pub(super) fn take(&self, amount: usize) -> impl Future<Output = Option<OwnedSemaphorePermit>> + use<> {
        let taken = self.left.clone().acquire_many_owned(amount.min(self.total) as u32);
        async { taken.await.ok() }
    }
}

impl Peers {
    pub fn new(endpoint: Endpoint, wal: Wal) -> Self {
        Self { endpoint, wal, peers: Arc::default(), shares: Arc::default(), old: Arc::default() }
    }

    /// A link to the node with this member's disk.
    pub fn link(&self, member: &Member) -> Result<Link, Failure> {
        let link = self.link_by_name(&member.name)?;
        if link.remote().disk != member.disk {
            return Err(Failure::unavailable(format_args!("{} has another disk", member.name)));
        }
        Ok(link)
    }

    /// Dials only the storage nodes in the cluster file or the roster. A node whose disk hangs says
    /// nothing, so that its groups elect other leaders.
    pub fn link_by_name(&self, name: &str) -> Result<Link, Failure> {
        if self.wal.is_stalled(self.endpoint.cluster().timers.stalled_sync()) {
            return Err(Failure::unavailable("this node's disk has stalled"));
        }
        let mut peers = self.peers.lock();
        if let Some((_, peer)) = peers.get(name) {
            return peer.link().inspect(|link| self.note_release(name, link));
        }
        let node = self
            .endpoint
            .storage_node(name)
            .ok_or_else(|| Failure::unavailable(format_args!("{name} is not a member")))?;
        let peer = Peer::new(&self.endpoint, &node);
        peers.entry(name.to_owned()).or_insert((node, peer)).1.link()
    }

    fn note_release(&self, name: &str, link: &Link) {
        let mut old = self.old.lock();
        if link.revision() > 0 {
            old.remove(name);
        } else if !old.contains(name) {
            old.insert(name.to_owned());
        }
    }

    /// A node that would stop at a command which has been added since. A leader has reached a majority, so
    /// those that it knows nothing of are too few to matter.
    pub(super) fn of_first_release(&self) -> Option<String> {
        let old = self.old.lock().clone();
        old.into_iter().find(|name| !self.link_by_name(name).is_ok_and(|link| link.revision() > 0))
    }

    /// After a change of the roster: stops dialling nodes that have gone or moved.
    pub fn forget_absent(&self) {
        self.peers.lock().retain(|name, (node, _)| self.endpoint.storage_node(name).as_ref() == Some(node));
        self.old.lock().retain(|name| self.endpoint.storage_node(name).is_some());
        self.shares.lock().retain(|name, _| self.endpoint.storage_node(name).is_some());
    }

    pub(super) fn shared(&self, name: &str) -> Arc<Shared> {
        let new = || Shared {
            entry_bytes: Budget::new(ENTRY_BYTES_IN_FLIGHT),
            snapshot_bytes: Budget::new(SNAPSHOT_BYTES_IN_FLIGHT),
            snapshots: Budget::new(SNAPSHOTS_AT_ONCE),
            status: Default::default(),
        };
        self.shares.lock().entry(name.to_owned()).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The last entry of a group that a member had applied a moment ago.
    pub(super) async fn applied_index(&self, member: &Member, group: u32) -> Option<u64> {
        let (link, shared, timers) =
            (self.link(member).ok()?, self.shared(&member.name), self.endpoint.cluster().timers);
        let mut known = shared.status.lock().await;
        if known.as_ref().is_none_or(|(since, _)| since.elapsed() > timers.unit()) {
            let answer = link.call_within(timers.ping(), Body::AskStatus(Empty {})).await;
            *known = Some((env::now(), answer.and_then(|body| reply!(StorageStatus, body)).ok()));
        }
        let (_, status) = known.as_ref()?;
        Some(status.as_ref()?.groups.get(group as usize)?.applied_index)
    }
}
