//! A cluster of the real nodes on simulated machines.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cornus_client::Client;
use cornus_compute_node::ComputeNode;
use cornus_net::{Cluster, Endpoint, Peer, env};
use cornus_proto::compute_status::Role;
use cornus_proto::snapshot_item::Item;
use cornus_proto::{Body, ComputeStatus, Empty, StorageStatus, reply};
use cornus_storage_node::StorageNode;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::world::{FileShelves, Machine, Network, Process, World};

/// Storage nodes are `s0`, `s1`, …; partition 0 has `c0`, and its standby is `c0b`.
#[derive(Debug, Clone)]
pub struct Layout {
    pub replicas: usize,
    pub partitions: u32,
    pub has_compute: bool,
    pub standbys: Vec<u32>,
    /// Lines for the top of the cluster file.
    pub settings: String,
    /// The least and the most that a message takes one way.
    pub delay: (Duration, Duration),
    pub storage_tuning: cornus_storage_node::Tuning,
    /// At each start a storage node may take shelves that do not last, as on sled.
    pub switches_engines: bool,
    pub compute_tuning: cornus_compute_node::Tuning,
}

impl Layout {
    /// Default timers, disks that take no time, and the same round trip on every link.
    pub fn new(replicas: usize, partitions: u32, rtt: Duration) -> Self {
        Self {
            replicas,
            partitions,
            has_compute: true,
            standbys: Vec::new(),
            settings: String::new(),
            delay: (rtt / 2, rtt / 2),
            storage_tuning: Default::default(),
            switches_engines: false,
            compute_tuning: Default::default(),
        }
    }

    fn cluster_file(&self) -> Result<String, std::fmt::Error> {
        let mut text = format!("name = 'simulated'\npartitions = {}\n{}\n", self.partitions, self.settings);
        for replica in 0..self.replicas {
            writeln!(text, "[[storage]]\nname = 's{replica}'\naddress = 's{replica}:1'\ndata_dir = 's{replica}'")?;
        }
        let primaries = (0..self.partitions).map(|partition| (partition, ""));
        let standbys = self.standbys.iter().map(|&partition| (partition, "b"));
        for (partition, suffix) in primaries.chain(standbys).filter(|_| self.has_compute) {
            let name = format!("c{partition}{suffix}");
            writeln!(text, "[[compute]]\nname = '{name}'\naddress = '{name}:1'\npartition = {partition}")?;
        }
        Ok(text)
    }
}

#[derive(Clone)]
pub struct Testbed(Arc<Parts>);

pub struct Parts {
    pub world: World,
    pub network: Network,
    pub cluster: Arc<Cluster>,
    layout: Layout,
    nodes: BTreeMap<String, Slot>,
}

type Inspector = Box<dyn Fn() -> io::Result<Vec<Vec<Item>>> + Send>;

struct Slot {
    machine: Arc<Machine>,
    life: Mutex<Life>,
}

/// What is known of a node's latest process.
#[derive(Default)]
struct Life {
    shutdown: Arc<Notify>,
    error: Option<String>,
    inspector: Option<Inspector>,
}

impl Deref for Testbed {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}

impl Testbed {
    /// No node runs yet.
    pub fn new(world: &World, layout: Layout) -> Self {
        let text = layout.cluster_file().expect("a string takes any text");
        let cluster = Arc::new(Cluster::parse(&text, Path::new("")).expect("the layout is a valid cluster"));
        let slot = |name: &str| Slot { machine: Machine::new(world, name), life: Mutex::default() };
        let nodes = cluster.nodes().map(|node| (node.name.clone(), slot(&node.name))).collect();
        let network = Network::new(world, layout.delay.0, layout.delay.1);
        Self(Arc::new(Parts { world: world.clone(), network, cluster, layout, nodes }))
    }

    pub fn machine(&self, name: &str) -> &Arc<Machine> {
        &self.nodes[name].machine
    }

    pub fn machines(&self) -> impl Iterator<Item = &Arc<Machine>> {
        self.nodes.values().map(|slot| &slot.machine)
    }

    pub fn storage_names(&self) -> Vec<&str> {
        self.cluster.storage.iter().map(|storage| storage.node.name.as_str()).collect()
    }

    pub fn compute_names(&self) -> Vec<&str> {
        self.cluster.compute.iter().map(|compute| compute.node.name.as_str()).collect()
    }

    pub fn start(&self, name: &str) {
        let process = self.machine(name).boot();
        self.world.note(format_args!("{name} starts"));
        *self.nodes[name].life.lock() = Life::default();
        let (bed, running) = (self.clone(), process.clone());
        process.start(async move {
            let ended = bed.serve(&running).await;
            if running.is_alive() {
                bed.world.note(format_args!("{} stops: {ended:?}", running.machine.name));
                bed.nodes[&running.machine.name].life.lock().error = ended.err().map(|error| error.to_string());
                running.machine.kill();
            }
        });
    }

