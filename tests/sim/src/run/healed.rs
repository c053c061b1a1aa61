//! The end of every run. With no more faults, everything must settle, agree and survive a restart.

use std::time::Duration;

use cornus_client::Op;
use cornus_log::Keys;
use cornus_proto::compute_status::Role;
use futures::future::join_all;

use super::careless::Careless;
use super::clients::{Clients, open_logs};
use super::named_keys::KEYS;
use crate::testbed::Testbed;

/// For each step. It is 200 round trips of the longest kind.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn settle(bed: &Testbed, clients: &Clients) {
    let all_up = async || {
        let down = bed.machines().find(|node| node.process().is_none());
        down.map_or(Ok(()), |node| Err(format!("{} is down", node.name)))
    };
    let clients_end = async || {
        let busy = clients.machines.iter().find(|client| client.process().is_some());
        busy.map_or(Ok(()), |client| Err(format!("{} waits", client.name)))
    };
    bed.eventually(PATIENCE, "every call ends", clients_end).await;
    bed.eventually(PATIENCE, "every node runs", all_up).await;
    if bed.cluster.compute.is_empty() {
        return look_at_the_log(bed, clients).await;
    }
    let (client, transactions) = (bed.client(), &clients.transactions);
    // Asking for an outcome settles it, so first the nodes must get there unasked.
    bed.eventually(PATIENCE, "no transaction is open or in doubt", async || bed.is_settled().await).await;
    bed.eventually(PATIENCE, "everything can be read", async || transactions.read_everything(&client).await).await;
    let attempts = transactions.history.lock().attempts.len();
    for attempt in 0..attempts {
        if transactions.history.lock().attempts[attempt].outcome.is_none() {
            bed.eventually(PATIENCE, "an outcome is settled", async || transactions.ask(&client, attempt).await).await;
        }
    }
    bed.eventually(PATIENCE, "everything can be written", async || transactions.write_everything(&client).await).await;
    bed.eventually(PATIENCE, "transactions that cross do not deadlock", async || cross(bed).await).await;
}

/// Each owner at once coordinates a write on every partition, and so locks its own first. Only a time-out
/// would end a deadlock.
async fn cross(bed: &Testbed) -> Result<(), String> {
    let (client, mut owners) = (bed.client(), Vec::new());
    for name in bed.compute_names() {
        if bed.compute_status(name).await.is_some_and(|status| status.role() == Role::Serving) {
            owners.push(client.via(name).expect("it is a compute node"));
        }
    }
    let writes =
        || (0..bed.cluster.partitions).map(|partition| Op::put(format!("{}crossing", bed.key_on(partition)), ""));
    for _ in 0..2 {
        let began = bed.world.now();
        let answers = join_all(owners.iter().take(2).map(|owner| owner.run(writes()))).await;
        let took = bed.world.now() - began;
        if answers.iter().all(Result::is_err) || took >= bed.cluster.timers.txn_lifetime + bed.cluster.timers.unit() * 4
        {
            return Err(format!("after {took:?}: {answers:?}"));
        }
    }
    Ok(())
}

/// A plain gRPC client dates its ids by its own clock, so nothing of a wrong one may be left.
pub(super) async fn take_ids_of_today(bed: &Testbed, clients: &Clients) {
    if !bed.cluster.compute.is_empty() {
        let client = Careless::new(&clients.transactions, &bed.observer());
        bed.eventually(PATIENCE, "an id of today commits", async || client.write_once().await).await;
    }
}

pub(super) async fn restart_and_check(bed: &Testbed, clients: &Clients) {
    bed.compute_names().into_iter().for_each(|name| bed.machine(name).kill());
    let blackout = bed.world.one_in(3);
    for name in bed.storage_names() {
        if blackout {
            bed.machine(name).cut_power();
        }
        if bed.machine(name).process().is_none() {
            bed.start(name);
        }
    }
    bed.eventually(PATIENCE, "the replicas agree", async || replicas_agree(bed).await).await;
    if bed.cluster.compute.is_empty() {
        look_at_the_log(bed, clients).await;
        clients.slots.iter().for_each(|slots| slots.check());
        return clients.named_keys.0.check(None).unwrap_or_else(|problem| panic!("{problem}"));
    }
    bed.compute_names().into_iter().for_each(|name| bed.start(name));
    let (client, transactions) = (bed.client(), &clients.transactions);
    let read = async || transactions.read_everything(&client).await;
    let last = bed.eventually(PATIENCE, "everything can be read after a restart", read).await;
    transactions.history.lock().check(&last);
    transactions.history.lock().check_retention(&last, bed.cluster.timers.outcome_retention);
}

async fn replicas_agree(bed: &Testbed) -> Result<(), String> {
    let (names, mut led) = (bed.storage_names(), 0);
    for name in &names {
        let silent = || format!("{name} gives no status: {:?}", bed.error_of(name));
        led += bed.storage_status(name).await.ok_or_else(silent)?.groups.iter().filter(|group| group.serving).count();
    }
    if led != bed.cluster.partitions as usize {
        return Err(format!("{led} groups have a leader"));
    }
    let first = bed.replica_states(names[0]);
    let other = names[1..].iter().find(|name| bed.replica_states(name) != first);
    other.map_or(Ok(()), |other| Err(format!("{other} differs from {}", names[0])))
}

async fn look_at_the_log(bed: &Testbed, clients: &Clients) {
    let endpoint = bed.observer();
    let (logs, keys) = (open_logs(&endpoint).await, Keys::new(&endpoint));
    for slots in &clients.slots {
        bed.eventually(PATIENCE, "every slot is settled", async || slots.close_all(&logs).await).await;
    }
    for key in 0..KEYS {
        let read = async || clients.named_keys.0.get(&keys, key).await.map_err(|failure| failure.message);
        bed.eventually(PATIENCE, "a named key is read", read).await;
    }
    let watch = async || clients.named_keys.0.catch_up(&keys).await.map_err(|failure| failure.message);
    bed.eventually(PATIENCE, "a watch catches up", watch).await;
}
