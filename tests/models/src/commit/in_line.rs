//! `ordered`. Each trap of its design has a case here that a planted bug fails.

use cornus_commit::{Partition, Plan, Protocol};
use cornus_core::coordinator::Manner;
use cornus_core::rehearsal::Cast;

use super::Fault::{self, *};
use super::Transactions;
use crate::check::{check, sample};
use crate::is_large;

/// Each transaction's participants, of which the first coordinates it.
pub(super) fn cast(protocol: Protocol, txns: &[&[Partition]]) -> Cast {
    let plan = |participants: &&[Partition]| {
        let mut sorted = participants.to_vec();
        sorted.sort_unstable();
        Plan { protocol, coordinator: participants[0], participants: sorted }
    };
    Cast::of(txns.iter().map(plan).collect())
}

/// With how far ahead each one's clock is.
fn ordered(txns: &[&[Partition]], leads_us: &[u64]) -> Cast {
    Cast { leads_us: leads_us.to_vec(), ..cast(Protocol::ORDERED, txns) }
}

/// Every state in a large run, and otherwise a sample.
pub(super) fn check_if_large(cast: Cast, faults: &[Fault]) {
    if is_large() { check(Transactions::new(cast, faults)) } else { only_sample(cast, faults) }
}

/// No run could visit all its states.
pub(super) fn only_sample(cast: Cast, faults: &[Fault]) {
    sample(Transactions::new(cast, faults), if is_large() { 200_000 } else { 4_000 });
}

#[test]
fn one_in_line_survives_takeovers_queries_and_trimming() {
    check(Transactions::new(ordered(&[&[0]], &[]), &[Timeouts(0), Takeover(0), Query, Trimming]));
    check_if_large(ordered(&[&[0, 1]], &[]), &[Timeouts(0), Query]);
    check_if_large(ordered(&[&[0, 1]], &[]), &[Takeover(1), Trimming]);
    only_sample(ordered(&[&[0, 1, 2]], &[]), &[Takeover(0), Takeover(1)]);
}

#[test]
fn three_in_conflict_all_commit_in_one_order() {
    check(Transactions::new(ordered(&[&[0, 1], &[1], &[0]], &[20]), &[]));
    check_if_large(ordered(&[&[0, 1], &[1, 0]], &[20, 10]), &[]);
    only_sample(ordered(&[&[0, 1], &[1, 0], &[0, 1]], &[30, 20, 10]), &[]);
    only_sample(ordered(&[&[0, 1], &[1, 2], &[2, 0]], &[30, 20, 10]), &[]);
}

#[test]
fn two_in_conflict_keep_their_order_through_time_outs_and_takeovers() {
    only_sample(ordered(&[&[0, 1], &[1, 0]], &[20, 10]), &[Timeouts(0)]);
    only_sample(ordered(&[&[0, 1], &[0, 1]], &[20, 10]), &[Takeover(1)]);
    let through_the_successor = Cast { comes_late: vec![(1, 1)], ..ordered(&[&[0, 1], &[0, 1]], &[20, 10]) };
    only_sample(through_the_successor.clone(), &[Takeover(1), Trimming]);
    only_sample(
        Cast { manner: Manner { has_copies: true, ..Manner::default() }, ..through_the_successor },
        &[Takeover(1)],
    );
}

#[test]
fn a_reader_in_line_sees_all_of_a_write_or_none() {
    let cast = Cast { only_reads: vec![(1, 0), (1, 1)], ..ordered(&[&[0, 1], &[1, 0]], &[20, 10]) };
    check_if_large(cast.clone(), &[]);
    only_sample(cast, &[Timeouts(1)]);
}

/// A read leaves no trace but the time that was closed for it.
#[test]
fn a_new_owner_puts_no_write_before_what_its_predecessor_has_read() {
    let cast =
        Cast { only_reads: vec![(0, 0), (0, 1)], comes_late: vec![(1, 1)], ..ordered(&[&[0, 1], &[0, 1]], &[20, 10]) };
    sample(Transactions::new(cast, &[Takeover(1)]), 40_000);
}

#[test]
fn one_that_locks_takes_turns_with_those_in_line() {
    let with_locker = |place: usize, protocol, txns| {
        let mut cast = ordered(txns, &[]);
        cast.plans[place].protocol = protocol;
        cast
    };
    for (place, protocol) in [(0, Protocol::CORNUS), (1, Protocol::CORNUS), (1, Protocol::DIRECT)] {
        check(Transactions::new(with_locker(place, protocol, &[&[0, 1], &[1, 0]]), &[]));
    }
    check_if_large(with_locker(0, Protocol::MDCC_FAST, &[&[0, 1], &[1, 0]]), &[]);
    check_if_large(with_locker(0, Protocol::CORNUS, &[&[0, 1], &[1, 0], &[0]]), &[]);
}

/// The last begins after another's answer, and has the slowest clock.
#[test]
fn nothing_comes_before_one_that_had_been_answered() {
    let after = |first, cast: Cast| Cast { in_sequence: vec![(first, cast.plans.len() - 1)], ..cast };
    check(Transactions::new(after(0, ordered(&[&[0, 1], &[0]], &[20])), &[Query]));
    check(Transactions::new(after(1, ordered(&[&[0, 1], &[0], &[1]], &[20, 30])), &[]));
    only_sample(after(1, ordered(&[&[0, 1], &[0], &[1, 2]], &[20, 30, 10])), &[]);
    only_sample(after(2, ordered(&[&[1, 2], &[0, 1], &[0], &[2]], &[10, 20])), &[]);
}
