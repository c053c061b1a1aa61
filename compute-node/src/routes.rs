//! Links to the other compute nodes, and what each partition's owner last said of itself.

use std::sync::Arc;

use cornus_net::{Endpoint, Link, Peer, Server};
use cornus_proto::{Body, Failure, RunAhead, Serving, TxnId, check_partition};
use parking_lot::Mutex;

pub(crate) struct Routes {
    partitions: Vec<Route>,
    /// This node's own, as last announced.
    own_floor: Mutex<TxnId>,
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
    /// How far this node trims on that floor's word: no further than its own stood when it heard.
    /// A floor that a wrong clock has raised comes down again, and must not have been believed.
    credited: TxnId,
}

impl Routes {
    /// This node reaches itself through `server`, so its own partition is no special case.
    pub(crate) fn new(
        endpoint: &Endpoint,
        server: Server,
        listener: impl Fn(u32, Body) + Clone + Send + Sync + 'static,
    ) -> Self {
        let cluster = endpoint.cluster();
        let route = |partition| {
            let listener = listener.clone();
            let listener = move |_: &Link, body| listener(partition, body);
            let dial = |node: &cornus_net::Node| match node.name == endpoint.name() {
                true => Peer::over(Arc::new(server.clone()), endpoint, node, listener.clone()),
                false => Peer::with_listener(endpoint, node, listener.clone()),
            };
            Route { candidates: cluster.candidates(partition).map(dial).collect(), known: Mutex::default() }
        };
        Self { partitions: (0..cluster.partitions).map(route).collect(), own_floor: Mutex::default() }
    }

    /// A link to the node that is thought to own the partition, or else to any that might.
    pub(crate) fn owner(&self, partition: u32) -> Result<Link, Failure> {
        // A stored record may name any partition.
        check_partition(partition, self.partitions.len() as u32)?;
        let route = &self.partitions[partition as usize];
        let (first, count) = (route.known.lock().owner, route.candidates.len());
        let mut links = (first..first + count).map(|index| route.candidates[index % count].link());
        let best = links.next().unwrap_or_else(|| Err(Failure::unavailable("it has no compute node")));
        best.or_else(|failure| links.find_map(Result::ok).ok_or(failure))
    }

    /// The epoch in which a node has said that it serves the partition, if that node can still be reached.
    pub(crate) fn serving_epoch(&self, partition: u32) -> Option<u64> {
        self.is_served_by_another(partition, "").then(|| self.partitions[partition as usize].known.lock().epoch)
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

    /// The open links to all compute nodes, this one included.
    pub(crate) fn everyone(&self) -> impl Iterator<Item = Link> {
        (0..self.partitions.len() as u32).flat_map(|partition| self.candidates(partition))
    }

    /// A compute node of the first release, if one can be reached.
    pub(crate) fn old_peer(&self) -> Option<Link> {
        self.everyone().find(|link| link.revision() == 0)
    }

    pub(crate) fn announce(&self, serving: Serving, running_ahead: Option<u64>) {
        *self.own_floor.lock() = serving.floor;
        for route in &self.partitions {
            let mut known = route.known.lock();
            known.credited = known.credited.min(serving.floor);
        }
        for link in self.everyone() {
            link.send(Body::Serving(serving));
            if let Some(wall_us) = running_ahead.filter(|_| link.revision() >= 1) {
                link.send(Body::RunAhead(RunAhead { wall_us }));
            }
        }
    }

    pub(crate) fn hear(&self, node: &str, serving: Serving) {
        let Some(route) = self.partitions.get(serving.partition as usize) else { return };
        let Some(index) = route.candidates.iter().position(|peer| peer.name() == node) else { return };
        let mut known = route.known.lock();
        if serving.epoch >= known.epoch {
            let credited = serving.floor.min(*self.own_floor.lock());
            *known = Known { owner: index, epoch: serving.epoch, floor: serving.floor, credited };
        }
    }

    /// By partition. Zero for one that has not been heard from.
    pub(crate) fn floors(&self) -> impl Iterator<Item = TxnId> {
        self.partitions.iter().map(|route| route.known.lock().floor)
    }

    /// Every transaction below it is settled in every partition.
    pub(crate) fn common_floor(&self) -> TxnId {
        self.partitions.iter().map(|route| route.known.lock().credited).min().unwrap_or_default()
    }
}
