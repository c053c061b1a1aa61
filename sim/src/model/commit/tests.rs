use std::collections::HashSet;

use cornus_commit::{LogKind, Partition, Plan, Protocol};
use stateright::{Checker, Model, PathRecorder};

use super::Fault::{self, *};
use super::Transaction;
use super::space::Space;
use crate::model::check::{Narrated, check};
use crate::model::is_large;

/// The participants, of which partition 0 is the coordinator's, and what may go wrong.
type Case<'a> = (&'a [Partition], &'a [Fault]);

fn plan(protocol: Protocol, participants: &[Partition]) -> Plan {
    Plan { protocol, coordinator: 0, participants: participants.to_vec() }
}

fn check_all(always: &[Case], large: &[Case]) {
    for &protocol in Protocol::ALL {
        // The machines never look at the kind of log, so each quorum protocol has a twin on the other.
        let large = if is_large() && protocol.log() == LogKind::Shared { large } else { &[] };
        for (participants, faults) in always.iter().chain(large) {
            check(Transaction::new(plan(protocol, participants), faults));
        }
    }
}

#[test]
fn ac4_with_no_fault_every_run_commits() {
    let shapes: [&[Partition]; 6] = [&[0], &[1], &[0, 1], &[1, 2], &[0, 1, 2], &[1, 2, 3]];
    check_all(&shapes.map(|participants| (participants, &[][..])), &[]);
}

#[test]
fn ac1_to_ac5_hold_with_one_participant() {
    check_all(
        &[
            (&[0], &[Timeouts, Takeover(0), Takeover(0), Query, Trimming]),
            (&[1], &[Timeouts, Takeover(1), Query, Trimming]),
        ],
        &[(&[1], &[Timeouts, Takeover(0), Takeover(1), Takeover(1), Query, Trimming])],
    );
}

#[test]
fn ac1_to_ac5_hold_with_two_participants_and_takeovers() {
    check_all(
        &[
            (&[0, 1], &[Timeouts, Takeover(0), Takeover(1)]),
            (&[1, 2], &[Timeouts, Takeover(0)]),
            (&[1, 2], &[Timeouts, Takeover(1)]),
        ],
        &[
            (&[1, 2], &[Timeouts, Takeover(0), Takeover(1), Takeover(2)]),
            (&[0, 1], &[Timeouts, Takeover(0), Takeover(1), Takeover(1)]),
        ],
    );
}

#[test]
fn ac1_to_ac5_hold_with_two_participants_queries_and_trimming() {
    check_all(
        &[
            (&[0, 1], &[Timeouts, Query]),
            (&[1, 2], &[Timeouts, Query]),
            (&[0, 1], &[Timeouts, Takeover(1), Trimming]),
            (&[1, 2], &[Timeouts, Trimming]),
        ],
        &[(&[0, 1], &[Timeouts, Takeover(0), Query, Trimming]), (&[1, 2], &[Timeouts, Takeover(1), Trimming])],
    );
}

#[test]
fn ac1_to_ac5_hold_with_three_participants() {
    check_all(
        &[(&[0, 1, 2], &[Timeouts, Takeover(0)]), (&[1, 2, 3], &[Timeouts])],
        &[
            (&[0, 1, 2], &[Timeouts, Takeover(1)]),
            (&[0, 1, 2], &[Timeouts, Query]),
            (&[0, 1, 2], &[Timeouts, Trimming]),
            (&[1, 2, 3], &[Timeouts, Takeover(0)]),
            (&[1, 2, 3], &[Timeouts, Takeover(1)]),
        ],
    );
}

#[test]
fn the_checker_finds_the_run_in_which_2pc_blocks() {
    let (recorder, runs) = PathRecorder::new_with_accessor();
    let model = Transaction::new(plan(Protocol::TWO_PC, &[1, 2]), &[Timeouts]);
    let checker = model.checker().visitor(recorder).spawn_bfs().join();
    let blocked = runs().into_iter().filter(|run| run.last_state().facts.is_blocked());
    let shortest = blocked.map(|run| checker.model().narrate_run(run)).min_by_key(|run| run.lines().count()).unwrap();
    println!("2pc blocks if the coordinator dies after this run:\n{shortest}");
    let both_have_voted = [
        "coordinator hears: begin",
        "node1 hears: vote request",
        "node2 hears: vote request",
        "log1 hears: log_once(yes)",
        "log2 hears: log_once(yes)",
    ];
    assert_eq!(shortest.lines().collect::<HashSet<_>>(), HashSet::from(both_have_voted));
}

#[test]
fn the_shortcuts_hide_nothing_that_a_property_sees() {
    for protocol in [Protocol::TWO_PC, Protocol::CORNUS, Protocol::COORDINATOR_LOG, Protocol::DIRECT] {
        let [short, plain] = [true, false].map(|shortcuts| {
            let model = Transaction::in_space(plan(protocol, &[0, 1]), &[Timeouts], Space::new(shortcuts));
            let checker = model.checker().spawn_dfs().join();
            let facts: HashSet<_> = checker.model().tables.lock().facts.values().copied().collect();
            (checker.unique_state_count(), facts)
        });
        println!("{protocol}: {} states with the shortcuts, {} without", short.0, plain.0);
        assert!(short.0 < plain.0);
        assert_eq!(short.1, plain.1, "{protocol}");
    }
}
