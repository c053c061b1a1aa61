//! One node's or client's identity, and whom it agrees to talk to.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cornus_proto::{Failure, FailureKind, Hello, Roster};
use parking_lot::Mutex;

use super::congestion::{Congestion, patiently};
use super::emulated::{Emulated, Wire};
use super::trace::Tracer;
use super::{Transport, grpc, identity};
use crate::security::{self, Trust};
use crate::{Clock, Cluster, Node, env};

/// Raised only for a change that an older peer would misread.
const WIRE_VERSION: u32 = 1;

#[derive(Clone)]
pub struct Endpoint(Arc<Shared>);

/// How a client treats the clusters that it finds under its file's addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stance {
    /// It checks its file against a node's, and then keeps to that node's cluster.
    Loyal,
    /// It checks its file against every node's, and keeps to none.
    Observing,
    /// It only wants to hear the greeting.
    Trusting,
}

struct Shared {
    stance: Stance,
    cluster: Arc<Cluster>,
    name: String,
    transport: Arc<dyn Transport>,
    trust: OnceLock<Option<Arc<Trust>>>,
    disk: AtomicU64,
    roster: Mutex<Arc<Roster>>,
    links: AtomicU64,
    clock: Clock,
    congestion: Congestion,
    /// By node, where bandwidth is emulated.
    wires: Mutex<BTreeMap<String, Wire>>,
    tracer: Tracer,
}

impl Endpoint {
    /// `name` is a node of the cluster, or empty for a client.
    pub fn new(cluster: Arc<Cluster>, name: &str, transport: Arc<dyn Transport>) -> Self {
        Self::with_stance(Stance::Loyal, cluster, name, transport)
    }

    fn with_stance(stance: Stance, cluster: Arc<Cluster>, name: &str, transport: Arc<dyn Transport>) -> Self {
        let roster = Roster { cluster_id: cluster.id.unwrap_or(0), ..Roster::default() };
        Self(Arc::new(Shared {
            stance,
            clock: Clock::new(cluster.timers.ping(), cluster.timers.lease()),
            cluster,
            name: name.to_owned(),
            transport,
            trust: OnceLock::new(),
            disk: AtomicU64::new(0),
            roster: Mutex::new(Arc::new(roster)),
            links: AtomicU64::new(0),
            congestion: Congestion::default(),
            wires: Mutex::default(),
            tracer: Tracer::default(),
        }))
    }

    /// A client on the real network. If it lacks a certificate that it needs, every call says so.
    pub fn client(cluster: Arc<Cluster>) -> Self {
        let transport = grpc::Grpc::new(Trust::load(&cluster, ""));
        Self::new(cluster, "", Arc::new(transport))
    }

    /// A client that reports on nodes, so it also takes those that do not know their cluster yet.
    #[doc(hidden)]
    pub fn observer(cluster: Arc<Cluster>) -> Self {
        let transport = grpc::Grpc::new(Trust::load(&cluster, ""));
        Self::with_stance(Stance::Observing, cluster, "", Arc::new(transport))
    }

    pub(super) fn trusting(&self) -> Self {
        Self::with_stance(Stance::Trusting, self.cluster().clone(), "", self.transport())
    }

    pub(super) fn stance(&self) -> Stance {
        self.0.stance
    }

    /// A node on the real network.
    pub fn node(cluster: Arc<Cluster>, name: &str) -> std::io::Result<Self> {
        security::check_node(&cluster, name).map_err(std::io::Error::other)?;
        let trust = Trust::load(&cluster, name).map_err(std::io::Error::other)?;
        let endpoint = Self::new(cluster, name, Arc::new(grpc::Grpc::new(Ok(trust.clone()))));
        endpoint.0.trust.get_or_init(|| trust);
        Ok(endpoint)
    }

