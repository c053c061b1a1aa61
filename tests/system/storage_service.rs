//! The storage nodes with no compute node: named keys, and write-once slots on both logs.

use std::cell::Cell;
use std::sync::Arc;

use cornus_bench::local::Spec;
use cornus_log::{Log, Logs};
use cornus_net::{Endpoint, env};
use cornus_proto::{LogOnce, Record, State, TxnId};
use futures::future::{join, join_all};
use serde_json::json;

use crate::support::{Run, cornus_on, eventually, spec, start};

#[tokio::test]
async fn named_keys_are_written_once_and_swapped_by_version() {
    let local = start(Spec { compute: false, ..spec() }).await;
    let log = |arguments: &[&str]| cornus_on(&local, &[&["log"], arguments].concat()).run();
    log(&["get", "job/a"]).fails(1, "has no value");
    assert_eq!(log(&["once", "job/a", "first"]).ok(), "first\n");
    assert_eq!(log(&["once", "job/a", "second"]).ok(), "first\n");

    let old = log(&["get", "job/a", "--json"]).json()["version"].to_string();
    let new = log(&["cas", "job/a", &old, "third"]).ok().trim().to_owned();
    log(&["cas", "job/a", &old, "stale"]).fails(1, &format!("is at version {new}, not {old}"));
    log(&["once", "other", "x"]).ok();
    assert_eq!(log(&["scan", "job/"]).ok(), format!("job/a\t{new}\tthird\n"));
    assert_eq!(log(&["cas", "job/a", &new, "--delete"]).ok(), "0\n");
    assert_eq!(log(&["scan", "job/", "--json"]).json(), json!({"rows": []}));
    cornus_on(&local, &["get", "a"]).run().fails(2, "no compute nodes");
}

/// Caller 0 votes yes, as a slot's owner does. The others write aborts, as terminators do.
async fn write_until_answered(log: &dyn Log, txn: TxnId, caller: u32) -> State {
    let state = if caller == 0 { State::Yes } else { State::Abort };
    let record = Record { state: state.into(), ..Record::default() };
    let mut write = LogOnce { txn, record, first_writer: caller == 0, ..LogOnce::default() };
    let attempt = async || {
        let answer = log.log_once(write.clone()).await;
        write.first_writer = false;
        answer.ok()
    };
    eventually("the log answers", attempt).await.state()
}

#[tokio::test]
async fn racing_callers_get_one_winner_on_both_logs_while_a_node_is_killed_and_restarted() {
    let local = start(Spec { compute: false, partitions: 1, ..spec() }).await;
    let open =
        async |_| cornus_log::open(&Endpoint::client(local.cluster().clone()), Arc::new(|_, _, _| {})).await.unwrap();
    let callers: Vec<Logs> = join_all((0..3).map(open)).await;
    assert_eq!(callers[0].all().count(), 2);
    let (races, is_over) = ([Cell::new(0), Cell::new(0)], Cell::new(false));

    let race_on = async |log: usize| {
        let mut winners = Vec::new();
        while !is_over.get() {
            let txn = TxnId::new(env::wall_micros(), env::random(), false);
            let write =
                |caller: usize| write_until_answered(&**callers[caller].all().nth(log).unwrap(), txn, caller as u32);
            // On one slot in five a caller goes first, so that both a yes and an abort are sure to win some.
            let first = (winners.len() % 5 == 0).then_some(winners.len() % 2);
            let mut answers = join_all(first.map(write)).await;
            answers.extend(join_all((0..3).filter(|&caller| Some(caller) != first).map(write)).await);
            assert!(answers.iter().all(|answer| *answer == answers[0]), "log {log}, slot {txn}: {answers:?}");
            winners.push((txn, answers[0]));
            races[log].set(winners.len());
        }
        winners
    };
    let faults = async {
        let more_races = async || {
            for (count, before) in races.each_ref().map(|count| (count, count.get())) {
                eventually("more races have run", async || (count.get() >= before + 20).then_some(())).await;
            }
        };
        more_races().await;
        // s1 leads the group. Once it is back, s2 goes, so that s1's disk must make the majority.
        for node in ["s1", "s2"] {
            local.kill(node).unwrap();
            more_races().await;
            local.start_all().await.unwrap();
        }
        is_over.set(true);
    };
    let (winners, ()) = join(join_all([0, 1].map(race_on)), faults).await;

    local.kill_all();
    local.start_all().await.unwrap();
    for (log, winners) in callers[0].all().zip(winners) {
        for state in [State::Yes, State::Abort] {
            assert!(winners.iter().any(|(_, winner)| *winner == state), "no {state:?} ever won");
        }
        for some in winners.chunks(100) {
            join_all(
                some.iter().map(async |&(txn, winner)| assert_eq!(write_until_answered(&**log, txn, 9).await, winner)),
            )
            .await;
        }
    }
}
