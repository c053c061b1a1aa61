use std::collections::HashSet;

use cornus_commit::{Partition, Plan, Protocol};
use cornus_core::coordinator::Manner;
use cornus_core::rehearsal::Cast;
use stateright::{Checker, Model, PathRecorder};

use super::Fault::{self, *};
use super::Transactions;
use super::space::Space;
use crate::check::{Narrated, check};
use crate::is_large;

/// The participants, of which partition 0 is the coordinator's, and what may go wrong.
type Case<'a> = (&'a [Partition], &'a [Fault]);

const TIMEOUTS: Fault = Timeouts(0);

fn plan(protocol: Protocol, participants: &[Partition]) -> Cast {
    Cast::locked(Plan { protocol, coordinator: 0, participants: participants.to_vec() })
}

/// They write the same key in each of two partitions, and each has one of those for its coordinator.
fn rivals(first: Protocol, second: Protocol, early_release: bool) -> Cast {
    let plan = |protocol, coordinator| Plan { protocol, coordinator, participants: vec![0, 1] };
    Cast { manner: Manner { early_release, ..Manner::default() }, ..Cast::of(vec![plan(first, 0), plan(second, 1)]) }
}

fn in_one_request(protocol: Protocol, participants: &[Partition], has_copies: bool) -> Cast {
    Cast { starts_locked: false, manner: Manner { has_copies, ..Manner::default() }, ..plan(protocol, participants) }
}

/// The others take only whole transactions in one request.
fn lockers() -> impl Iterator<Item = Protocol> {
    Protocol::ALL.iter().copied().filter(|protocol| protocol.carries_everything())
}

fn riders() -> impl Iterator<Item = Protocol> {
    lockers().filter(|protocol| protocol.asks_for_votes())
}

fn check_all(always: &[Case], large: &[Case]) {
    for protocol in lockers() {
        for (participants, faults) in always.iter().chain(if is_large() { large } else { &[] }) {
            check(Transactions::new(plan(protocol, participants), faults));
        }
    }
}

#[test]
fn two_transactions_in_conflict_are_serial_and_never_deadlock() {
    for protocol in lockers() {
        check(Transactions::new(rivals(protocol, protocol, false), &[]));
        check(Transactions::new(rivals(protocol, Protocol::DIRECT, false), &[]));
        let as_published = Manner { separate_execution: true, no_wait: true, ..Manner::default() };
        check(Transactions::new(Cast { manner: as_published, ..rivals(protocol, protocol, false) }, &[]));
        if protocol.allows_early_release() {
            check(Transactions::new(rivals(protocol, protocol, true), &[]));
        }
    }
}

#[test]
fn two_transactions_in_conflict_are_serial_though_one_times_out() {
    for protocol in lockers() {
        check(Transactions::new(rivals(protocol, Protocol::CORNUS, true), &[TIMEOUTS]));
        if is_large() || protocol == Protocol::CORNUS {
            check(Transactions::new(rivals(protocol, Protocol::CORNUS, false), &[TIMEOUTS]));
        }
        if is_large() {
            check(Transactions::new(rivals(protocol, protocol, true), &[TIMEOUTS, Timeouts(1)]));
        }
    }
}

#[test]
fn ac1_to_ac5_hold_when_operations_ride_on_the_votes() {
    for protocol in riders() {
        check(Transactions::new(in_one_request(protocol, &[0, 1, 2], false), &[]));
        check(Transactions::new(in_one_request(protocol, &[1], false), &[TIMEOUTS, Takeover(1), Query]));
        check(Transactions::new(in_one_request(protocol, &[0, 1], true), &[TIMEOUTS, Takeover(1)]));
        if is_large() {
            check(Transactions::new(in_one_request(protocol, &[1, 2], false), &[TIMEOUTS, Takeover(0), Query]));
        }
    }
}

#[test]
fn a_failed_condition_aborts_everywhere() {
    for &protocol in Protocol::ALL {
        for has_copies in [false, true] {
            let cast = Cast { fails_at: vec![(0, 1)], ..in_one_request(protocol, &[0, 1], has_copies) };
            check(Transactions::new(cast, &[TIMEOUTS, Query]));
        }
    }
}

