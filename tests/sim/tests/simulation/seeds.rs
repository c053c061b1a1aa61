//! Runs whose cluster, clients and faults all come from a seed.

use std::sync::Arc;

use cornus_client::Protocol;
use cornus_sim::{Tally, simulate};
use parking_lot::Mutex;

/// If a batch stops reaching one of these, it has stopped testing it.
const REACHED: &[&str] = &[
    "Paxos prepares",
    "aborted",
    "changes of the replica count",
    "checkpoint reads",
    "checkpoint writes",
    "clocks apart",
    "closes that meet an intent",
    "cooperative terminations",
    "copies refused",
    "failed conditions",
    "fences",
    "floods",
    "forgotten",
    "leader transfers",
    "long waits",
    "lost writes",
    "membership changes",
    "operations with a vote request",
    "probes",
    "promises to readers",
    "reads at a deposed leader",
    "recalls",
    "removed files",
    "removed packs",
    "requests to give way",
    "reused log files",
    "roll-backs after a commit",
    "second faults in a change",
    "slots lost",
    "snapshot transfers",
    "snapshots",
    "standings",
    "stops on a disk error",
    "swaps lost",
    "takeovers",
    "torn writes",
    "trims",
    "unknown",
    "votes refused",
    "watches from too long ago",
    "wrong clocks",
];

#[test]
fn the_first_hundred_seeds_pass_and_reach_everything() {
    let run = |seeds: std::ops::Range<u64>| seeds.flat_map(|seed| simulate(seed, None).unwrap()).collect::<Tally>();
    let reached = std::thread::scope(|threads| {
        let second_half = threads.spawn(|| run(50..100));
        run(0..50).into_iter().chain(second_half.join().unwrap()).collect::<Tally>()
    });
    for event in REACHED.iter().copied().chain(Protocol::ALL.iter().map(|protocol| protocol.name())) {
        assert!(reached.contains_key(event), "no seed reached: {event}");
    }
}

/// This seed's leader never commits again if a purge may pass the last snapshot that openraft knows of.
#[test]
fn a_purge_that_races_a_snapshot_does_not_stop_replication() {
    assert!(simulate(9084, None).unwrap().contains_key("leader transfers"));
}

fn trace(seed: u64) -> Vec<String> {
    let lines = Arc::new(Mutex::new(Vec::new()));
    let kept = lines.clone();
    simulate(seed, Some(Box::new(move |line| kept.lock().push(line.to_owned())))).unwrap();
    std::mem::take(&mut lines.lock())
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    let mut last = Vec::new();
    for seed in 0..6 {
        let (first, second) = (trace(seed), trace(seed));
        assert_eq!(first.iter().zip(&second).find(|(a, b)| a != b), None, "seed {seed}");
        assert!(first.len() == second.len() && first.len() > 100 && first != last, "seed {seed}");
        last = first;
    }
}
