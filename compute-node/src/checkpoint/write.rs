//! Writes the next checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use cornus_net::env::{self, Slice};
use cornus_planted::{Bug, planted};
use cornus_proto::{Checkpoint, Failure, Position, Segment, SegmentRun, Sweep, TxnId, Write, WriteBlob};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, TryStreamExt};

use super::format::{self, IDS, MANIFESTS, SEGMENTS};
use super::{Checkpointer, Stored};
use crate::participant;
use crate::retry::until_stored;
use crate::tenure::Tenure;
use cornus_core::shard::{seen, without_overwritten};

/// Few enough that a vote never queues behind much.
const WRITES_AT_ONCE: usize = 8;
const IDS_PER_BLOB: usize = 1 << 15;
/// A longer journal is sifted off the node's thread.
const WRITES_SIFTED_IN_PLACE: usize = 4096;

/// Blob writes under way.
struct Writes<'a> {
    tenure: &'a Tenure,
    running: FuturesUnordered<BoxFuture<'a, Result<(), Failure>>>,
    slice: Slice,
}

impl<'a> Writes<'a> {
    fn new(tenure: &'a Tenure) -> Self {
        Self { tenure, running: FuturesUnordered::new(), slice: Slice::begin() }
    }

    async fn start(&mut self, name: String, value: Option<Bytes>) -> Result<(), Failure> {
        let tenure = self.tenure;
        let write = WriteBlob { partition: tenure.partition, epoch: tenure.lease.epoch(), name, value };
        let attempt = move || {
            let write = write.clone();
            async move {
                tenure.lease.check_write()?;
                tenure.logs.checkpoints.write(write).await
            }
        };
        self.running.push(until_stored(tenure.timers, attempt).boxed());
        self.slice.pause().await;
        if self.running.len() >= WRITES_AT_ONCE { self.running.try_next().await.map(drop) } else { Ok(()) }
    }

    async fn finish(&mut self) -> Result<(), Failure> {
        while self.running.try_next().await?.is_some() {}
        Ok(())
    }
}

impl Checkpointer {
    /// Returns the earliest position that the new checkpoint does not cover.
    pub(super) async fn write(&mut self, tenure: &Arc<Tenure>) -> Result<Position, Failure> {
        let mut wanted_floor = tenure.id_aged(tenure.timers.txn_lifetime);
        if planted(Bug::FloorFollowsOwnClock) {
            wanted_floor = TxnId::first_at(env::wall_micros() - tenure.timers.txn_lifetime.as_micros() as u64);
        }
        let take_cut = || {
            participant::change(tenure, |shard| {
                tenure.counters.checkpointing_bytes.fetch_add(shard.journal_bytes() as u64, Ordering::Relaxed);
                shard.cut(wanted_floor, &**tenure)
            })
        };
        let (mut cut, live) = (take_cut(), tenure.shard.lock().rows().bytes());
        let (journal, changed) = sift(std::mem::take(&mut cut.journal)).await;
        // A small segment counts as larger, which bounds how many there are.
        let least = tenure.tuning.segment_bytes / 4;
        let stored: usize = self.segments.iter().map(|segment| segment.weight.max(least)).sum();
        let sweeps = !journal.is_empty() && stored + changed > live + live / 2;
        // After mass deletion the queue is far too long, and a lap costs less than was deleted.
        let whole_lap = sweeps && (changed.max(least) >= live || stored > 4 * live);

        let mut writes = Writes::new(tenure);
        let mut sweep = self.last.sweep.clone();
        self.append_journal(&mut writes, journal, Some(&sweep).filter(|_| !whole_lap)).await?;
        let lap_end = Sweep { lap: sweep.lap + 1, ..sweep.clone() };
        let mut budget = if whole_lap { usize::MAX } else { usize::from(sweeps) * changed.max(least) };
        while budget > 0 && sweep < lap_end {
            let rows = next_rows(tenure, &mut sweep, budget.min(tenure.tuning.segment_bytes));
            budget = budget.saturating_sub(rows.iter().map(Write::weight).sum());
            if !rows.is_empty() {
                self.append(&mut writes, Segment { rows, written_at: sweep.clone() }).await?;
            }
        }
        let mut committed = std::mem::take(&mut cut.committed);
        self.garbage.append(&mut cut.retired);
        if sweeps && tenure.shard.lock().has_run_logged_ops() && !planted(Bug::OperationsReplayedTwice) {
            // Swept rows may hold later commits. Operations must not run over those again, so a second cut has them.
            cut = take_cut();
            committed.append(&mut cut.committed);
            self.garbage.append(&mut cut.retired);
            self.append_journal(&mut writes, sift(std::mem::take(&mut cut.journal)).await.0, Some(&sweep)).await?;
        } else if sweeps {
            // A salvage must know of all that a checkpoint holds.
            committed.extend(tenure.shard.lock().committed_since_cut());
        }
        self.append_ids(&mut writes, &committed).await?;
        writes.finish().await?;
        while let Some(old) = self
            .segments
            .pop_front_if(|old| (old.written_at.lap + 1, &old.written_at.next_key) <= (sweep.lap, &sweep.next_key))
        {
            self.garbage.push(format::name(SEGMENTS, old.epoch, old.number));
        }

        // Recovery skips what the checkpoint covers, so it would never log these.
        tenure.flush_decisions().await;
        let (horizon, pending, floor) = (cut.horizon, cut.pending, cut.floor);
        self.last =
            Checkpoint { partitions: tenure.cluster.partitions, horizon, pending, floor, segments: self.runs(), sweep };
        let bytes: usize = self.segments.iter().map(|segment| segment.weight).sum();
        tenure.counters.checkpoint_bytes.store(bytes as u64, Ordering::Relaxed);
        self.store_manifest(tenure).await?;
        participant::change(tenure, |shard| shard.line_saved(cut.line_us, &**tenure));
        Ok(cut.covered)
    }

