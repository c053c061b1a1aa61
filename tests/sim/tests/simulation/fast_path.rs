//! `mdcc-fast`. `c0` coordinates, and partition 1's owner is lost with nothing of its own on any disk.

use cornus_client::{Op, Outcome, Protocol};
use cornus_net::env;
use cornus_proto::txn_request::Then;
use cornus_sim::{Layout, Testbed};
use futures::future::join_all;

use crate::support::{AMPLE, call, client, counters_within, first_step, increments, ms, numbers, on, settles};

/// A coordinator leaves no intent before the owner has told it its epoch.
fn with_fast_path(scenario: impl AsyncFnOnce(&Testbed)) {
    on(Layout { standbys: vec![1], ..Layout::new(3, 3, ms(20)) }, async |bed| {
        env::sleep(bed.cluster.timers.checkpoint()).await;
        let trial = client(bed, "c0", Protocol::MDCC_FAST).run([Op::put(bed.key_on(1) + "trial", "")]).await.unwrap();
        assert_eq!(trial.prepare, ms(20));
        scenario(bed).await;
    });
}

fn cut_from_storage(bed: &Testbed, name: &str, replicas: &[&str]) {
    replicas.iter().for_each(|replica| bed.network.route(name, replica).cut());
}

/// Its standby takes over, and what it has sent to storage stays held up.
fn replace_owner(bed: &Testbed) {
    bed.machine("c1").cut_power();
}

#[test]
fn an_answer_outlives_its_owner_whose_vote_never_left_and_any_one_replica() {
    for lost in ["s0", "s1", "s2"] {
        with_fast_path(async |bed| {
            let client = client(bed, "c0", Protocol::MDCC_FAST);
            cut_from_storage(bed, "c1", &bed.storage_names());
            let committed = client.run(increments(bed, &[1, 2])).await.unwrap();
            assert_eq!((numbers(&committed), committed.prepare), (vec![1, 1], ms(20)));
            bed.storage_names().into_iter().for_each(|replica| bed.machine(replica).cut_power());
            bed.storage_names().into_iter().filter(|&replica| replica != lost).for_each(|replica| bed.start(replica));
            replace_owner(bed);
            assert_eq!(counters_within(bed, AMPLE, &client, &[1, 2]).await, [1, 1]);
            assert_eq!(client.outcome(committed.id).await.unwrap(), Outcome::Committed);
        });
    }
}

#[test]
fn nobody_is_answered_early_while_one_acceptor_lacks_the_intent() {
    with_fast_path(async |bed| {
        let client = client(bed, "c0", Protocol::MDCC_FAST);
        cut_from_storage(bed, "c1", &bed.storage_names());
        cut_from_storage(bed, "c0", &["s2"]);
        let lose_owner = async {
            env::sleep(ms(100)).await;
            bed.machine("s0").cut_power();
            replace_owner(bed);
        };
        let (answer, ()) = tokio::join!(biased; client.run(increments(bed, &[1])), lose_owner);
        let count = counters_within(bed, AMPLE, &client.via("c2").unwrap(), &[1]).await;
        assert!(answer.is_err() || count == [1], "a commit is lost");
    });
}

#[test]
fn with_a_replica_down_it_costs_what_paxos_commit_does() {
    on(Layout::new(3, 3, ms(60)), async |bed| {
        bed.machine("s2").kill();
        env::sleep(ms(4000)).await;
        for protocol in [Protocol::PAXOS_COMMIT, Protocol::MDCC_FAST] {
            let committed = client(bed, "c0", protocol).run(increments(bed, &[0, 1, 2])).await.unwrap();
            assert_eq!(committed.execute + committed.prepare + committed.commit, ms(90), "{protocol}");
            env::sleep(ms(500)).await;
        }
    });
}

/// The condition would hold by the time that the next owner finds the intent.
#[test]
fn a_failed_condition_stays_failed_through_a_takeover() {
    with_fast_path(async |bed| {
        let (fast, key) = (client(bed, "c0", Protocol::MDCC_FAST), bed.key_on(1));
        let refused = fast.run([Op::add_within(&key, -1, 0..)]).await.unwrap_err();
        assert_eq!(refused.failed_op(), Some(0));
        client(bed, "c0", Protocol::CORNUS).run([Op::put(&key, "5")]).await.unwrap();
        bed.start("c1");
        settles(bed).await;
        assert_eq!(counters_within(bed, AMPLE, &fast, &[1]).await, [5]);
    });
}

/// Intents reach the acceptors at every moment of the takeover, and their operations find the new owner later.
#[test]
fn no_answered_write_is_lost_while_its_owner_restarts() {
    with_fast_path(async |bed| {
        let (client, key) = (client(bed, "c0", Protocol::MDCC_FAST), |number| format!("{}{number}", bed.key_on(1)));
        let write = async |number: u64| {
            env::sleep(ms(10 * number)).await;
            if number == 10 {
                bed.start("c1");
            }
            client.run([Op::put(key(number), "1")]).await.is_ok().then(|| Op::get(key(number)))
        };
        let answered: Vec<_> = join_all((0..500).map(write)).await.into_iter().flatten().collect();
        settles(bed).await;
        assert!(answered.len() > 100);
        assert_eq!(numbers(&client.run(answered.clone()).await.unwrap()), vec![1; answered.len()]);
    });
}

#[test]
fn intents_conflict_wherever_their_locks_do() {
    with_fast_path(async |bed| {
        let (client, key) = (client(bed, "c0", Protocol::MDCC_FAST), |name| format!("{}{name}", bed.key_on(1)));
        cut_from_storage(bed, "c1", &bed.storage_names());
        let (older, younger) = (client.begin().await, client.begin().await);
        younger
            .commit_with([Op::get_for_update(key("shared")), Op::get(key("a")), Op::put(key("b"), "1")])
            .await
            .unwrap();
        let lose_owner = async {
            env::sleep(ms(100)).await;
            replace_owner(bed);
        };
        let waits = older.commit_with([Op::get(key("shared")), Op::put(key("c"), "1")]);
        let (waited, ()) = tokio::join!(biased; waits, lose_owner);
        settles(bed).await;
        assert!(waited.is_err());
        assert_eq!(numbers(&client.run([Op::get(key("b")), Op::get(key("c"))]).await.unwrap()), [1, 0]);
    });
}

#[test]
fn the_intent_of_a_copy_is_not_run_after_the_transaction_has_committed_on_the_other_log() {
    with_fast_path(async |bed| {
        let mut step = first_step(Protocol::CORNUS, increments(bed, &[1]), Then::Commit);
        assert_eq!(call(bed, "c0", &step).await.1, [1]);
        step.protocol = Protocol::MDCC_FAST.name().to_owned();
        cut_from_storage(bed, "c1", &bed.storage_names());
        let lose_owner = async {
            env::sleep(ms(100)).await;
            replace_owner(bed);
        };
        tokio::join!(biased; call(bed, "c0", &step), lose_owner);
        assert_eq!(counters_within(bed, AMPLE, &bed.client(), &[1]).await, [1]);
    });
}
