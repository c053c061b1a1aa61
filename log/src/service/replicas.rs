//! Links to the storage nodes, and the pace of retries.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cornus_consensus::paxos::majority;
use cornus_net::env::{self, Instant, Task};
use cornus_net::{Cluster, Endpoint, Link, Node, Peer};
use cornus_proto::{Body, Empty, Failure, Member, Roster};
use parking_lot::RwLock;

use super::learner::Learner;
use crate::{Result, VoteListener};

pub(super) struct Replicas {
    shared: Arc<Shared>,
    _following: Task,
}

struct Shared {
    endpoint: Endpoint,
    learner: Arc<Learner>,
    /// At first the cluster file's storage nodes, and then the roster's.
    peers: RwLock<BTreeMap<Arc<str>, (Node, Peer)>>,
}

impl Replicas {
    pub(super) fn new(endpoint: &Endpoint, votes: VoteListener) -> Self {
        let shared = Arc::new(Shared {
            endpoint: endpoint.clone(),
            learner: Arc::new(Learner::new(votes)),
            peers: RwLock::default(),
        });
        shared.dial(endpoint.cluster().storage.iter().map(|storage| storage.node.clone()).collect());
        Self { _following: Task::spawn(shared.clone().follow_roster()), shared }
    }

    pub(super) fn cluster(&self) -> &Cluster {
        self.shared.endpoint.cluster()
    }

    pub(super) fn endpoint(&self) -> &Endpoint {
        &self.shared.endpoint
    }

    pub(super) fn learner(&self) -> &Learner {
        &self.shared.learner
    }

    /// The node after this one, round and round.
    pub(super) fn after(&self, name: &str) -> Arc<str> {
        self.shared.after(name)
    }

    pub(super) fn link(&self, name: &str) -> Result<Link> {
        self.shared.link(name)
    }

    /// A link to the node with this member's disk.
    pub(super) fn link_to(&self, member: &Member) -> Result<Link> {
        let link = self.link(&member.name)?;
        if link.remote().disk != member.disk {
            return Err(Failure::unavailable(format_args!("{} has been replaced", member.name)));
        }
        Ok(link)
    }

    /// For an operator who grows a cluster, and whose file may list more newcomers than members. If the
    /// file's nodes give no majority in time, a majority of those that the cluster itself names will do.
    pub(super) async fn trust_members(&self) {
        let (endpoint, timers) = (&self.shared.endpoint, self.cluster().timers);
        let deadline = env::now() + timers.attempt();
        let has_majority = || self.shared.open_links().iter().any(|link| self.link(&link.remote().node).is_ok());
        while endpoint.cluster_id() == 0 && !has_majority() {
            if env::now() >= deadline {
                return self.shared.trust_roster(1).await;
            }
            env::sleep(timers.unit() / 30).await;
        }
    }

    pub(super) fn retries(&self) -> Retries {
        let timers = self.cluster().timers;
        Retries {
            deadline: None,
            budget: timers.storage_call(),
            pause: Duration::from_millis(2),
            longest: timers.unit() / 4,
        }
    }
}

impl Shared {
    /// Makes these the nodes that are dialled.
    fn dial(&self, nodes: Vec<Node>) {
        let mut peers = self.peers.write();
        peers.retain(|_, (node, _)| nodes.contains(node));
        for node in nodes {
            let (learner, ours) = (self.learner.clone(), self.endpoint.clone());
            let listener = move |link: &Link, body| match body {
                _ if link.remote().cluster_id != ours.cluster_id() => {}
                Body::Forwarded(vote) => learner.hear(link.remote().disk, vote),
                Body::Proposed(vote) => learner.hear_proposal(link.remote().disk, vote),
                _ => {}
            };
            peers
                .entry(node.name.as_str().into())
                .or_insert_with(|| (node.clone(), Peer::with_listener(&self.endpoint, &node, listener)));
        }
    }

    fn after(&self, name: &str) -> Arc<str> {
        let peers = self.peers.read();
        peers.keys().find(|other| ***other > *name).or(peers.keys().next()).cloned().unwrap_or_default()
    }

