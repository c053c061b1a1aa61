//! Compute nodes and clients that die, pause or leave.

use std::cell::Cell;

use cornus_bench::chaos::Network;
use cornus_bench::local::{LocalCluster, Spec};
use cornus_bench::status::Monitor;
use cornus_client::{Client, Error, FailureKind, Op, Outcome, Protocol};
use cornus_net::Endpoint;
use futures::future::join_all;

use crate::support::{Background, PATIENCE, cornus_on, eventually, key_on, quick, spec, start};

/// A key on each of the two partitions.
fn pair(local: &LocalCluster, prefix: &str) -> [String; 2] {
    [0, 1].map(|partition| key_on(local.cluster(), partition, prefix))
}

fn via(local: &LocalCluster, node: &str) -> Client {
    local.client().unwrap().via(node).unwrap()
}

async fn read(client: &Client, keys: &[String]) -> Vec<String> {
    let read = eventually("a read commits", async || client.run(keys.iter().map(Op::get)).await.ok()).await;
    read.results.into_iter().map(|result| String::from_utf8(result.value.unwrap_or_default().into()).unwrap()).collect()
}

async fn write(client: &Client, keys: &[String], value: &str) {
    eventually("a write commits", async || client.run(keys.iter().map(|key| Op::put(key, value))).await.ok()).await;
}

/// The owner of partition 0, and its other node.
async fn owner_and_standby(local: &LocalCluster) -> (&'static str, &'static str) {
    let monitor = Monitor::new(local.cluster());
    let is_c1 = eventually("partition 0 serves", async || Some(monitor.status().await.owner(0)?.0 == "c1")).await;
    if is_c1 { ("c1", "c3") } else { ("c3", "c1") }
}

/// Under each protocol a client counts on both partitions with `transact`, while `disturb` is called
/// `rounds` times. The counters must end at exactly the number of calls that committed.
async fn count_through(local: &LocalCluster, rounds: usize, disturb: impl AsyncFn(usize)) {
    let (client, stopped) = (local.client().unwrap(), Cell::new(false));
    let counts: Vec<_> = Protocol::ALL.iter().map(|_| Cell::new(0)).collect();
    let count = async |(protocol, count): (&Protocol, &Cell<u64>)| {
        let (client, keys) = (client.protocol(*protocol).unwrap(), pair(local, protocol.name()));
        while !stopped.get() {
            let committed =
                match client.transact(async |txn| txn.execute(keys.iter().map(|key| Op::add(key, 1))).await).await {
                    Ok(_) => true,
                    Err(Error::Unknown { id, .. }) => {
                        eventually("it is settled", async || client.outcome(id).await.ok()).await == Outcome::Committed
                    }
                    Err(_) => false,
                };
            count.set(count.get() + u64::from(committed));
        }
    };
    let faults = async {
        for round in 0..=rounds {
            let before = counts.clone();
            let all_advanced = || before.iter().zip(&counts).all(|(before, now)| now.get() > before.get() + 3);
            eventually("every protocol commits", async || all_advanced().then_some(())).await;
            if round < rounds {
                disturb(round).await;
            }
        }
        stopped.set(true);
    };
    tokio::join!(faults, join_all(Protocol::ALL.iter().zip(&counts).map(count)));
    for (protocol, count) in Protocol::ALL.iter().zip(counts) {
        let due = count.get().to_string();
        assert_eq!(read(&client, &pair(local, protocol.name())).await, [due.as_str(); 2], "{protocol}");
    }
}

