//! What the scenarios share.

use std::cell::Cell;
use std::time::Duration;

use cornus_client::{Client, Committed, Error, Op, Protocol, TxnId};
use cornus_net::{Peer, env};
use cornus_proto::txn_reply::Outcome;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, TxnRequest};
use cornus_sim::world::{Message, World};
use cornus_sim::{Layout, Testbed};
use futures::future::join_all;
use tokio::sync::oneshot;

/// Longer than anything takes at the default timers.
pub const AMPLE: Duration = Duration::from_secs(30);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Runs a scenario on a cluster that serves, with every leader in its place.
pub fn on(layout: Layout, scenario: impl AsyncFnOnce(&Testbed)) {
    let world = World::new(1, None);
    world.run(async {
        let bed = Testbed::new(&world, layout);
        bed.machines().for_each(|machine| bed.start(&machine.name));
        bed.eventually(AMPLE, "the leaders are in place", async || leaders_in_place(&bed).await).await;
        settles(&bed).await;
        // Links that were refused while the cluster formed are dialled again within this time.
        env::sleep(bed.cluster.timers.unit() * 4).await;
        scenario(&bed).await;
    });
}

async fn leaders_in_place(bed: &Testbed) -> Result<(), String> {
    for partition in 0..bed.cluster.partitions {
        let name = &bed.cluster.leader_preference(partition)[0].name;
        let status = bed.storage_status(name).await.ok_or("no status")?;
        status.groups.get(partition as usize).filter(|group| group.serving).ok_or(format!("{status:?}"))?;
    }
    Ok(())
}

pub async fn settles(bed: &Testbed) {
    bed.eventually(AMPLE, "the cluster settles", async || bed.is_settled().await).await;
}

pub fn client(bed: &Testbed, via: &str, protocol: Protocol) -> Client {
    bed.client().via(via).unwrap().protocol(protocol).unwrap()
}

/// Adds one to a counter on each of the partitions.
pub fn increments(bed: &Testbed, partitions: &[u32]) -> Vec<Op> {
    partitions.iter().map(|&partition| Op::add(bed.key_on(partition), 1)).collect()
}

fn number(text: &[u8]) -> u64 {
    String::from_utf8_lossy(text).parse().unwrap()
}

pub fn numbers(committed: &Committed) -> Vec<u64> {
    committed.results.iter().map(|result| result.value.as_deref().map_or(0, number)).collect()
}

pub async fn counters(bed: &Testbed, client: &Client, partitions: &[u32]) -> Result<Vec<u64>, Error> {
    Ok(numbers(&client.run(partitions.iter().map(|&partition| Op::get(bed.key_on(partition)))).await?))
}

pub async fn counters_within(bed: &Testbed, limit: Duration, client: &Client, partitions: &[u32]) -> Vec<u64> {
    let read = async || counters(bed, client, partitions).await.map_err(|error| error.to_string());
    bed.eventually(limit, "the counters are read", read).await
}

/// The first step of a transaction whose id the true clock dates.
pub fn first_step(protocol: Protocol, ops: Vec<Op>, then: Then) -> TxnRequest {
    TxnRequest {
        txn: TxnId::new(env::wall_micros(), env::random(), false),
        ops: ops.into_iter().map(Into::into).collect(),
        then: then.into(),
        protocol: protocol.name().to_owned(),
        ..TxnRequest::default()
    }
}

/// Sends a step as a plain gRPC call would arrive. Gives what it says, and its results as numbers.
pub async fn call(bed: &Testbed, via: &str, step: &TxnRequest) -> (Outcome, Vec<u64>) {
    let peer = Peer::new(&bed.observer(), bed.cluster.node(via).unwrap());
    match peer.connected().await.call(Body::RepeatableTxn(step.clone())).await {
        Ok(Body::TxnReply(reply)) => {
            (reply.outcome(), reply.results.iter().map(|result| result.value.as_deref().map_or(0, number)).collect())
        }
        _ => (Outcome::Unknown, Vec::new()),
    }
}

/// Kills every compute node, and waits for the new owners.
pub async fn restart_owners(bed: &Testbed) {
    bed.compute_names().into_iter().for_each(|name| bed.start(name));
    settles(bed).await;
    env::sleep(bed.cluster.timers.unit() * 2).await;
}

/// Does something as the first message that `is_the_one` picks is about to leave. The result
/// resolves to the time at which it did.
pub fn at_message(
    bed: &Testbed,
    mut is_the_one: impl FnMut(&Message) -> bool + Send + 'static,
    act: impl FnOnce(&Testbed, &Message) + Send + 'static,
) -> impl Future<Output = Duration> {
    let (done, when) = oneshot::channel();
    let mut pending = Some((bed.clone(), act, done));
    bed.network.tap(move |message| {
        let Some((bed, act, done)) = pending.take_if(|_| is_the_one(message)) else { return true };
        act(&bed, message);
        let _ = done.send(bed.world.now());
        false
    });
    async { env::timeout(AMPLE, when).await.expect("the awaited message is sent").unwrap() }
}

const CLIENTS: usize = 12;
pub const COORDINATORS: [&str; 3] = ["c0", "c1", "c2"];

/// Clients sit beside their coordinators.
pub fn across_regions(scenario: impl AsyncFnOnce(&Testbed)) {
    on(Layout::new(3, 3, ms(60)), async |bed| {
        for (from, to) in COORDINATORS.iter().flat_map(|&name| [("observer", name), (name, "observer")]) {
            bed.network.route(from, to).set_delay(Duration::from_micros(50));
        }
        scenario(bed).await;
    });
}

/// Each client makes attempts until the time is up. Gives each one's commits, and all attempts.
pub async fn contend(bed: &Testbed, time: Duration, attempt: impl AsyncFn(usize) -> bool) -> (Vec<u64>, u64) {
    let (end, attempts) = (bed.world.now() + time, Cell::new(0));
    let work = async |number| {
        let mut commits = 0;
        while bed.world.now() < end {
            attempts.update(|count| count + 1);
            commits += u64::from(attempt(number).await);
        }
        commits
    };
    (join_all((0..CLIENTS).map(work)).await, attempts.get())
}