    /// Without `written_at`, a whole lap makes the journal needless. Even freeing it takes time.
    async fn append_journal(
        &mut self,
        writes: &mut Writes<'_>,
        journal: Vec<Write>,
        written_at: Option<&Sweep>,
    ) -> Result<(), Failure> {
        let mut journal = journal.into_iter().peekable();
        while journal.peek().is_some() {
            let rows = take_weight(&mut journal, writes.tenure.tuning.segment_bytes);
            match written_at {
                Some(sweep) => self.append(writes, Segment { rows, written_at: sweep.clone() }).await?,
                None => writes.slice.pause().await,
            }
        }
        Ok(())
    }

    /// Stores the last checkpoint's manifest, and then deletes what no manifest needs any more.
    pub(super) async fn store_manifest(&mut self, tenure: &Tenure) -> Result<(), Failure> {
        let (mut writes, name) =
            (Writes::new(tenure), format::name(MANIFESTS, tenure.lease.epoch(), self.manifests_written));
        self.manifests_written += 1;
        writes.start(name.clone(), Some(format::encode(&self.last))).await?;
        writes.finish().await?;
        for name in self.garbage.drain(..).chain(self.manifest.replace(name)) {
            writes.start(name, None).await?;
        }
        writes.finish().await
    }

    /// No manifest names these blobs: whichever of them a new owner finds is true.
    async fn append_ids(&mut self, writes: &mut Writes<'_>, committed: &[TxnId]) -> Result<(), Failure> {
        for ids in committed.chunks(IDS_PER_BLOB).map(seen::stored) {
            let name = format::name(IDS, writes.tenure.lease.epoch(), self.id_blobs_written);
            self.id_blobs_written += 1;
            self.id_blobs.push((name.clone(), ids.spans.last().map_or(0, |latest| latest.span)));
            writes.start(name, Some(format::encode(&ids))).await?;
        }
        Ok(())
    }

    async fn append(&mut self, writes: &mut Writes<'_>, segment: Segment) -> Result<(), Failure> {
        let (epoch, number) = (writes.tenure.lease.epoch(), self.segments_written);
        self.segments_written += 1;
        let blob = format::encode(&segment);
        let weight = segment.rows.iter().map(Write::weight).sum();
        env::spend(segment.rows.len(), weight);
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

/// The writes that no later one makes pointless, and their weight.
async fn sift(journal: Vec<Write>) -> (Vec<Write>, usize) {
    let is_short = journal.len() <= WRITES_SIFTED_IN_PLACE;
    let job = move || {
        let kept = without_overwritten(journal);
        let weight = kept.iter().map(Write::weight).sum();
        (kept, weight)
    };
    if is_short { job() } else { env::blocking(job).await }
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
fn next_rows(tenure: &Tenure, sweep: &mut Sweep, weight: usize) -> Vec<Write> {
    let (shard, from) = (tenure.shard.lock(), sweep.next_key.clone());
    let rows = shard.rows().range(&from, &[]);
    let mut rows = rows.map(|(key, value)| Write { key, value: Some(value), offset: None });
    let taken = take_weight(&mut rows, weight);
    *sweep = match rows.next() {
        Some(next) => Sweep { lap: sweep.lap, next_key: next.key },
        None => Sweep { lap: sweep.lap + 1, next_key: Bytes::new() },
    };
    taken
}
