//! Epochs, leases and trimming.

use cornus_proto::FailureKind::Fenced;
use cornus_proto::{Lease, Owner, Position, Record, Renew, State};

use super::{Caller, assert_refused, assert_scanned, at, committed, id, patiently, yes};

pub(super) async fn fences_and_renewals_follow_the_epochs([a, b]: [Caller<'_>; 2]) {
    let lease =
        |epoch, sequence| Lease { pulse: Position { epoch, sequence }, duration_ms: 2400, node: "c1".to_owned() };
    let renew = |epoch, sequence| {
        patiently(move || a.log.renew(Renew { partition: a.partition, lease: lease(epoch, sequence) }))
    };
    assert_eq!(b.owner().await, Owner::default(), "a partition that never had an owner");

    let first = Owner { epoch: 1, claim: u64::MAX, lease: Lease::default() };
    assert_eq!(a.fence(1, u64::MAX).await.as_ref(), Ok(&first));
    assert_eq!(a.fence(1, u64::MAX).await.as_ref(), Ok(&first), "a repeated fence");
    assert_refused(b.fence(1, 7).await, Fenced, "a rival's fence of the same epoch");

    renew(1, 256).await.expect("renew");
    renew(1, 255).await.expect("an overtaken renewal");
    assert_eq!(b.owner().await.lease, lease(1, 256), "an overtaken renewal is not kept");
    renew(1, 257).await.expect("renew");
    assert_eq!(
        b.fence(256, 7).await,
        Ok(Owner { epoch: 256, claim: 7, lease: lease(1, 257) }),
        "a fence sees renewals"
    );
    assert_refused(renew(1, 258).await, Fenced, "a renewal in an ended epoch");
    assert_refused(a.fence(255, 8).await, Fenced, "a fence of an earlier epoch");

    for epoch in 300..308 {
        let (first, second) = futures::join!(a.fence(epoch, 1), b.fence(epoch, 2));
        assert!(first.is_err() || second.is_err(), "two claims won epoch {epoch}");
    }
}

pub(super) async fn an_ended_epoch_cannot_vote([a, b]: [Caller<'_>; 2]) {
    a.own(1).await;
    a.once(1, &yes(1, 100), 1).await;
    assert_scanned(&b.take_over(2, 0).await, &[(1, yes(1, 100))]);

    // Where the store does not check, the lease keeps the old owner from calling at all.
    if a.log.capabilities().fence_grace.is_zero() {
        for (txn, record) in [(2, yes(2, 100)), (3, committed(&yes(3, 100)))] {
            match a.try_once(a.write(txn, &record, 1)).await {
                Ok(held) => assert_eq!(held.state(), State::Abort, "a write in an ended epoch"),
                refused => assert_refused(refused, Fenced, "a write in an ended epoch"),
            }
            assert_eq!(a.abort(txn).await, State::Abort, "an abort needs no epoch");
        }
    }
    assert_eq!(a.once(1, &yes(1, 100), 1).await, yes(1, 0), "a taken slot answers in any epoch");
    assert_eq!(b.once(4, &yes(4, 100), 2).await, yes(4, 0), "the new owner's yes");
    assert_refused(a.trim(1, 10, at(10)).await, Fenced, "a trim in an ended epoch");
    assert_scanned(&a.take_over(3, 0).await, &[(1, yes(1, 100)), (4, yes(4, 100))]);
}

pub(super) async fn trimming_changes_no_outcome([a, b]: [Caller<'_>; 2]) {
    const WATERMARK: u64 = 5;
    let unplaced = Record { position: None, ..yes(7, 100) };
    a.own(1).await;
    for (txn, record) in [(1, yes(1, 100)), (2, yes(2, 100)), (5, yes(5, 100)), (6, yes(6, 100)), (7, unplaced.clone())]
    {
        a.once(txn, &record, 1).await;
    }
    a.once(8, &yes(8, 100), 1).await;
    a.decide([(1, true), (2, false), (5, true), (7, true), (8, true)]).await;
    // The other node has just seen the old watermark.
    assert_eq!(b.read(1).await.state(), State::Commit);

    a.trim(1, WATERMARK, at(8)).await.expect("trim");
    assert_eq!(b.once(2, &yes(2, 100), 1).await.state(), State::Forgotten, "a late yes on a trimmed abort");
    a.trim(1, 0, at(0)).await.expect("a trim to an earlier watermark");
    b.decide([(1, false), (3, true)]).await;
    for txn in 1..WATERMARK {
        for caller in [a, b] {
            assert_eq!(caller.abort(txn).await, State::Forgotten, "an abort below the watermark");
            assert_eq!(caller.read(txn).await.state(), State::Forgotten, "a read below the watermark");
            assert_eq!(
                caller.once(txn, &yes(txn, 100), 1).await.state(),
                State::Forgotten,
                "a yes below the watermark"
            );
        }
    }
    assert_eq!(b.abort(WATERMARK).await, State::Commit, "a covered slot at the watermark keeps its state");

    // Slot 5 may have lost its data. The undecided, the unplaced and the uncovered may not.
    let mut slots = b.take_over(2, 0).await;
    slots.retain(|slot| slot.txn != id(5) || slot.record != committed(&yes(5, 100)));
    assert_scanned(&slots, &[(6, yes(6, 100)), (7, committed(&unplaced)), (8, committed(&yes(8, 100)))]);
}
