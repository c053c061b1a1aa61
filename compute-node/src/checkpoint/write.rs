//! Writes the next checkpoint.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use cornus_net::env;
use cornus_proto::{Checkpoint, Failure, Position, Segment, SegmentRun, Sweep, Write, WriteBlob};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, TryStreamExt};

use super::format::{self, MANIFESTS, SEGMENTS};
use super::{Checkpointer, Stored};
use crate::term::{Term, until_stored};

/// Few enough that a vote never queues behind much.
const WRITES_AT_ONCE: usize = 8;

/// Blob writes under way.
struct Writes<'a> {
    term: &'a Term,
    running: FuturesUnordered<BoxFuture<'a, Result<(), Failure>>>,
}

impl Writes<'_> {
    async fn start(&mut self, name: String, value: Option<Bytes>) -> Result<(), Failure> {
        let term = self.term;
        let write = WriteBlob { partition: term.partition, epoch: term.lease.epoch(), name, value };
        let attempt = move || {
            let write = write.clone();
            async move {
                term.lease.check_write()?;
                term.logs.checkpoints.write(write).await
            }
        };
        self.running.push(until_stored(term.timers, attempt).boxed());
        if self.running.len() >= WRITES_AT_ONCE { self.running.try_next().await.map(drop) } else { Ok(()) }
    }

    async fn finish(&mut self) -> Result<(), Failure> {
        while self.running.try_next().await?.is_some() {}
        Ok(())
    }
}

impl Checkpointer {
    /// Returns the earliest position that the new checkpoint does not cover.
    pub(super) async fn write(&mut self, term: &Arc<Term>) -> Result<Position, Failure> {
        let (cut, live) = {
            let mut shard = term.shard.lock();
            term.counters.checkpointing_bytes.store(shard.journal_bytes() as u64, Ordering::Relaxed);
            let cut = shard.cut(term);
            shard.release_throttled(term, env::now());
            (cut, shard.rows().bytes())
        };
        let journal = without_overwritten(cut.journal);
        let changed: usize = journal.iter().map(Write::weight).sum();
        // A small segment counts as larger, which bounds how many there are.
        let least = term.tuning.segment_bytes / 4;
        let stored: usize = self.segments.iter().map(|segment| segment.weight.max(least)).sum();
        let sweeps = !journal.is_empty() && stored + changed > live + live / 2;
        // After mass deletion the queue is far too long, and a lap costs less than was deleted.
        let whole_lap = sweeps && (changed.max(least) >= live || stored > 4 * live);

        let mut writes = Writes { term, running: FuturesUnordered::new() };
        let mut sweep = self.last.sweep.clone();
        let mut journal = journal.into_iter().filter(|_| !whole_lap).peekable();
        while journal.peek().is_some() {
            let rows = take_weight(&mut journal, term.tuning.segment_bytes);
            self.append(&mut writes, Segment { rows, written_at: sweep.clone() }).await?;
        }
        let lap_end = Sweep { lap: sweep.lap + 1, ..sweep.clone() };
        let mut budget = if whole_lap { usize::MAX } else { usize::from(sweeps) * changed.max(least) };
        while budget > 0 && sweep < lap_end {
            let rows = next_rows(term, &mut sweep, budget.min(term.tuning.segment_bytes));
            budget = budget.saturating_sub(rows.iter().map(Write::weight).sum());
            if !rows.is_empty() {
                self.append(&mut writes, Segment { rows, written_at: sweep.clone() }).await?;
            }
        }
        writes.finish().await?;
        while let Some(old) = self
            .segments
            .pop_front_if(|old| (old.written_at.lap + 1, &old.written_at.next_key) <= (sweep.lap, &sweep.next_key))
        {
            self.garbage.push(format::name(SEGMENTS, old.epoch, old.number));
        }

        // Recovery skips what the checkpoint covers, so it would never log these.
        term.flush_decisions().await;
        let (horizon, pending, floor) = (cut.horizon, cut.pending, cut.floor);
        self.last =
            Checkpoint { partitions: term.cluster.partitions, horizon, pending, floor, segments: self.runs(), sweep };
        let name = format::name(MANIFESTS, term.lease.epoch(), self.manifests_written);
        self.manifests_written += 1;
        writes.start(name.clone(), Some(format::encode(&self.last))).await?;
        writes.finish().await?;
        let bytes: usize = self.segments.iter().map(|segment| segment.weight).sum();
        term.counters.checkpoint_bytes.store(bytes as u64, Ordering::Relaxed);

        for name in self.garbage.drain(..).chain(self.manifest.replace(name)).chain(cut.retired_marks) {
            writes.start(name, None).await?;
        }
        writes.finish().await.map(|()| cut.covered)
    }

    async fn append(&mut self, writes: &mut Writes<'_>, segment: Segment) -> Result<(), Failure> {
        let (epoch, number) = (writes.term.lease.epoch(), self.segments_written);
        self.segments_written += 1;
        let blob = format::encode(&segment);
        let weight = segment.rows.iter().map(Write::weight).sum();
        self.segments.push_back(Stored { epoch, number, written_at: segment.written_at, weight });
        writes.start(format::name(SEGMENTS, epoch, number), Some(blob)).await
    }

    fn runs(&self) -> Vec<SegmentRun> {
        let mut runs: Vec<SegmentRun> = Vec::new();
        for &Stored { epoch, number, .. } in &self.segments {
            match runs.last_mut() {
                Some(run) if run.epoch == epoch => run.last = number,
                _ => runs.push(SegmentRun { epoch, first: number, last: number }),
            }
        }
        runs
    }
}

/// Drops every write that a later put or delete makes pointless.
fn without_overwritten(mut journal: Vec<Write>) -> Vec<Write> {
    let mut replaced = HashSet::new();
    journal.reverse();
    journal.retain(|write| {
        if write.offset.is_none() { replaced.insert(write.key.clone()) } else { !replaced.contains(&write.key) }
    });
    journal.reverse();
    journal
}

/// The first writes that together reach this weight.
fn take_weight(writes: &mut impl Iterator<Item = Write>, weight: usize) -> Vec<Write> {
    let (mut taken, mut total) = (Vec::new(), 0);
    while total < weight
        && let Some(write) = writes.next()
    {
        total += write.weight();
        taken.push(write);
    }
    taken
}

/// The rows at the sweep, as they are now. They may be newer than the cut, which does no harm:
/// replaying the log over them ends in the same state.
fn next_rows(term: &Term, sweep: &mut Sweep, weight: usize) -> Vec<Write> {
    let (shard, from) = (term.shard.lock(), sweep.next_key.clone());
    let rows = shard.rows().range(&from, &[]);
    let mut rows = rows.map(|(key, value)| Write { key, value: Some(value), offset: None });
    let taken = take_weight(&mut rows, weight);
    *sweep = match rows.next() {
        Some(next) => Sweep { lap: sweep.lap, next_key: next.key },
        None => Sweep { lap: sweep.lap + 1, next_key: Bytes::new() },
    };
    taken
}
