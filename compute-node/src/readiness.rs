//! Whether an owner's storage takes its writes (rule 19).
//!
//! The lease shows that of the log which keeps it. On Cornus's own storage nodes that is the quorum
//! log, so the Raft log is sent small writes of its own. One of those, or a renewal, may be lucky while every
//! vote is stuck, so the votes are watched too.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cornus_commit::LogKind;
use cornus_net::env::{self, Instant};
use cornus_net::{Clock, Timers};
use cornus_planted::{Bug, planted};
use cornus_proto::{Failure, FailureKind};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;

use crate::ownership::Lease;

pub(crate) struct LogWatch {
    timers: Timers,
    partition: u32,
    /// Since when the Raft log has taken none of its writes in time, and what it last said.
    silence: Mutex<Option<(Instant, Option<Failure>)>>,
    votes: Mutex<BTreeMap<LogKind, Votes>>,
    /// The last vote that storage refused for want of room.
    refusal: Mutex<Option<(Instant, Failure)>>,
}

/// Those that are on their way to one log.
#[derive(Default)]
struct Votes {
    /// Since when none of them has got through.
    since: Instant,
    /// By when each began. One may get through in a leader's last moment, while the others still wait.
    waiting: BTreeSet<(Instant, u64)>,
    begun: u64,
}

/// It is on its way until it is dropped.
pub(crate) struct Vote {
    watch: Arc<LogWatch>,
    log: LogKind,
    place: (Instant, u64),
}

impl Vote {
    pub(crate) fn was_answered(self) {
        self.watch.votes.lock().entry(self.log).and_modify(|votes| votes.since = env::now());
    }
}

impl Drop for Vote {
    fn drop(&mut self) {
        self.watch.votes.lock().entry(self.log).and_modify(|votes| _ = votes.waiting.remove(&self.place));
    }
}

impl LogWatch {
    pub(crate) fn new(timers: Timers, partition: u32) -> Self {
        Self { timers, partition, silence: Mutex::default(), votes: Mutex::default(), refusal: Mutex::default() }
    }

    pub(crate) fn begin_vote(self: &Arc<Self>, log: LogKind) -> Vote {
        let mut all = self.votes.lock();
        let votes = all.entry(log).or_default();
        let place = (env::now(), votes.begun);
        if votes.waiting.is_empty() {
            votes.since = place.0;
        }
        votes.begun += 1;
        votes.waiting.insert(place);
        Vote { watch: self.clone(), log, place }
    }

    /// Writes as often as the lease is renewed while `votes` rises or the log is silent, and else
    /// once in a lease. No write waits for the last.
    pub(crate) async fn run(&self, lease: &Lease, clock: &Clock, votes: &AtomicU64) -> Failure {
        let Err(fenced) = self.keep_writing(lease, clock, votes).await;
        fenced
    }

    async fn keep_writing(&self, lease: &Lease, clock: &Clock, votes: &AtomicU64) -> Result<Infallible, Failure> {
        let (mut writes, mut votes_seen, mut sequence) = (FuturesUnordered::new(), 0, 0);
        let (mut last_write, mut next_look) = (env::now(), env::now());
        loop {
            tokio::select! {
                biased;
                Some((sent, written)) = writes.next() => self.hear(sent, written, writes.is_empty())?,
                () = env::sleep_until(next_look) => {
                    next_look = env::now() + self.timers.lease_renewal();
                    let votes_before = std::mem::replace(&mut votes_seen, votes.load(Ordering::Relaxed));
                    let mut silence = self.silence.lock();
                    if votes_seen > votes_before || silence.is_some() || last_write.elapsed() >= self.timers.lease() {
                        last_write = env::now();
                        silence.get_or_insert((last_write, None));
                        sequence += 1;
                        writes.push(lease.date_shared_log(sequence, clock.earliest()).map(move |written| (last_write, written)));
                    }
                }
            }
        }
    }

    fn hear(&self, sent: Instant, written: Result<(), Failure>, is_last: bool) -> Result<(), Failure> {
        let mut silence = self.silence.lock();
        match written {
            Ok(()) if sent.elapsed() <= self.patience() => *silence = (!is_last).then(|| (env::now(), None)),
            // A vote that took as long would meet its time-outs.
            Ok(()) => {}
            Err(failure) if failure.is(FailureKind::Fenced) => return Err(failure),
            Err(failure) => silence.get_or_insert((env::now(), None)).1 = Some(failure),
        }
        Ok(())
    }

    /// With the time until the next write, it is well inside a lease.
    fn patience(&self) -> Duration {
        self.timers.lease() / 2
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        let (silence, votes) = (self.silence.lock(), self.votes.lock());
        let is_older = |since: &Instant, limit| since.elapsed() > limit && !planted(Bug::ReadyWithoutLog);
        let is_overdue = |since: &Instant| is_older(since, self.patience());
        let is_stuck = |log| {
            let oldest = votes.get(&log).and_then(|votes| Some((votes.waiting.first()?.0, votes.since)));
            oldest.is_some_and(|(began, since)| is_overdue(&since) || is_older(&began, self.patience() * 5 / 4))
        };
        if is_stuck(LogKind::Quorum) {
            let cause = format_args!("the votes of partition {} reach no majority of its storage", self.partition);
            return Err(Failure::unavailable(cause));
        }
        if !is_stuck(LogKind::Shared) && !silence.as_ref().is_some_and(|(since, _)| is_overdue(since)) {
            return Ok(());
        }
        let said = silence.as_ref().and_then(|(_, said)| said.as_ref());
        let cause = said.map_or("it has no leader, or is far behind", |failure| &failure.message);
        Err(Failure::unavailable(format_args!("the Raft log of partition {} takes no writes: {cause}", self.partition)))
    }

    pub(crate) fn note_failed_vote(&self, failure: &Failure) {
        if failure.is(FailureKind::Overloaded) {
            *self.refusal.lock() = Some((env::now(), failure.clone()));
        }
    }

    /// The node stays ready meanwhile, so that the reads and deletes which make room still reach it.
    pub(crate) fn recent_refusal(&self) -> Option<String> {
        let refusal = self.refusal.lock();
        let (_, failure) = refusal.as_ref().filter(|(at, _)| at.elapsed() < self.timers.storage_call())?;
        Some(format!("its storage refuses writes: {}", failure.message))
    }
}