    async fn serve(&self, process: &Arc<Process>) -> io::Result<()> {
        let name = &process.machine.name;
        let (life, address) = (&self.nodes[name].life, format!("{name}:1"));
        let endpoint = Endpoint::new(self.cluster.clone(), name, self.network.transport(process));
        let shutdown = life.lock().shutdown.clone();
        if self.cluster.storage_node(name).is_ok() {
            let (disk, creates_lasting) = (process.mount(), !self.layout.switches_engines || self.world.one_in(2));
            let shelves = Arc::new(FileShelves { disk: disk.clone(), creates_lasting });
            let mut node = StorageNode::open(endpoint, disk, shelves, self.layout.storage_tuning).await?;
            life.lock().inspector = Some(Box::new(node.inspector()));
            let _listening = self.network.listen(process, &address, node.server());
            node.run(shutdown.notified()).await
        } else {
            let node = ComputeNode::new(endpoint, self.layout.compute_tuning)?;
            let _listening = self.network.listen(process, &address, node.server());
            node.run(shutdown.notified()).await
        }
    }

    /// Asks a node to hand its work over and stop.
    pub fn shut_down(&self, name: &str) {
        self.nodes[name].life.lock().shutdown.notify_one();
    }

    /// Why the node stopped by itself, if it has.
    pub fn error_of(&self, name: &str) -> Option<String> {
        self.nodes[name].life.lock().error.clone()
    }

    /// The state of each of a storage node's Raft groups. Empty while they have not loaded.
    pub fn replica_states(&self, name: &str) -> Vec<Vec<Item>> {
        self.nodes[name]
            .life
            .lock()
            .inspector
            .as_ref()
            .map_or_else(Vec::new, |inspect| inspect().expect("shelves in memory never fail"))
    }

    /// The place in the cluster of a program that is not one of its nodes.
    pub fn endpoint(&self, process: &Arc<Process>) -> Endpoint {
        Endpoint::new(self.cluster.clone(), "", self.network.transport(process))
    }

    /// An endpoint on a machine that no fault touches.
    pub fn observer(&self) -> Endpoint {
        self.endpoint(&Machine::new(&self.world, "observer").boot())
    }

    pub fn client(&self) -> Client {
        Client::with_endpoint(self.observer()).expect("the cluster has compute nodes")
    }

    async fn status(&self, name: &str) -> Option<Body> {
        let peer = Peer::new(&self.observer(), self.cluster.node(name)?);
        let link = peer.first_link().await.ok()?;
        link.call_within(self.cluster.timers.attempt(), Body::AskStatus(Empty {})).await.ok()
    }

    pub async fn storage_status(&self, name: &str) -> Option<StorageStatus> {
        reply!(StorageStatus, self.status(name).await?).ok()
    }

    pub async fn compute_status(&self, name: &str) -> Option<ComputeStatus> {
        reply!(ComputeStatus, self.status(name).await?).ok()
    }

    /// The status of each partition's owner, or what the nodes of one with no owner say.
    pub async fn owners(&self) -> Result<Vec<ComputeStatus>, String> {
        let mut statuses = Vec::new();
        for name in self.compute_names() {
            statuses.extend(self.compute_status(name).await);
        }
        let owner = |partition| {
            let candidates = || statuses.iter().filter(|status| status.partition == partition);
            let owner = candidates().filter(|status| status.role() == Role::Serving).max_by_key(|status| status.epoch);
            owner.cloned().ok_or_else(|| format!("partition {partition}: {:?}", candidates().collect::<Vec<_>>()))
        };
        (0..self.cluster.partitions).filter(|_| self.layout.has_compute).map(owner).collect()
    }

    /// Whether every partition has an owner, with no transaction open or in doubt.
    pub async fn is_settled(&self) -> Result<(), String> {
        let busy = self.owners().await?.into_iter().find(|owner| owner.open + owner.in_doubt > 0);
        busy.map_or(Ok(()), |owner| Err(format!("{owner:?}")))
    }

    /// Asks until `probe` gives a value.
    ///
    /// # Panics
    ///
    /// After `limit`, with what the probe last said.
    pub async fn eventually<T>(
        &self,
        limit: Duration,
        what: &str,
        mut probe: impl AsyncFnMut() -> Result<T, String>,
    ) -> T {
        let deadline = self.world.now() + limit;
        loop {
            let found = probe().await;
            assert!(self.world.now() <= deadline, "not within {limit:?}: {what}: {}", found.err().unwrap_or_default());
            match found {
                Ok(value) => return value,
                Err(_) => env::sleep(self.cluster.timers.unit()).await,
            }
        }
    }

    /// A key that lives on this partition. Every key that begins with it lives there too.
    pub fn key_on(&self, partition: u32) -> String {
        let mut tags = (0..).map(|number| format!("{{{number}}}"));
        tags.find(|tag| self.cluster.partition_of(tag.as_bytes()) == partition).expect("tags never run out")
    }
}