    /// A node's certificates. `None` without TLS.
    pub(crate) fn trust(&self) -> std::io::Result<Option<Arc<Trust>>> {
        if let Some(trust) = self.0.trust.get() {
            return Ok(trust.clone());
        }
        let loaded = Trust::load(self.cluster(), self.name()).map_err(std::io::Error::other)?;
        Ok(self.0.trust.get_or_init(|| loaded).clone())
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.0.cluster
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    #[doc(hidden)]
    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// Clients date their ids by the cluster's time. Nodes are told this one's own, to work that out.
    pub(super) fn time_for(&self, remote: &Hello) -> u64 {
        if remote.node.is_empty() { self.clock().now() } else { env::wall_micros() }
    }

    /// A storage node's disk identity, shown to every peer.
    pub fn set_disk(&self, disk: u64) {
        self.0.disk.store(disk, Ordering::Relaxed);
    }

    /// From now on, refuses nodes of another cluster, and strangers under a member's name.
    pub fn set_roster(&self, roster: Roster) {
        *self.0.roster.lock() = Arc::new(roster);
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.0.roster.lock().clone()
    }

    /// A storage node that the cluster file lists, or that an administrator has added since.
    pub fn storage_node(&self, name: &str) -> Option<Node> {
        let listed = self.cluster().storage_node(name).ok().map(|storage| storage.node.clone());
        listed.or_else(|| self.roster().seat(name).map(Node::of_seat))
    }

    /// Zero until it is known.
    pub fn cluster_id(&self) -> u64 {
        self.0.roster.lock().cluster_id
    }

    /// Takes this as its cluster's id, unless it has one.
    #[doc(hidden)]
    pub fn keep_to(&self, cluster_id: u64) {
        let mut roster = self.0.roster.lock();
        if roster.cluster_id == 0 {
            *roster = Arc::new(Roster { cluster_id, ..Roster::default() });
        }
    }

    pub(super) fn hello(&self) -> Hello {
        Hello {
            wire_version: WIRE_VERSION,
            cluster: self.cluster().name.clone(),
            node: self.name().to_owned(),
            cluster_id: self.cluster_id(),
            disk: self.0.disk.load(Ordering::Relaxed),
            wall_us: env::wall_micros(),
            partitions: self.cluster().partitions,
            roster_version: self.roster().version,
        }
    }

    pub(super) fn admit(&self, remote: &Hello) -> Result<(), Failure> {
        let (cluster, roster) = (self.cluster(), self.0.roster.lock());
        let [me, them] = [self.name(), &remote.node].map(|name| if name.is_empty() { "the client" } else { name });
        let differ = |what: &str, mine: &dyn std::fmt::Debug, theirs: &dyn std::fmt::Debug| {
            Err(Failure::invalid(format_args!("{me} has the {what} {mine:?}, but {them} has {theirs:?}")))
        };
        if remote.wire_version != WIRE_VERSION {
            return differ("wire version", &WIRE_VERSION, &remote.wire_version);
        }
        if remote.cluster != cluster.name {
            return differ("cluster name", &cluster.name, &remote.cluster);
        }
        if remote.partitions != cluster.partitions {
            return differ("partition count", &cluster.partitions, &remote.partitions);
        }
        for mine in [roster.cluster_id, cluster.id.unwrap_or(0)] {
            if mine != 0 && remote.cluster_id != 0 && remote.cluster_id != mine {
                let ids = format_args!("their ids are {mine:016x} and {:016x}", remote.cluster_id);
                return Err(identity::different(cluster, [me, them], ids));
            }
        }
        // On an external store a peer without an id may be of the first release, which has none. So
        // it is each node itself that stays away from the others until it has one.
        if cluster.backend.is_some() && !remote.node.is_empty() && remote.node != self.name() {
            if !self.name().is_empty() && roster.cluster_id == 0 {
                return Err(Failure::unavailable(format_args!("{me} has not reached its store yet")));
            }
            if cluster.id.is_some() && remote.cluster_id == 0 {
                return Err(Failure::unavailable(format_args!(
                    "the cluster file pins an id, and {them} shows none: it needs its store, or an upgrade"
                )));
            }
        }
        let seated = roster.seat(&remote.node).map_or(0, |seat| seat.member.disk);
        // A node with a later roster has been let in since this one last heard.
        if seated != 0 && seated != remote.disk && remote.roster_version <= roster.version {
            let message = format_args!(
                "{me} knows {them} by another disk: a node that lost its data is a new node; run `cornus member replace {them}` to let it in"
            );
            return Err(Failure::new(FailureKind::Denied, message));
        }
        Ok(())
    }

    /// Whether a link of this node, or of one that it talks to, was full and moving within this time.
    #[doc(hidden)]
    pub fn was_congested(&self, within: Duration) -> bool {
        self.0.congestion.seen.within(within)
    }

    /// A time limit that starts again while [`was_congested`](Self::was_congested) holds.
    #[doc(hidden)]
    pub async fn patiently<F: Future>(&self, limit: Duration, future: F) -> Result<F::Output, env::Elapsed> {
        patiently(limit, |within| self.was_congested(within), future).await
    }

    pub(super) fn congestion(&self) -> &Congestion {
        &self.0.congestion
    }

    /// The way to another node, as the cluster file would have it. Clients sit beside the node they call.
    pub(super) fn emulated_to(&self, node: &str) -> Option<Emulated> {
        let (cluster, me) = (self.cluster(), self.name());
        let is_between_nodes = me != node && cluster.node(me).and(cluster.node(node)).is_some();
        let quality = cluster.emulate.as_ref().filter(|_| is_between_nodes)?.quality;
        let wire = || self.0.wires.lock().entry(node.to_owned()).or_default().clone();
        Emulated::new(cluster.emulated_rtt(me, node), quality, wire)
    }

    pub(super) fn transport(&self) -> Arc<dyn Transport> {
        self.0.transport.clone()
    }

    pub(super) fn next_link_id(&self) -> u64 {
        self.0.links.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn tracer(&self) -> &Tracer {
        &self.0.tracer
    }
}
