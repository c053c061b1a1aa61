//! Keeps a node's disk and memory in proportion to its state.
//!
//! All groups share the write-ahead log, so an idle one would pin it. They therefore snapshot
//! together, once the log has outgrown what the snapshots copy, which keeps the cost per write constant.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cornus_consensus::raft::Group;
use cornus_net::env::{self, Slice};
use futures::future::try_join_all;

use crate::service::Service;
use crate::state::{Backing, LogState};

/// Given time, even this little garbage is worth collecting.
const QUIET_GARBAGE_BYTES: u64 = 256 * 1024;
/// A slot's data soon goes, so copying it is mostly wasted. The log may grow this much larger.
const LOG_BYTES_A_SLOT_BYTE: u64 = 3;
/// However small the state, a follower that makes progress may hold up this many rounds of snapshots.
const LOGS_KEPT_FOR_FOLLOWERS: u64 = 3;

/// Returns only with an error.
pub(crate) async fn run(service: &Service, backing: &Arc<Backing>) -> io::Result<()> {
    let compacting = compact_when_due(service, backing.tuning.compact_bytes);
    let merging = merge_when_due(service, backing);
    tokio::try_join!(biased; compacting, spill_when_due(service, backing), merging).map(drop)
}

/// The bytes of a node's state, over all its groups and acceptors.
#[derive(Default)]
pub(crate) struct Sizes {
    slots: u64,
    /// What a snapshot copies of the rows, which leaves out those in packs.
    rows: u64,
    state: u64,
    /// The largest shelf on the disk.
    shelf: u64,
    /// What new snapshots would free.
    snapshots: u64,
}

impl Sizes {
    pub(crate) fn of(service: &Service) -> Self {
        let mut sizes = Self::default();
        for (partition, group) in (0..).zip(service.groups()) {
            let (_, acceptor, acceptor_snapshot) = service.acceptors.sizes(partition);
            let ((slots, rows), state) = group.with_state(|state| (state.snapshot_bytes(), state.bytes()));
            sizes.slots += acceptor + slots;
            sizes.rows += rows;
            sizes.state += state;
            sizes.shelf = sizes.shelf.max(group.with_state(|state| state.table().shelf_disk_bytes()));
            sizes.snapshots += acceptor_snapshot + group.replaceable_bytes();
        }
        sizes
    }

    /// What new snapshots would take.
    fn copied(&self) -> u64 {
        self.slots + self.rows
    }

    /// What snapshots and merges may write before they free anything.
    pub(crate) fn rewritten(&self) -> u64 {
        self.copied() + self.shelf
    }
}

async fn compact_when_due(service: &Service, compact_bytes: u64) -> io::Result<()> {
    let timers = service.endpoint.cluster().timers;
    // The snapshots replace the segments before `keep`.
    let (mut last, mut keep) = (env::now(), 0);
    loop {
        env::sleep(timers.unit()).await;
        let (sizes, is_short) = (Sizes::of(service), service.room.is_short());
        let kept = service.wal.bytes_before(keep);
        let grown = service.wal.stats().bytes.saturating_sub(kept);
        let quiet = last.elapsed() > timers.checkpoint() * 3;
        let least = if quiet { QUIET_GARBAGE_BYTES.min(compact_bytes) } else { compact_bytes };
        // Where space is short, it counts for more than the cost of copying.
        let worth_copying = if is_short && quiet { 0 } else { LOG_BYTES_A_SLOT_BYTE * sizes.slots + sizes.rows };
        // Past this, a follower that is catching up is better served by a new snapshot.
        let waits_for_followers = !is_short && kept + grown < 2 * sizes.state + LOGS_KEPT_FOR_FOLLOWERS * compact_bytes;
        // Trimming can leave a snapshot much larger than the state, with no write to set off the next.
        if grown >= least.max(worth_copying) || sizes.snapshots >= 2 * sizes.copied() + least {
            let last_keep = std::mem::replace(&mut keep, service.wal.rotate().await?);
            take_snapshots(service).await?;
            purge(service, waits_for_followers).await?;
            // Entries that are still there a whole round later are going nowhere.
            service.groups().iter().for_each(|group| group.move_entries_up_to(last_keep));
            drop_segments(service, keep, compact_bytes).await?;
            last = env::now();
        } else if kept > 0 {
            purge(service, waits_for_followers).await?;
            drop_segments(service, keep, compact_bytes).await?;
        }
        if is_short || last.elapsed() > timers.checkpoint() * 10 {
            service.wal.drop_spares().await?;
        }
    }
}