#[test]
fn a_read_in_one_round_trip_sees_all_of_a_write_or_none() {
    let reader = |txn, cast| Cast { only_reads: vec![(txn, 0), (txn, 1)], ..cast };
    for protocol in [Protocol::CORNUS, Protocol::DIRECT] {
        check(Transactions::new(reader(0, rivals(protocol, protocol, false)), &[]));
        check(Transactions::new(reader(1, rivals(protocol, protocol, false)), &[]));
        check(Transactions::new(reader(0, rivals(protocol, protocol, false)), &[TIMEOUTS]));
    }
    let plan = Plan { protocol: Protocol::CORNUS, coordinator: 0, participants: vec![0, 1] };
    let behind_a_takeover = Cast { comes_late: vec![(1, 1)], ..Cast::of(vec![plan.clone(), plan]) };
    check(Transactions::new(reader(0, behind_a_takeover), &[Takeover(1)]));
}

/// The first only reads at partition 1, and the second writes there through the next owner.
#[test]
fn a_vote_keeps_its_read_locks_through_a_takeover() {
    for protocol in [Protocol::CORNUS, Protocol::TWO_PC, Protocol::COORDINATOR_LOG] {
        let plan = |protocol| Plan { protocol, coordinator: 0, participants: vec![0, 1] };
        let cast = Cast::of(vec![plan(protocol), plan(Protocol::CORNUS)]);
        check(Transactions::new(Cast { only_reads: vec![(0, 1)], comes_late: vec![(1, 1)], ..cast }, &[Takeover(1)]));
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
            (&[0], &[TIMEOUTS, Takeover(0), Takeover(0), Query, Trimming]),
            (&[1], &[TIMEOUTS, Takeover(1), Query, Trimming]),
        ],
        &[(&[1], &[TIMEOUTS, Takeover(0), Takeover(1), Takeover(1), Query, Trimming])],
    );
}

#[test]
fn ac1_to_ac5_hold_with_two_participants_and_takeovers() {
    check_all(
        &[
            (&[0, 1], &[TIMEOUTS, Takeover(0), Takeover(1)]),
            (&[1, 2], &[TIMEOUTS, Takeover(0)]),
            (&[1, 2], &[TIMEOUTS, Takeover(1)]),
        ],
        &[
            (&[1, 2], &[TIMEOUTS, Takeover(0), Takeover(1), Takeover(2)]),
            (&[0, 1], &[TIMEOUTS, Takeover(0), Takeover(1), Takeover(1)]),
        ],
    );
}

#[test]
fn ac1_to_ac5_hold_with_two_participants_queries_and_trimming() {
    check_all(
        &[
            (&[0, 1], &[TIMEOUTS, Query]),
            (&[1, 2], &[TIMEOUTS, Query]),
            (&[0, 1], &[TIMEOUTS, Takeover(1), Trimming]),
            (&[1, 2], &[TIMEOUTS, Trimming]),
        ],
        &[(&[0, 1], &[TIMEOUTS, Takeover(0), Query, Trimming]), (&[1, 2], &[TIMEOUTS, Takeover(1), Trimming])],
    );
}

#[test]
fn ac1_to_ac5_hold_with_three_participants() {
    check_all(
        &[(&[0, 1, 2], &[TIMEOUTS, Takeover(0)]), (&[1, 2, 3], &[TIMEOUTS])],
        &[
            (&[0, 1, 2], &[TIMEOUTS, Takeover(1)]),
            (&[0, 1, 2], &[TIMEOUTS, Query]),
            (&[0, 1, 2], &[TIMEOUTS, Trimming]),
            (&[1, 2, 3], &[TIMEOUTS, Takeover(0)]),
            (&[1, 2, 3], &[TIMEOUTS, Takeover(1)]),
        ],
    );
}

#[test]
fn the_checker_finds_the_run_in_which_2pc_blocks() {
    let (recorder, runs) = PathRecorder::new_with_accessor();
    let model = Transactions::new(plan(Protocol::TWO_PC, &[1, 2]), &[TIMEOUTS]);
    let checker = model.checker().visitor(recorder).spawn_bfs().join();
    let blocked = runs().into_iter().filter(|run| !run.last_state().facts.settles_without_coordinator);
    let shortest = blocked.map(|run| checker.model().narrate_run(run)).min_by_key(|run| run.lines().count()).unwrap();
    println!("2pc blocks if the coordinator dies after this run:\n{shortest}");
    let both_have_voted = [
        "coordinator hears: commit",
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
            let model = Transactions::in_space(plan(protocol, &[0, 1]), &[TIMEOUTS], Space::new(shortcuts));
            let checker = model.checker().spawn_dfs().join();
            let facts: HashSet<_> = checker.model().tables.lock().facts.values().copied().collect();
            (checker.unique_state_count(), facts)
        });
        println!("{protocol}: {} states with the shortcuts, {} without", short.0, plain.0);
        assert!(short.0 < plain.0);
        assert_eq!(short.1, plain.1, "{protocol}");
    }
}
