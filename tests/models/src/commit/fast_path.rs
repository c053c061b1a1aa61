//! `mdcc-fast`, on logs whose acceptors all hold an intent or all lack it. `paxos/intents.rs` has them one by one.

use cornus_commit::{Partition, Protocol};
use cornus_core::rehearsal::Cast;

use super::Fault::*;
use super::Transactions;
use super::in_line::{self, check_if_large, only_sample};
use crate::check::check;

fn fast(txns: &[&[Partition]]) -> Cast {
    in_line::cast(Protocol::MDCC_FAST, txns)
}

/// Coordinated from a partition that takes no part, and so outlives their owners.
fn from_outside(mut cast: Cast) -> Cast {
    cast.plans.iter_mut().for_each(|plan| plan.coordinator = 0);
    cast
}

#[test]
fn an_early_answer_survives_takeovers_queries_and_trimming() {
    check(Transactions::new(from_outside(fast(&[&[1]])), &[Timeouts(0), Takeover(1)]));
    check_if_large(from_outside(fast(&[&[1]])), &[Timeouts(0), Takeover(1), Takeover(1), Trimming]);
    check_if_large(fast(&[&[0, 1]]), &[Timeouts(0), Query]);
    check_if_large(fast(&[&[0, 1]]), &[Takeover(0), Takeover(1)]);
    only_sample(fast(&[&[0, 1, 2]]), &[Timeouts(0), Takeover(0), Takeover(1), Trimming]);
}

#[test]
fn three_in_conflict_are_serial() {
    check(Transactions::new(fast(&[&[0, 1], &[1, 0]]), &[]));
    check(Transactions::new(fast(&[&[0, 1], &[1], &[0]]), &[]));
    only_sample(fast(&[&[0, 1], &[1, 0], &[0, 1]]), &[]);
}

#[test]
fn a_new_owner_gives_the_results_that_the_last_one_gave() {
    check(Transactions::new(from_outside(fast(&[&[1], &[1]])), &[Takeover(1)]));
    let mut behind_a_lock = from_outside(fast(&[&[1], &[1]]));
    behind_a_lock.plans[1].protocol = Protocol::CORNUS;
    check(Transactions::new(behind_a_lock, &[Takeover(1)]));
    check_if_large(from_outside(fast(&[&[1], &[1], &[1]])), &[Takeover(1)]);
    only_sample(fast(&[&[0, 1], &[1, 0]]), &[Takeover(0), Takeover(1)]);
}

/// The first fails until the second has written, which a new owner may find that it has.
#[test]
fn a_refusal_that_a_client_has_heard_stands() {
    let mut cast = Cast { expects: vec![(0, 1, 1)], ..from_outside(fast(&[&[1], &[1]])) };
    cast.plans[1].protocol = Protocol::CORNUS;
    check(Transactions::new(cast, &[Takeover(1)]));
}
