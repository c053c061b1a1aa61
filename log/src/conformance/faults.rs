//! What must hold when the store or the way to it fails.

use async_trait::async_trait;
use cornus_net::env;
use cornus_proto::{FailureKind, LogOnce, State};

use super::{Caller, PATIENCE, assert_refused, assert_scanned, at, committed, pause, yes};

/// A refusal that a retry gets past.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// Another request was busy with the same key, and nothing was stored.
    Conflict,
    Throttling,
}

/// Stands between the suite's first node and the store.
#[async_trait]
pub trait Faults: Send + Sync {
    /// Lets writes of slots through and swallows their replies, until [`cut`](Self::cut).
    fn swallow_replies(&self);

    /// Breaks every connection. New ones work.
    fn cut(&self);

    /// Answers the next writes as the store does when it refuses, and passes none of them on.
    fn refuse(&self, refusal: Refusal, writes: usize);

    /// How many of those refusals are still to come.
    fn refusals_left(&self) -> usize;

    /// Stops the store and starts it again.
    async fn restart(&self);
}

pub(super) async fn a_lost_reply_does_not_lose_the_slot([a, b]: [Caller<'_>; 2], faults: &dyn Faults) {
    a.own(1).await;
    // With its connections made, the node's next request needs no reply to get through.
    a.once(1, &yes(1, 100), 1).await;
    faults.swallow_replies();
    let cut_once_written = async {
        until("the write reaches the store", async || b.read(2).await.state() != State::Empty).await;
        faults.cut();
    };
    let record = yes(2, 100);
    let write = LogOnce { first_writer: true, ..a.write(2, &record, 1) };
    let (answer, ()) = futures::join!(a.try_once(write), cut_once_written);
    assert_eq!(answer, Ok(yes(2, 0)), "the answer to a winner whose first reply was lost");
    assert_eq!(b.abort(2).await, State::Yes);
    assert_scanned(&b.take_over(2, 0).await, &[(1, yes(1, 100)), (2, record)]);
}

pub(super) async fn a_passing_refusal_is_retried([a, b]: [Caller<'_>; 2], faults: &dyn Faults) {
    a.own(1).await;
    for (refusal, first) in [(Refusal::Conflict, 100), (Refusal::Throttling, 200)] {
        // On a busy machine a call may run out of time, so it has a few chances.
        let mut outcome = None;
        for txn in first..first + 5 {
            faults.refuse(refusal, 2);
            match a.log.log_once(a.write(txn, &yes(txn, 100), 1)).await {
                Ok(held) => outcome = Some((txn, held)),
                Err(failure) => assert!(failure.is_transient(), "{refusal:?} gave {failure:?}"),
            }
            if outcome.is_some() {
                break;
            }
        }
        let (txn, held) = outcome.unwrap_or_else(|| panic!("{refusal:?} was not retried"));
        until("the write meets the refusals", async || faults.refusals_left() == 0).await;
        assert_eq!(held, yes(txn, 0), "the answer after {refusal:?}");
        assert_eq!(b.read(txn).await, held, "the slot after {refusal:?}");
    }
}

pub(super) async fn a_restart_loses_nothing([a, b]: [Caller<'_>; 2], faults: &dyn Faults) {
    a.own(1).await;
    for txn in 1..=3 {
        a.once(txn, &yes(txn, 100), 1).await;
    }
    a.decide([(1, true), (2, true)]).await;
    a.abort(4).await;
    a.trim(1, 2, at(0)).await.expect("trim");
    faults.restart().await;

    assert_eq!(b.abort(1).await, State::Forgotten, "the watermark after a restart");
    assert_eq!(b.abort(3).await, State::Yes, "a yes after a restart");
    assert_eq!(a.once(4, &yes(4, 100), 1).await.state(), State::Abort, "an abort after a restart");
    assert_refused(b.fence(1, 99).await, FailureKind::Fenced, "a taken epoch after a restart");
    // A replica that missed the trim may still show the forgotten slot, which a checkpoint covers.
    assert_scanned(&b.take_over(2, 2).await, &[(2, committed(&yes(2, 100))), (3, yes(3, 100))]);
}

pub(super) async fn until(what: &str, is_met: impl AsyncFn() -> bool) {
    let began = env::now();
    while !is_met().await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        pause().await;
    }
}
