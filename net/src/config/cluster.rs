//! A cluster, as its file describes it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use cornus_commit::{LogKind, Protocol, Shape};
use cornus_proto::TxnRequest;
use cornus_proto::op::Action;
use cornus_proto::txn_request::Then;

use super::{ConfigError, LinkQuality, Timers, Tls, Topology, redact_url};

/// Get one from [`Cluster::load`] or [`Cluster::parse`], which check it.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct Cluster {
    pub name: String,
    /// The identity that every node must show, if the file pins one.
    pub id: Option<u64>,
    /// The default for transactions.
    pub protocol: Protocol,
    /// An external store's URL, in place of storage nodes. It may hold a password.
    pub backend: Option<String>,
    pub storage: Vec<StorageNode>,
    pub compute: Vec<ComputeNode>,
    /// How many partitions, and so Raft groups, there are.
    pub partitions: u32,
    /// How many storage nodes hold each partition, if the file says. Otherwise all do.
    pub replicas: Option<usize>,
    pub timers: Timers,
    pub emulate: Option<Emulation>,
    pub tls: Option<Tls>,
    /// Nodes may listen beyond loopback without TLS.
    pub insecure: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    pub name: String,
    /// Where others reach it.
    pub address: String,
    /// Where it binds.
    pub listen: String,
    pub region: Option<String>,
    /// Where it also serves metrics and health checks, without TLS.
    pub metrics: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StorageNode {
    pub node: Node,
    pub data_dir: PathBuf,
    pub engine: Engine,
}

/// What keeps a storage node's named keys once they leave memory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    #[default]
    Fjall,
    /// It is rebuilt at every start.
    Sled,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ComputeNode {
    pub node: Node,
    pub partition: u32,
}

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Emulation {
    pub topology: Topology,
    /// The round trip between a compute node and the store, where it differs from the others.
    pub store_rtt: Option<Duration>,
    /// Of every link between two nodes.
    pub quality: LinkQuality,
}

impl Cluster {
    /// Chooses the certificate that clients of this cluster show, in place of `$CORNUS_CERT`. Its
    /// key is beside it, with the extension `key`.
    pub fn with_certificate(mut self, certificate: impl Into<PathBuf>) -> Result<Self, ConfigError> {
        let no_tls = || ConfigError::new("a certificate was given, but the cluster file has no [tls] table");
        self.tls.as_mut().ok_or_else(no_tls)?.certificate = Some(certificate.into());
        Ok(self)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.storage.iter().map(|storage| &storage.node).chain(self.compute.iter().map(|compute| &compute.node))
    }

    pub fn node(&self, name: &str) -> Option<&Node> {
        self.nodes().find(|node| node.name == name)
    }

    pub fn storage_node(&self, name: &str) -> Result<&StorageNode, ConfigError> {
        let names = self.storage.iter().map(|storage| &storage.node);
        self.storage.iter().find(|storage| storage.node.name == name).ok_or_else(|| no_such("storage", name, names))
    }

    pub fn compute_node(&self, name: &str) -> Result<&ComputeNode, ConfigError> {
        let names = self.compute.iter().map(|compute| &compute.node);
        self.compute.iter().find(|compute| compute.node.name == name).ok_or_else(|| no_such("compute", name, names))
    }

    /// The nodes that may own a partition: its primary, then its standbys.
    pub fn candidates(&self, partition: u32) -> impl Iterator<Item = &Node> {
        self.compute.iter().filter(move |compute| compute.partition == partition).map(|compute| &compute.node)
    }

    pub fn partition_of(&self, key: &[u8]) -> u32 {
        cornus_proto::partition_of(key, self.partitions)
    }

    /// The protocols that this cluster's store can serve, and its file allows.
    pub fn protocols(&self) -> Vec<Protocol> {
        let allowed = |protocol| self.restricting(protocol).is_none_or(|tls| tls.allows(protocol));
        Protocol::ALL.iter().copied().filter(|&protocol| self.serves(protocol) && allowed(protocol)).collect()
    }

    /// Refuses a protocol that the store cannot serve, listing those it can, or that `[tls]` does not allow.
    pub fn check_protocol(&self, protocol: Protocol) -> Result<(), ConfigError> {
        if self.serves(protocol) {
            return self.restricting(protocol).map_or(Ok(()), |tls| tls.check(protocol));
        }
        let served: Vec<_> = self.protocols().iter().map(|protocol| protocol.name()).collect();
        Err(ConfigError::new(format_args!(
            "{protocol} needs Cornus's own storage nodes; this back end serves {}",
            served.join(", ")
        )))
    }

