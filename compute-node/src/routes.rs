//! Links to the other compute nodes, and what each partition's owner last said of itself.

use std::sync::Arc;

use cornus_net::{Endpoint, Link, Peer, Server};
use cornus_proto::{Body, Failure, Serving, TxnId};
use parking_lot::Mutex;

pub(crate) struct Routes {
    partitions: Vec<Route>,
}

struct Route {
    candidates: Vec<Peer>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    owner: usize,
    epoch: u64,
    floor: TxnId,
}

impl Routes {
    /// This node reaches itself through `server`, so its own partition is no special case.
    pub(crate) fn new(
        endpoint: &Endpoint,
        server: Server,
        listener: impl Fn(&Link, Body) + Clone + Send + Sync + 'static,
    ) -> Self {
        let cluster = endpoint.cluster();
        let route = |partition| {
            let dial = |node: &cornus_net::Node| match node.name == endpoint.name() {
                true => Peer::over(Arc::new(server.clone()), endpoint, node, listener.clone()),
                false => Peer::with_listener(endpoint, node, listener.clone()),
            };
            Route { candidates: cluster.candidates(partition).map(dial).collect(), known: Mutex::default() }
        };
        Self { partitions: (0..cluster.partitions).map(route).collect() }
    }

    /// A link to the node that is thought to own the partition, or else to any that might.
    pub(crate) fn owner(&self, partition: u32) -> Result<Link, Failure> {
        let route = &self.partitions[partition as usize];
        let (first, count) = (route.known.lock().owner, route.candidates.len());
        let mut links = (first..first + count).map(|index| route.candidates[index % count].link());
        let best = links.next().unwrap_or_else(|| Err(Failure::unavailable("it has no compute node")));
        best.or_else(|failure| links.find_map(Result::ok).ok_or(failure))
    }

    /// Whether another node has said that it owns the partition, and can still be reached.
    pub(crate) fn is_served_by_another(&self, partition: u32, me: &str) -> bool {
        let route = &self.partitions[partition as usize];
        let known = route.known.lock();
        known.epoch > 0
            && route.candidates.get(known.owner).is_some_and(|peer| peer.name() != me && peer.link().is_ok())
    }

    /// After this node said that it does not own the partition.
    pub(crate) fn pass_over(&self, partition: u32, node: &str) {
        let route = &self.partitions[partition as usize];
        if let Some(index) = route.candidates.iter().position(|peer| peer.name() == node) {
            route.known.lock().owner = (index + 1) % route.candidates.len();
        }
    }

    /// The open links to every node that might own the partition.
    pub(crate) fn candidates(&self, partition: u32) -> impl Iterator<Item = Link> {
        self.partitions
            .get(partition as usize)
            .into_iter()
            .flat_map(|route| &route.candidates)
            .filter_map(|peer| peer.link().ok())
    }

    pub(crate) fn announce(&self, serving: Serving) {
        (0..self.partitions.len() as u32)
            .flat_map(|partition| self.candidates(partition))
            .for_each(|link| link.send(Body::Serving(serving)));
    }

    pub(crate) fn hear(&self, node: &str, serving: Serving) {
        let Some(route) = self.partitions.get(serving.partition as usize) else { return };
        let Some(index) = route.candidates.iter().position(|peer| peer.name() == node) else { return };
        let mut known = route.known.lock();
        // A floor is in a checkpoint before it is announced, so even a former owner's holds.
        known.floor = known.floor.max(serving.floor);
        if serving.epoch >= known.epoch {
            (known.owner, known.epoch) = (index, serving.epoch);
        }
    }

    /// By partition. Zero for one that has not been heard from.
    pub(crate) fn floors(&self) -> impl Iterator<Item = TxnId> {
        self.partitions.iter().map(|route| route.known.lock().floor)
    }
}