async fn take_snapshots(service: &Service) -> io::Result<()> {
    for group in service.groups() {
        spill_if_due(group, Duration::ZERO).await?;
        group.snapshot().await?;
    }
    service.acceptors.snapshot().await?;
    // A follower that is a round trip behind should get entries, not the snapshot.
    env::sleep(service.endpoint.cluster().timers.unit()).await;
    Ok(())
}

async fn purge(service: &Service, waits_for_followers: bool) -> io::Result<()> {
    let groups = service.groups().iter();
    if waits_for_followers {
        try_join_all(groups.map(|group| group.purge_unneeded())).await?;
    } else {
        try_join_all(groups.map(|group| group.purge())).await?;
    }
    Ok(())
}

/// Frees the segments before `keep` in which no group has an entry.
async fn drop_segments(service: &Service, keep: u64, compact_bytes: u64) -> io::Result<()> {
    let needed = service.groups().iter().filter_map(|group| group.first_segment()).fold(keep, u64::min);
    if service.wal.bytes_before(needed) > 0 {
        service.wal.durable().await?;
        service.wal.drop_before(needed, compact_bytes / 8).await?;
    }
    Ok(())
}

async fn spill_when_due(service: &Service, backing: &Arc<Backing>) -> io::Result<()> {
    let timers = service.endpoint.cluster().timers;
    let mut last_look = env::now();
    loop {
        env::sleep(timers.unit()).await;
        let looks_for_waste = last_look.elapsed() > timers.checkpoint() * 3;
        for group in service.groups() {
            let is_due = |state: &mut LogState| {
                state.wants_snapshot() || (looks_for_waste && state.table().hides_much_of_its_shelf())
            };
            if group.with_state(is_due) {
                group.snapshot().await?;
            }
            spill_if_due(group, timers.checkpoint()).await?;
        }
        if looks_for_waste {
            last_look = env::now();
        }
        if backing.packs.has_unused() || backing.shelves.has_unused() {
            let backing = backing.clone();
            env::blocking(move || backing.packs.remove_unused().and_then(|()| backing.shelves.remove_unused())).await?;
        }
    }
}

/// Apart from the spills, which a long merge must not hold up.
async fn merge_when_due(service: &Service, backing: &Backing) -> io::Result<()> {
    let slack = backing.tuning.slack_bytes();
    loop {
        env::sleep(service.endpoint.cluster().timers.unit()).await;
        for shelf in backing.shelves.unmerged() {
            let free_bytes = service.room.free_bytes().unwrap_or(u64::MAX);
            env::blocking(move || shelf.merge(slack, free_bytes)).await?;
        }
    }
}

async fn spill_if_due(group: &Group<LogState>, idle: Duration) -> io::Result<()> {
    let spill = async {
        let due = group.with_state(|state| state.table().should_spill(idle).then(|| state.table().clone()));
        let Some(frozen) = due else { return Ok(()) };
        let mut spilled = env::blocking(move || frozen.spill()).await?;
        let mut slice = Slice::begin();
        while group.with_state(|state| state.table().forget_some(&mut spilled)) {
            slice.pause().await;
        }
        Ok(())
    };
    if group.with_state(|state| state.table().should_spill(idle)) {
        group.between_snapshots(spill).await
    } else {
        Ok(())
    }
}
