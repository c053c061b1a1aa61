//! Runs a commit over the links. It knows how long storage takes over a write, and nothing of any protocol.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use cornus_commit::{LogKind, Partition, Plan, Protocol};
use cornus_core::rehearsal::{Links, Predictor};
use cornus_net::Cluster;

/// One writing transaction: a compute node for each participant, the first of which also
/// coordinates, and their store.
#[derive(Debug, Clone)]
pub struct Model {
    participants: usize,
    /// Between places: the participants, then the replicas. A message takes half its row's figure.
    rtt: Vec<Vec<Duration>>,
    store: Store,
    /// By participant, the numbers of the replicas that hold its partition. Empty if all do.
    holders: Vec<Vec<usize>>,
}

#[derive(Debug, Clone)]
pub enum Store {
    /// Our own, with the number of the replica that leads each participant's group.
    Replicas { count: usize, leaders: Vec<usize> },
    /// With each participant's time on the link to it, for one write.
    External { rtt: Vec<Duration> },
}

/// What a request asks of the coordinator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Work {
    /// The commit of a transaction that holds its locks. Under a protocol that takes only whole ones, a whole one.
    Commit,
    /// A whole transaction that writes.
    Write,
    Read,
}

/// From the commit request at the coordinator to its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// Time on the links.
    pub network: Duration,
    /// Syncs that follow one another.
    pub syncs: u32,
}

impl Model {
    /// `rtt` is asked about pairs of places: the participants from 0, then the replicas.
    pub fn new(participants: usize, store: Store, rtt: impl Fn(usize, usize) -> Duration) -> Self {
        let places = participants + if let Store::Replicas { count, .. } = store { count } else { 0 };
        let row = |from| (0..places).map(|to| if from == to { Duration::ZERO } else { rtt(from, to) }).collect();
        Self { participants, rtt: (0..places).map(row).collect(), store, holders: Vec::new() }
    }

    /// `nodes` names each participant's compute node, and on our own store its group's leader.
    pub fn of_cluster(
        cluster: &Cluster,
        nodes: &[(&str, Option<&str>)],
        rtt: impl Fn(&str, &str) -> Duration,
        store_rtt: impl Fn(&str) -> Duration,
    ) -> Self {
        let replicas: Vec<_> = cluster.storage.iter().map(|storage| storage.node.name.as_str()).collect();
        let number = |leader| replicas.iter().position(|&replica| Some(replica) == leader).unwrap_or(0);
        let requests = cluster.backend.as_deref().map_or(1, cornus_log::external::requests_per_write);
        let store = match replicas.len() {
            0 => Store::External { rtt: nodes.iter().map(|(node, _)| store_rtt(node) * requests).collect() },
            count => Store::Replicas { count, leaders: nodes.iter().map(|&(_, leader)| number(leader)).collect() },
        };
        let places: Vec<_> = nodes.iter().map(|&(node, _)| node).chain(replicas).collect();
        Self::new(nodes.len(), store, |from, to| rtt(places[from], places[to]))
    }

    /// For a cluster with more storage nodes than replicas: the nodes that hold each participant's
    /// partition.
    pub fn held_by(self, cluster: &Cluster, voters: &[&[String]]) -> Self {
        let number = |name: &String| cluster.storage.iter().position(|storage| storage.node.name == *name);
        Self { holders: voters.iter().map(|voters| voters.iter().filter_map(number).collect()).collect(), ..self }
    }

    /// The participant farthest from the coordinator, and the round trip to it. Counts of round trips
    /// are in this unit.
    pub fn link(&self) -> (usize, Duration) {
        (0..self.participants).map(|far| (far, self.round_trip(0, far))).max_by_key(|&(_, rtt)| rtt).unwrap_or_default()
    }

    pub fn cost(&self, protocol: Protocol) -> Cost {
        self.cost_of(protocol, Work::Commit)
    }

    pub(crate) fn cost_of(&self, protocol: Protocol, work: Work) -> Cost {
        thread_local! {
            static PREDICTORS: RefCell<BTreeMap<(Protocol, Work, usize), Predictor>> = RefCell::default();
        }
        if self.participants == 0 {
            return Cost { network: Duration::ZERO, syncs: 0 };
        }
        let work = if work == Work::Commit && !protocol.carries_everything() { Work::Write } else { work };
        let predictor = || {
            let plan = Plan { protocol, coordinator: 0, participants: (0..self.participants as u32).collect() };
            if work == Work::Commit { Predictor::new(plan) } else { Predictor::whole(plan, work == Work::Write) }
        };
        let cost = PREDICTORS.with_borrow_mut(|known| {
            known.entry((protocol, work, self.participants)).or_insert_with(predictor).cost(&Timed(self))
        });
        Cost { network: cost.network, syncs: cost.syncs }
    }

    /// The cost in round trips of the [`link`](Self::link).
    pub fn round_trips(&self, protocol: Protocol) -> f64 {
        self.round_trips_of(protocol, Work::Commit)
    }

    pub(crate) fn round_trips_of(&self, protocol: Protocol, work: Work) -> f64 {
        self.cost_of(protocol, work).network.div_duration_f64(self.link().1)
    }

    /// From `sender` writing to every replica until `listener` has heard from a majority.
    fn majority(&self, slot: usize, sender: usize, listener: usize) -> Duration {
        let paths = self.paths(slot, sender, listener);
        paths[paths.len() / 2]
    }

    /// By way of each replica, the shortest first.
    fn paths(&self, slot: usize, sender: usize, listener: usize) -> Vec<Duration> {
        let holders = self.holders.get(slot).filter(|holders| !holders.is_empty());
        let holds = |replica: &usize| holders.is_none_or(|holders| holders.contains(&(replica - self.participants)));
        let replicas = (self.participants..self.rtt.len()).filter(holds);
        let mut paths: Vec<_> =
            replicas.map(|replica| self.delay(sender, replica) + self.delay(replica, listener)).collect();
        paths.sort();
        paths
    }

    fn round_trip(&self, a: usize, b: usize) -> Duration {
        self.delay(a, b) + self.delay(b, a)
    }

    fn delay(&self, from: usize, to: usize) -> Duration {
        self.rtt[from][to] / 2
    }
}

struct Timed<'a>(&'a Model);

impl Links for Timed<'_> {
    fn delay(&self, from: Partition, to: Partition) -> Duration {
        self.0.delay(from as usize, to as usize)
    }

    fn write(&self, log: LogKind, slot: Partition, writer: Partition, listener: Partition) -> Duration {
        let (model, [slot, writer, listener]) = (self.0, [slot, writer, listener].map(|partition| partition as usize));
        match &model.store {
            // It tells only the writer, and the others hear from that.
            Store::External { rtt } => rtt[writer] + model.delay(writer, listener),
            Store::Replicas { .. } if log == LogKind::Quorum => model.majority(slot, writer, listener),
            Store::Replicas { leaders, .. } => {
                let leader = model.participants + leaders[slot];
                model.delay(writer, leader) + model.majority(slot, leader, leader) + model.delay(leader, listener)
            }
        }
    }

    fn witness(&self, slot: Partition, writer: Partition) -> Duration {
        // An external store has no acceptors, and never answers.
        self.0.paths(slot as usize, writer as usize, writer as usize).pop().unwrap_or(Duration::MAX / 2)
    }
}
