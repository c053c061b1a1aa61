//! The client machines of a run, and the work that they share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use cornus_client::Client;
use cornus_log::{Keys, Logs};
use cornus_net::{Endpoint, env};
use futures::future::join_all;

use super::careless::Careless;
use super::named_keys::NamedKeys;
use super::slots::Slots;
use super::transactions::Transactions;
use crate::testbed::Testbed;
use crate::world::Machine;

const MACHINES: usize = 2;
const WORKERS_ON_EACH: usize = 3;

pub(super) struct Clients {
    bed: Testbed,
    pub(super) machines: Vec<Arc<Machine>>,
    pub(super) transactions: Arc<Transactions>,
    pub(super) slots: Vec<Slots>,
    pub(super) named_keys: NamedKeys,
    /// How many transactions in four go through a proxy that repeats them.
    careless_in_four: usize,
    longest_rest: Duration,
    stopping: AtomicBool,
}

pub(super) async fn open_logs(endpoint: &Endpoint) -> Logs {
    cornus_log::open(endpoint, Arc::new(|_, _, _| {})).await.expect("own storage opens without a call")
}

impl Clients {
    pub(super) fn new(bed: &Testbed) -> Self {
        let world = &bed.world;
        let of_partition = |partition| [false, true].map(|on_quorum_log| Slots::new(world, partition, on_quorum_log));
        Self {
            bed: bed.clone(),
            machines: (0..MACHINES).map(|number| Machine::new(world, &format!("client{number}"))).collect(),
            transactions: Arc::new(Transactions::new(bed)),
            careless_in_four: world.pick(&[0, 1, 1, 3]),
            slots: (0..bed.cluster.partitions).flat_map(of_partition).collect(),
            named_keys: NamedKeys::default(),
            longest_rest: bed.cluster.timers.unit() * world.pick(&[2, 4, 8]),
            stopping: false.into(),
        }
    }

    /// Each machine ends once its calls under way have.
    pub(super) fn stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub(super) fn start(self: &Arc<Self>, machine: &Arc<Machine>) {
        if self.stopping.load(Relaxed) {
            return;
        }
        let (clients, process) = (self.clone(), machine.boot());
        process.clone().start(async move {
            let watches = process.machine.name == clients.machines[0].name;
            clients.work(clients.bed.endpoint(&process), watches).await;
            process.machine.kill();
        });
    }

    async fn work(&self, endpoint: Endpoint, watches: bool) {
        let world = &self.bed.world;
        if let Ok(client) = Client::with_endpoint(endpoint.clone()) {
            let careless = Careless::new(&self.transactions, &endpoint);
            let do_one = || async {
                if world.below(4) < self.careless_in_four {
                    careless.do_one().await;
                } else {
                    self.transactions.do_one(&client).await;
                }
            };
            join_all((0..WORKERS_ON_EACH).map(|_| self.repeat(do_one))).await;
            return;
        }
        let (logs, keys) = (open_logs(&endpoint).await, Keys::new(&endpoint));
        let on_slots = |_| self.repeat(|| self.slots[world.below(self.slots.len())].do_one(&logs));
        let on_keys = |_| self.repeat(|| self.named_keys.do_one(world, &keys));
        let watcher = watches.then(|| self.repeat(|| self.named_keys.watch(world, &keys)));
        futures::join!(join_all((0..WORKERS_ON_EACH).map(on_slots)), join_all((0..2).map(on_keys)), join_all(watcher));
    }

    async fn repeat<F: Future<Output = ()>>(&self, call: impl Fn() -> F) {
        let world = &self.bed.world;
        while !self.stopping.load(Relaxed) {
            call().await;
            // Often the next call follows at once, and meets what the last one left behind.
            env::sleep(if world.one_in(3) { Duration::from_micros(1) } else { world.up_to(self.longest_rest) }).await;
        }
    }
}
