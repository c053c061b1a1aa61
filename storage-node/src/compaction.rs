//! Keeps a node's disk and memory in proportion to its state.
//!
//! All groups share the write-ahead log, so an idle one would pin it. They therefore snapshot
//! together, once the log has grown as large as the state, which keeps the cost per write constant.

use std::io;

use cornus_consensus::raft::Group;
use cornus_net::env;

use crate::Tuning;
use crate::service::Service;
use crate::state::LogState;

/// Given time, even this little garbage is worth collecting.
const QUIET_GARBAGE_BYTES: u64 = 256 * 1024;

/// Returns only with an error.
pub(crate) async fn run(service: &Service, tuning: Tuning) -> io::Result<()> {
    tokio::try_join!(biased; compact_when_due(service, tuning), spill_when_due(service, tuning)).map(drop)
}

async fn compact_when_due(service: &Service, tuning: Tuning) -> io::Result<()> {
    let timers = service.endpoint.cluster().timers;
    let (mut last, mut last_keep, mut kept_bytes) = (env::now(), 0, 0);
    loop {
        env::sleep(timers.unit()).await;
        let (mut state, mut snapshots) = (0, 0);
        for (partition, group) in (0..).zip(service.groups()) {
            let (_, acceptor, acceptor_snapshot) = service.acceptors.sizes(partition);
            state += acceptor + group.with_state(|state| state.bytes());
            snapshots += acceptor_snapshot + group.snapshot_bytes();
        }
        let quiet = last.elapsed() > timers.checkpoint() * 3;
        let least = if quiet { QUIET_GARBAGE_BYTES.min(tuning.compact_bytes) } else { tuning.compact_bytes };
        let grown = service.wal.stats().bytes.saturating_sub(kept_bytes);
        // Trimming can leave a snapshot much larger than the state, with no write to set off the next.
        if grown >= least.max(state) || snapshots >= 2 * state + least {
            let keep = service.wal.rotate().await?;
            kept_bytes = compact(service, keep, std::mem::replace(&mut last_keep, keep)).await?;
            last = env::now();
        }
    }
}

/// Frees the segments before `keep`, and returns the bytes of those that must stay.
async fn compact(service: &Service, keep: u64, last_keep: u64) -> io::Result<u64> {
    for group in service.groups() {
        group.snapshot().await?;
    }
    service.acceptors.snapshot().await?;
    // A follower that is a round trip behind should get entries, not the snapshot.
    env::sleep(service.endpoint.cluster().timers.unit()).await;
    futures::future::try_join_all(service.groups().iter().map(|group| group.purge())).await?;
    // Entries that are still there a whole round later are going nowhere.
    service.groups().iter().for_each(|group| group.move_entries_up_to(last_keep));
    let needed = service.groups().iter().filter_map(|group| group.first_segment()).fold(keep, u64::min);
    service.wal.durable().await?;
    service.wal.drop_before(needed).await?;
    Ok(service.wal.bytes_before(keep))
}

async fn spill_when_due(service: &Service, tuning: Tuning) -> io::Result<()> {
    let timers = service.endpoint.cluster().timers;
    loop {
        env::sleep(timers.unit()).await;
        for group in service.groups() {
            if group.with_state(|state| state.table().should_spill(tuning.spill_bytes, timers.checkpoint())) {
                group.between_snapshots(spill(group)).await?;
            }
        }
    }
}

async fn spill(group: &Group<LogState>) -> io::Result<()> {
    let frozen = group.with_state(|state| state.table().clone());
    let spilled = env::blocking(move || frozen.spill()).await?;
    group.with_state(|state| state.table().forget_spilled(&spilled));
    Ok(())
}
