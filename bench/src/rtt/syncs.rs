//! How long the storage nodes' syncs take during a run.

use std::time::Duration;

use super::percentile;
use crate::status::{Monitor, Status};

const WINDOW: Duration = Duration::from_millis(200);

/// Runs `work`, and gives the median of the mean sync in each window of its time. Nodes count only
/// totals, and in a plain mean one stall would lift the floor that median latencies are held to.
pub(super) async fn timed_during<T>(monitor: &Monitor, work: impl Future<Output = T>) -> (T, Option<Duration>) {
    let (mut last, mut means) = (monitor.status().await, Vec::new());
    let mut close_window = async || {
        let now = monitor.status().await;
        means.extend(mean(&last, &now));
        last = now;
    };
    let mut watch = async || loop {
        tokio::time::sleep(WINDOW).await;
        close_window().await;
    };
    let done = tokio::select! { done = work => done, never = watch() => never };
    close_window().await;
    (done, (!means.is_empty()).then(|| percentile(means, 50)))
}

/// Over all storage nodes, between two readings of their counters.
fn mean(before: &Status, after: &Status) -> Option<Duration> {
    let spans = before.storage.iter().zip(&after.storage).filter_map(|((_, before), (_, after))| {
        let (before, after) = (before.as_ref().ok()?, after.as_ref().ok()?);
        after.syncs.checked_sub(before.syncs).zip(after.sync_total_us.checked_sub(before.sync_total_us))
    });
    let (syncs, micros) = spans.fold((0, 0), |(syncs, micros), span| (syncs + span.0, micros + span.1));
    micros.saturating_mul(1000).checked_div(syncs).map(Duration::from_nanos)
}