    /// A link to a node of this cluster. A caller with no disk cannot remember which cluster that
    /// is, so it takes the word of a majority, once.
    fn link(&self, name: &str) -> Result<Link> {
        let peers = self.peers.read();
        let (_, peer) =
            peers.get(name).ok_or_else(|| Failure::unavailable(format_args!("{name} is not known to be a member")))?;
        let link = peer.link().map_err(Failure::unavailable)?;
        let theirs = link.remote().cluster_id;
        if self.endpoint.cluster_id() == 0 {
            let links: Vec<_> = peers.values().map(|(_, peer)| peer.link()).collect();
            let agreeing = links.iter().flatten().filter(|link| link.remote().cluster_id == theirs).count();
            if agreeing < majority(links.len()) {
                let cause =
                    links.into_iter().find_map(Result::err).map_or(String::new(), |failure| format!(": {failure}"));
                return Err(Failure::unavailable(format_args!("no majority of the storage nodes answers{cause}")));
            }
            self.endpoint.set_roster(Roster { cluster_id: theirs, ..Roster::default() });
        }
        // A storage node may have reached a newcomer before that knew its cluster.
        if theirs != self.endpoint.cluster_id() && !self.endpoint.roster().has_disk(link.remote().disk) {
            return Err(Failure::unavailable(format_args!("{name} belongs to another cluster")));
        }
        Ok(link)
    }

    fn open_links(&self) -> Vec<Link> {
        self.peers.read().values().filter_map(|(_, peer)| peer.link().ok()).collect()
    }

    /// Takes the word of the nodes that answer, if there are at least this many, they all agree, and they
    /// are a majority of their own roster.
    async fn trust_roster(&self, least: usize) {
        let links = self.open_links();
        let Some(first) = links.first().filter(|_| links.len() >= least) else { return };
        let answer = first.call_within(self.endpoint.cluster().timers.attempt(), Body::AskRoster(Empty {})).await;
        let Ok(Body::Roster(roster)) = answer else { return };
        let all_agree = links.iter().all(|link| link.remote().cluster_id == roster.cluster_id);
        let answering = links.iter().filter(|link| roster.has_disk(link.remote().disk)).count();
        let members = roster.seats.iter().filter(|seat| seat.member.disk != 0).count();
        if all_agree && answering >= majority(members) && self.endpoint.cluster_id() == 0 {
            self.endpoint.set_roster(Roster { cluster_id: roster.cluster_id, ..Roster::default() });
        }
    }

    /// Asks the nodes in turn who the members are, so that a running node needs no new file.
    async fn follow_roster(self: Arc<Self>) {
        let timers = self.endpoint.cluster().timers;
        let (mut asked, mut version, mut waiting_since) = (Arc::<str>::default(), None, env::now());
        loop {
            env::sleep(timers.unit() / 10).await;
            // The file may still list a node that has been removed. Half of it is more than a stray node.
            if self.endpoint.cluster_id() == 0 && waiting_since.elapsed() > timers.attempt() {
                self.trust_roster(self.endpoint.cluster().storage.len().div_ceil(2)).await;
                waiting_since = env::now();
            }
            asked = self.after(&asked);
            let Ok(link) = self.link(&asked) else { continue };
            if let Ok(Body::Roster(roster)) = link.call_within(timers.ping(), Body::AskRoster(Empty {})).await
                && Some(roster.version) > version
            {
                version = Some(roster.version);
                let listed = |seat: &cornus_proto::Seat| self.endpoint.cluster().node(&seat.member.name).cloned();
                self.dial(
                    roster.seats.iter().map(|seat| listed(seat).unwrap_or_else(|| Node::of_seat(seat))).collect(),
                );
            }
            env::sleep(timers.ping()).await;
        }
    }
}

pub(super) struct Retries {
    /// Set at the first failure, so that a call that succeeds never reads the clock.
    deadline: Option<Instant>,
    budget: Duration,
    pause: Duration,
    longest: Duration,
}

impl Retries {
    /// Pauses before the next attempt, or gives the failure back if there is to be none.
    pub(super) async fn after(&mut self, failure: Failure) -> Result<()> {
        if !failure.is_transient() {
            return Err(failure);
        }
        if env::now() >= *self.deadline.get_or_insert_with(|| env::now() + self.budget) {
            return Err(Failure::unavailable(format_args!(
                "no majority of the storage nodes served the call: {failure}"
            )));
        }
        env::sleep(env::jitter(self.pause)).await;
        self.pause = (self.pause * 2).min(self.longest);
        Ok(())
    }

    /// After a rival's ballot: long enough for the rival to finish, whose last phase took `took`.
    pub(super) fn yield_to_rival(&mut self, took: Duration) {
        // If this process was paused meanwhile, `took` says nothing of the network.
        self.pause = self.pause.max((took * 2).min(self.budget / 5));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_of_the_process_does_not_become_the_back_off() {
        let budget = Duration::from_secs(5);
        let mut retries = Retries { deadline: None, budget, pause: Duration::ZERO, longest: Duration::ZERO };
        retries.yield_to_rival(Duration::from_secs(3600));
        assert_eq!(retries.pause, Duration::from_secs(1));
    }
}
