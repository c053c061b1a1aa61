//! Write-once slots, decisions and scans.

use cornus_proto::{FailureKind, LogOnce, Record, State, limits};
use futures::StreamExt;
use futures::future::join_all;

use super::{Caller, assert_refused, assert_scanned, committed, yes};

pub(super) async fn the_first_write_wins([a, b]: [Caller<'_>; 2]) {
    a.own(1).await;
    assert_eq!(b.read(1).await.state(), State::Empty, "a slot that nobody wrote");

    let first = LogOnce { first_writer: true, ..a.write(2, &yes(2, 100), 1) };
    let visible = first.record.without_data();
    assert_eq!(a.try_once(first.clone()).await.as_ref(), Ok(&visible), "the winner's answer");
    assert_eq!(a.try_once(first).await.as_ref(), Ok(&visible), "the answer to a repeat");
    assert_eq!(b.once(2, &yes(99, 50), 1).await, visible, "the answer to a rival yes");
    assert_eq!(b.abort(2).await, State::Yes, "an abort after a yes");
    assert_eq!(b.read(2).await, visible);
    let neighbour = Caller { partition: 10, ..b };
    assert_eq!(neighbour.read(2).await.state(), State::Empty, "the same id on another partition");

    assert_eq!(b.abort(3).await, State::Abort, "an abort on an empty slot");
    let late = LogOnce { first_writer: true, ..a.write(3, &yes(3, 100), 1) };
    assert_eq!(a.try_once(late).await.map(|held| held.state()), Ok(State::Abort), "a yes after an abort");

    let one_phase = committed(&yes(4, 100));
    assert_eq!(a.once(4, &one_phase, 1).await.state(), State::Commit);
    assert_eq!(b.abort(4).await, State::Commit, "an abort after a commit");

    assert_scanned(&b.take_over(2, 0).await, &[(2, yes(2, 100)), (4, one_phase)]);
}

pub(super) async fn racers_agree_on_one_winner([a, b]: [Caller<'_>; 2]) {
    a.own(1).await;
    let mut winners = Vec::new();
    for txn in 0..16 {
        let mut records = vec![yes(0, 200), yes(1, 300), Record::bare(State::Abort), yes(3, 400)];
        records.rotate_left(txn as usize % 4);
        let race = records.iter().zip([a, b, a, b]).map(|(record, racer)| {
            racer.try_once(LogOnce { first_writer: *record == yes(0, 200), ..racer.write(txn, record, 1) })
        });
        let answers = join_all(race).await;
        let held = a.read(txn).await;
        assert!(
            answers.iter().all(|answer| answer.as_ref() == Ok(&held)),
            "slot holds {held:?}; racers saw {answers:?}"
        );
        let winner = records.into_iter().find(|record| record.without_data() == held).expect("a racer's record");
        winners.extend(winner.needs_recovery().then_some((txn, winner)));
    }
    assert_scanned(&b.take_over(2, 0).await, &winners);
}

pub(super) async fn only_a_decision_replaces_a_yes([a, b]: [Caller<'_>; 2]) {
    a.own(1).await;
    for txn in 1..=3 {
        a.once(txn, &yes(txn, 100), 1).await;
    }
    a.once(4, &yes(4, 0), 1).await;
    a.decide([]).await;
    a.decide([(1, true), (2, false), (4, true), (5, true), (6, false), (1, true)]).await;
    a.decide([(1, false), (2, true), (5, false), (6, true)]).await;

    assert_eq!(b.read(1).await, committed(&yes(1, 0)), "a commit keeps the rest of the record");
    for (txn, state) in [(2, State::Abort), (3, State::Yes), (4, State::Commit), (5, State::Commit), (6, State::Abort)]
    {
        assert_eq!(b.read(txn).await.state(), state, "slot {txn} after the decisions");
        assert_eq!(a.once(txn, &yes(99, 10), 1).await.state(), state, "a yes on slot {txn}");
    }
    assert_scanned(&b.take_over(2, 0).await, &[(1, committed(&yes(1, 100))), (3, yes(3, 100))]);

    a.decide([(3, true)]).await;
    assert_eq!(b.read(3).await.state(), State::Commit, "a decision from an earlier owner");
}

/// More slots and more bytes than any store's page, written out of order.
pub(super) async fn a_scan_is_whole_and_in_order([a, b]: [Caller<'_>; 2]) {
    const SLOTS: u64 = 270;
    const FROM: u64 = 5;
    let record = |txn| yes(txn, if txn % 90 == 7 { limits::PAGE_BYTES / 2 } else { 64 });
    a.own(1).await;
    let write = |n| async move { drop(a.once(n * 7 % SLOTS, &record(n * 7 % SLOTS), 1).await) };
    futures::stream::iter(0..SLOTS).for_each_concurrent(8, write).await;
    a.decide([(100, false)]).await;
    let expected: Vec<_> = (FROM..SLOTS).filter(|&txn| txn != 100).map(|txn| (txn, record(txn))).collect();
    assert_scanned(&b.take_over(2, FROM).await, &expected);
    assert_scanned(&b.take_over(3, SLOTS).await, &[]);
}

pub(super) async fn the_largest_record_fits_and_bad_ones_are_refused([a, b]: [Caller<'_>; 2]) {
    a.own(1).await;
    let abort_with_data = Record { state: State::Abort.into(), ..yes(1, 1) };
    let bad =
        [yes(1, limits::RECORD_BYTES + 1), Record::bare(State::Empty), Record::bare(State::Forgotten), abort_with_data];
    for record in &bad {
        assert_refused(a.try_once(a.write(1, record, 1)).await, FailureKind::Invalid, "a bad record");
    }
    assert_eq!(b.read(1).await.state(), State::Empty, "a slot after refused writes");
    let nowhere = Caller { partition: limits::PARTITIONS, ..a };
    assert_refused(a.try_once(nowhere.write(1, &yes(1, 1), 1)).await, FailureKind::Invalid, "an unknown partition");

    let largest = yes(2, limits::RECORD_BYTES);
    assert_eq!(a.once(2, &largest, 1).await, largest.without_data());
    assert_scanned(&b.take_over(2, 0).await, &[(2, largest)]);
}