#[tokio::test]
async fn killing_every_node_under_load_loses_no_commit_and_halves_none() {
    let local = start(quick()).await;
    count_through(&local, 2, async |_| {
        local.kill_all();
        local.start_all().await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn transact_applies_nothing_twice_while_coordinators_and_leaders_are_killed() {
    let local = start(Spec { standbys: 1, ..quick() }).await;
    let victims = [["c1", "c3"], ["s1", "c2"], ["c4", "c1"]];
    count_through(&local, victims.len(), async |round| {
        victims[round].iter().for_each(|node| local.restart(node).unwrap())
    })
    .await;
}

#[tokio::test]
async fn a_standby_takes_over_and_peers_and_clients_find_it() {
    let local = start(Spec { standbys: 1, ..quick() }).await;
    let (client, keys) = (local.client().unwrap(), pair(&local, "key"));
    write(&client, &keys, "before").await;
    let (owner, standby) = owner_and_standby(&local).await;
    local.kill(owner).unwrap();
    assert_eq!(read(&client, &keys).await, ["before"; 2]);
    write(&client, &keys, "after").await;
    assert_eq!(read(&via(&local, standby), &keys).await, ["after"; 2]);
}

#[tokio::test]
async fn a_paused_former_owner_neither_commits_nor_serves_a_stale_read() {
    let local = LocalCluster::create(&Spec { standbys: 1, ..spec() }).unwrap();
    let network = Network::between(&local).await.unwrap();
    local.start_all().await.unwrap();
    let (keys, (owner, standby)) = ([key_on(local.cluster(), 0, "key")], owner_and_standby(&local).await);
    let (former, next) = (via(&local, owner), via(&local, standby));
    write(&former, &keys, "old").await;
    let mut txn = former.begin().await;
    txn.put(&keys[0], "from the former owner").await.unwrap();
    let (id, other) = (txn.id(), [key_on(local.cluster(), 0, "other")]);

    local.pause(owner).unwrap();
    write(&next, &[keys[0].clone(), other[0].clone()], "new").await;
    // It wakes with no way to learn of its successor.
    local.cluster().nodes().for_each(|node| network.cut(&node.name, owner));
    let (committed, ()) = tokio::join!(txn.commit(), async { local.resume(owner).unwrap() });
    assert!(committed.is_err(), "{committed:?}");
    let refuses = async || match former.run([Op::get(&other[0])]).await {
        Ok(stale) => panic!("the former owner answered {stale:?}"),
        Err(error) => ["lease", "does not serve"].iter().any(|cause| error.to_string().contains(cause)).then_some(()),
    };
    eventually("the former owner refuses a read", refuses).await;

    network.heal();
    assert_eq!(eventually("it is settled", async || next.outcome(id).await.ok()).await, Outcome::Aborted);
    local.kill(standby).unwrap();
    assert_eq!(read(&former, &keys).await, ["new"]);
}

#[tokio::test]
async fn the_locks_of_a_vanished_client_or_coordinator_are_freed() {
    let mut spec = spec();
    // So it is not the time limit that frees them.
    spec.timers.txn_lifetime = PATIENCE * 10;
    let local = start(spec).await;
    let (rival, keys) = (via(&local, "c2"), [key_on(local.cluster(), 1, "key")]);
    write(&rival, &keys, "kept").await;
    let vanishings: [&dyn Fn(&mut Background); 4] =
        [&|client| client.0.kill().unwrap(), &|client| client.pause(), &|_| local.pause("c1").unwrap(), &|_| {
            local.kill("c1").unwrap()
        }];
    for vanish in vanishings {
        local.resume("c1").unwrap();
        assert_eq!(read(&via(&local, "c1"), &keys).await, ["kept"]);
        let mut client = Background::start(&mut cornus_on(&local, &["txn", "--stdin", "--via", "c1"]));
        let put = format!(r#"{{"ops":[{{"put":"{}","value":"lost"}}],"commit":false}}"#, keys[0]);
        assert_eq!(client.ask(&put)["outcome"], "open");
        let locked = rival.run([Op::get(&keys[0])]).await;
        assert!(
            matches!(&locked, Err(Error::Aborted { reason, .. }) if reason.is(FailureKind::Conflict)),
            "{locked:?}"
        );
        vanish(&mut client);
        assert_eq!(read(&rival, &keys).await, ["kept"]);
    }
}

#[tokio::test]
async fn outcome_settles_an_unknown_either_way() {
    let local = LocalCluster::create(&Spec { partitions: 3, ..spec() }).unwrap();
    let network = Network::between(&local).await.unwrap();
    let keys = [1, 2].map(|partition| key_on(local.cluster(), partition, "key"));
    for (requests_leave, due, value) in [(false, Outcome::Aborted, ""), (true, Outcome::Committed, "new")] {
        local.start_all().await.unwrap();
        let (client, survivor) = (via(&local, "c1"), via(&local, "c2"));
        read(&client, &keys).await;
        let mut txn = client.begin().await;
        txn.execute(keys.iter().map(|key| Op::put(key, "new"))).await.unwrap();
        let id = txn.id();
        for node in local.cluster().nodes() {
            if requests_leave { network.cut(&node.name, "c1") } else { network.cut("c1", &node.name) }
        }
        let kill = async {
            if requests_leave {
                let (monitor, name) = (Monitor::new(local.cluster()), |name: &String| name != "c1");
                let voted = async || {
                    let status = monitor.status().await.compute;
                    let mut survivors = status.iter().filter(|(node, _)| name(node));
                    survivors.all(|(_, status)| status.as_ref().is_ok_and(|status| status.log_writes > 0)).then_some(())
                };
                eventually("both have voted", voted).await;
            }
            local.kill("c1").unwrap();
        };
        let (ended, ()) = tokio::join!(txn.commit(), kill);
        assert!(matches!(ended, Err(Error::Unknown { .. })), "{ended:?}");
        assert_eq!(read(&survivor, &keys).await, [value; 2]);
        assert_eq!(eventually("it is settled", async || survivor.outcome(id).await.ok()).await, due);
        network.reset();
        network.heal();
    }
}

#[tokio::test]
async fn sigterm_hands_over_the_lease_and_the_leadership() {
    // Timers this long leave no doubt that it was not they who moved things on.
    let mut spec = Spec { partitions: 1, standbys: 1, ..spec() };
    spec.timers.max_rtt = std::time::Duration::from_secs(1);
    let local = start(spec).await;
    let (client, monitor, keys) = (local.client().unwrap(), Monitor::new(local.cluster()), ["key".to_owned()]);
    write(&client, &keys, "kept").await;
    let endpoint = Endpoint::client(local.cluster().clone());
    let leases = cornus_log::open(&endpoint, std::sync::Arc::new(|_, _, _| {})).await.unwrap().quorum.unwrap();
    let owner = leases.owner(0).await.unwrap().lease.node;
    assert!(local.terminate(&owner, PATIENCE).await.unwrap());
    let lease = leases.owner(0).await.unwrap().lease;
    assert!(lease.duration_ms == 0 || lease.node != owner, "{lease:?}");
    assert_eq!(read(&client, &keys).await, ["kept"]);

    assert!(local.terminate("s1", PATIENCE).await.unwrap());
    let status = monitor.status().await;
    assert!(status.replicas(0).any(|(name, group)| group.leader.as_deref() == Some(name)), "{status:#?}");
    write(&client, &keys, "new").await;
}
