//! Checkpoints, and the trimming that they allow.
//!
//! A checkpoint is a manifest and a queue of segments. Each new one appends the writes since the
//! last, and, once the queue has grown well past the partition, as many bytes again of current rows
//! from a sweep that circles the table. A segment is dropped when the sweep has gone a full lap past
//! it. So a checkpoint costs at most twice what changed, the queue stays near twice the partition's
//! size, and commits wait only while one segment's rows are picked up.

mod format;
mod load;
mod write;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cornus_net::env;
use cornus_planted::{Bug, planted};
use cornus_proto::{Checkpoint, Failure, Position, Serving, Sweep, Trim, TxnId};

use crate::term::{Term, until_stored};

/// An idle partition still checkpoints after this many intervals, to let the others trim.
const IDLE_INTERVALS: u32 = 3;

pub(crate) struct Checkpointer {
    last: Checkpoint,
    /// Oldest first.
    segments: VecDeque<Stored>,
    /// Blobs that no manifest will name again.
    garbage: Vec<String>,
    manifest: Option<String>,
    manifests_written: u64,
    segments_written: u64,
}

struct Stored {
    epoch: u64,
    number: u64,
    written_at: Sweep,
    weight: usize,
}

impl Checkpointer {
    pub(crate) fn last(&self) -> &Checkpoint {
        &self.last
    }

    /// Checkpoints and trims until storage refuses.
    pub(crate) async fn run(mut self, term: &Arc<Term>) -> Failure {
        let mut idle = 0;
        loop {
            self.announce(term);
            let unfinished = !self.last.pending.is_empty();
            if unfinished || idle >= IDLE_INTERVALS || term.shard.lock().has_changed_since(self.last.horizon) {
                idle = 0;
                if let Err(failure) = self.checkpoint_and_trim(term).await {
                    return failure;
                }
            }
            idle += 1;
            let _ = env::timeout(env::jitter(term.timers.checkpoint()), term.checkpoint_due.notified()).await;
        }
    }

    fn announce(&self, term: &Term) {
        term.routes.announce(Serving { partition: term.partition, epoch: term.lease.epoch(), floor: self.last.floor });
    }

    async fn checkpoint_and_trim(&mut self, term: &Arc<Term>) -> Result<(), Failure> {
        let covered = self.write(term).await?;
        let trim = self.trim(term, covered);
        let trimmed = term.logs.all().map(|log| until_stored(term.timers, move || log.trim(trim)));
        futures::future::try_join_all(trimmed).await?;
        term.counters.checkpointing_bytes.store(0, Ordering::Relaxed);
        Ok(())
    }

    /// A slot may be forgotten once no partition can need it and no client may still ask for it.
    fn trim(&self, term: &Term, covered: Position) -> Trim {
        let own = self.last.floor.min(term.id_aged(retention(term)));
        let watermark = if planted(Bug::TrimIgnoresPeers) { own } else { term.routes.floors().fold(own, TxnId::min) };
        Trim { partition: term.partition, epoch: term.lease.epoch(), watermark, covered }
    }
}

/// Counted from a transaction's start.
fn retention(term: &Term) -> Duration {
    term.timers.txn_lifetime + term.timers.commit() + term.timers.outcome_retention
}

/// The partitions whose floors have stopped rising.
pub(crate) fn trim_held_by(term: &Term) -> Vec<u32> {
    let slack = term.timers.checkpoint() * (2 * IDLE_INTERVALS);
    let expected = term.id_aged(term.timers.txn_lifetime + slack);
    let settled_in = term.started.elapsed() > slack;
    (0..)
        .zip(term.routes.floors())
        .filter(|(_, floor)| settled_in && *floor < expected)
        .map(|(partition, _)| partition)
        .collect()
}
