//! Links to the storage nodes, and the pace of retries.

use std::sync::Arc;
use std::time::Duration;

use cornus_consensus::paxos::majority;
use cornus_net::env::{self, Instant};
use cornus_net::{Cluster, Endpoint, Link, Peer};
use cornus_proto::{Body, Failure, Roster};

use super::learner::Learner;
use crate::{Result, VoteListener};

pub(super) struct Replicas {
    endpoint: Endpoint,
    peers: Vec<Peer>,
}

impl Replicas {
    pub(super) fn new(endpoint: &Endpoint, votes: VoteListener) -> Self {
        let storage = &endpoint.cluster().storage;
        let learner = Arc::new(Learner::new(storage.len(), votes));
        let peers = storage.iter().enumerate().map(|(index, storage)| {
            let (learner, ours) = (learner.clone(), endpoint.clone());
            Peer::with_listener(endpoint, &storage.node, move |link, body| match body {
                Body::Forwarded(vote) if link.remote().cluster_id == ours.cluster_id() => learner.hear(index, vote),
                _ => {}
            })
        });
        Self { endpoint: endpoint.clone(), peers: peers.collect() }
    }

    pub(super) fn cluster(&self) -> &Cluster {
        self.endpoint.cluster()
    }

    pub(super) fn count(&self) -> usize {
        self.peers.len()
    }

    pub(super) fn index_of(&self, name: &str) -> Option<usize> {
        self.peers.iter().position(|peer| peer.name() == name)
    }

    /// A link to a node of this cluster. A caller with no disk cannot remember which cluster that
    /// is, so it takes the word of a majority, once.
    pub(super) fn link(&self, index: usize) -> Result<Link> {
        let link = self.peers[index].link().map_err(Failure::unavailable)?;
        let theirs = link.remote().cluster_id;
        if self.endpoint.cluster_id() == 0 {
            let links: Vec<_> = self.peers.iter().map(Peer::link).collect();
            if links.iter().flatten().filter(|link| link.remote().cluster_id == theirs).count() < majority(self.count())
            {
                let cause =
                    links.into_iter().find_map(Result::err).map_or(String::new(), |failure| format!(": {failure}"));
                return Err(Failure::unavailable(format_args!("no majority of the storage nodes answers{cause}")));
            }
            self.endpoint.set_roster(Roster { cluster_id: theirs, members: Vec::new() });
        }
        if theirs != self.endpoint.cluster_id() {
            return Err(Failure::unavailable(format_args!("{} belongs to another cluster", link.remote().node)));
        }
        Ok(link)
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
            return Err(Failure::unavailable(format_args!("storage is unavailable: {failure}")));
        }
        env::sleep(env::jitter(self.pause)).await;
        self.pause = (self.pause * 2).min(self.longest);
        Ok(())
    }

    /// After a rival's ballot: long enough for the rival to finish, whose last phase took `took`.
    pub(super) fn yield_to_rival(&mut self, took: Duration) {
        self.pause = self.pause.max(took * 2);
    }
}