    /// The protocol that runs a transaction which asks for this one in its `first` request. With
    /// `has_options`, that comes with separate execution or no-wait.
    #[doc(hidden)]
    pub fn protocol_for(&self, asked: Protocol, first: &TxnRequest, has_options: bool) -> Protocol {
        if asked.carries_everything() || self.check_protocol(asked).is_err() {
            return asked;
        }
        let has = |is_wanted: fn(&Action) -> bool| first.ops.iter().filter_map(|op| op.action.as_ref()).any(is_wanted);
        let shape = Shape {
            is_one_plain_request: first.then() == Then::Commit && !first.early_release && !has_options,
            ops: first.ops.len(),
            bytes: first.ops.iter().map(|op| op.validate().unwrap_or(0)).sum(),
            expects: has(|action| matches!(action, Action::Expect(_))),
            scans: has(|action| matches!(action, Action::Scan(_))),
        };
        if asked.carries(shape) && shape.ops > 0 { asked } else { self.stand_in() }
    }

    /// What runs the transactions that a protocol cannot carry.
    #[doc(hidden)]
    pub fn stand_in(&self) -> Protocol {
        let [best, plain] = Protocol::STAND_INS;
        if self.check_protocol(best).is_ok() { best } else { plain }
    }

    /// An external store has no acceptors to have rights at.
    fn restricting(&self, protocol: Protocol) -> Option<&Tls> {
        self.tls.as_ref().filter(|_| self.backend.is_none() || protocol.log() == LogKind::Shared)
    }

    fn serves(&self, protocol: Protocol) -> bool {
        self.backend.is_none() || protocol.runs_on_any_store()
    }

    /// The emulated round trip from one node to another. Clients sit beside the node they call.
    pub fn emulated_rtt(&self, from: &str, to: &str) -> Duration {
        let (Some(emulate), Some(a), Some(b)) = (&self.emulate, self.node(from), self.node(to)) else {
            return Duration::ZERO;
        };
        let is_storage = |name| self.storage.iter().any(|storage| storage.node.name == name);
        match emulate.store_rtt {
            _ if from == to => Duration::ZERO,
            Some(rtt) if is_storage(from) != is_storage(to) => rtt,
            _ => emulate.topology.rtt(a.region.as_deref(), b.region.as_deref()),
        }
    }

    /// The emulated round trip from a compute node to an external store, which sits in the
    /// topology's first region.
    pub fn emulated_store_rtt(&self, from: &str) -> Duration {
        let (Some(emulate), Some(node)) = (&self.emulate, self.node(from)) else {
            return Duration::ZERO;
        };
        let store_region = emulate.topology.regions().first().map(String::as_str);
        emulate.store_rtt.unwrap_or_else(|| emulate.topology.rtt(node.region.as_deref(), store_region))
    }

    /// The storage nodes, those best placed to lead a partition's group first: nearest to its
    /// primary compute node. Equals take turns by partition, which spreads the leaders.
    pub fn leader_preference(&self, partition: u32) -> Vec<&Node> {
        let mut nodes: Vec<_> = self.storage.iter().map(|storage| &storage.node).collect();
        if let Some(turn) = (partition as usize).checked_rem(nodes.len()) {
            nodes.rotate_left(turn);
        }
        let Some(home) = self.candidates(partition).next() else { return nodes };
        let published = Topology::global();
        nodes.sort_by_key(|node| match (&self.emulate, home.region.as_deref(), node.region.as_deref()) {
            (Some(_), ..) => self.emulated_rtt(&home.name, &node.name),
            (None, a, b) if a == b => Duration::ZERO,
            (None, Some(a), Some(b)) if published.has_region(a) && published.has_region(b) => {
                published.rtt(Some(a), Some(b))
            }
            _ => Duration::MAX,
        });
        nodes
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("name", &self.name)
            .field("id", &self.id)
            .field("protocol", &self.protocol)
            .field("backend", &self.backend.as_deref().map(redact_url))
            .field("storage", &self.storage)
            .field("compute", &self.compute)
            .field("partitions", &self.partitions)
            .field("timers", &self.timers)
            .field("emulate", &self.emulate)
            .field("tls", &self.tls)
            .finish_non_exhaustive()
    }
}

fn no_such<'a>(kind: &str, name: &str, nodes: impl Iterator<Item = &'a Node>) -> ConfigError {
    let names: Vec<_> = nodes.map(|node| node.name.as_str()).collect();
    let known = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
    ConfigError::new(format_args!("the cluster file has no {kind} node named {name:?}; it has {known}"))
}
