//! Follows a commit's messages over the links. Only this file knows the formulas.

use std::time::Duration;

use cornus_commit::{Forwarding, LogKind, Plan, Protocol, Voting};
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
        let plan = Plan { protocol, coordinator: 0, participants: (0..self.participants as u32).collect() };
        let voters = || 0..self.participants;
        let votes = voters().map(|voter| self.vote(&plan, voter)).max().unwrap_or_default();
        let decision = if plan.logs_decision() { self.write(protocol, 0, 0, 0) } else { Duration::ZERO };
        let logs_votes = voters().any(|voter| !plan.votes_with_decision(voter as u32));
        Cost { network: votes + decision, syncs: u32::from(logs_votes) + u32::from(plan.logs_decision()) }
    }

    /// The cost in round trips of the [`link`](Self::link).
    pub fn round_trips(&self, protocol: Protocol) -> f64 {
        self.cost(protocol).network.div_duration_f64(self.link().1)
    }

    /// When the coordinator knows of this participant's yes.
    fn vote(&self, plan: &Plan, voter: usize) -> Duration {
        let protocol = plan.protocol;
        if protocol.voting() == Voting::Direct {
            return self.write(protocol, voter, 0, 0);
        }
        if plan.votes_with_decision(voter as u32) {
            return self.round_trip(0, voter);
        }
        let through_voter = self.write(protocol, voter, voter, voter) + self.delay(voter, 0);
        let heard = match protocol.forwarding() {
            Forwarding::None => through_voter,
            _ => through_voter.min(self.write(protocol, voter, voter, 0)),
        };
        self.delay(0, voter) + heard
    }

    /// From `writer` sending a write for a participant's slot until `listener` knows that it is durable.
    fn write(&self, protocol: Protocol, slot: usize, writer: usize, listener: usize) -> Duration {
        match &self.store {
            Store::External { rtt } => rtt[writer],
            Store::Replicas { .. } if protocol.log() == LogKind::Quorum => self.majority(slot, writer, listener),
            Store::Replicas { leaders, .. } => {
                let leader = self.participants + leaders[slot];
                self.delay(writer, leader) + self.majority(slot, leader, leader) + self.delay(leader, listener)
            }
        }
    }

    /// From `sender` writing to every replica until `listener` has heard from a majority.
    fn majority(&self, slot: usize, sender: usize, listener: usize) -> Duration {
        let holders = self.holders.get(slot).filter(|holders| !holders.is_empty());
        let holds = |replica: &usize| holders.is_none_or(|holders| holders.contains(&(replica - self.participants)));
        let replicas = (self.participants..self.rtt.len()).filter(holds);
        let mut paths: Vec<_> =
            replicas.map(|replica| self.delay(sender, replica) + self.delay(replica, listener)).collect();
        paths.sort();
        paths[paths.len() / 2]
    }

    fn round_trip(&self, a: usize, b: usize) -> Duration {
        self.delay(a, b) + self.delay(b, a)
    }

    fn delay(&self, from: usize, to: usize) -> Duration {
        self.rtt[from][to] / 2
    }
}
