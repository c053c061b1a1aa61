//! What a storage node shows its operator: leaders, lag, the disk, and whether it is ready.

use std::collections::BTreeMap;

use cornus_net::observe::{Labels, Observed, Page};
use cornus_net::{Link, env};
use cornus_proto::{Failure, GroupStatus, log_server};
use parking_lot::Mutex;

use crate::service::Service;

#[derive(Default)]
pub(crate) struct Metrics {
    /// By partition: the last term in which a leader was seen, and how many have been.
    leaders: Mutex<BTreeMap<u32, (u64, u64)>>,
    /// The storage nodes that have a stream open to this one, by link.
    callers: Mutex<BTreeMap<u64, String>>,
}

impl Metrics {
    pub(crate) fn opened(&self, link: &Link) {
        if link.remote().disk != 0 {
            self.callers.lock().insert(link.id(), link.remote().node.clone());
        }
    }

    pub(crate) fn closed(&self, link: &Link) {
        self.callers.lock().remove(&link.id());
    }

    fn note_leaders(&self, groups: impl IntoIterator<Item = GroupStatus>) {
        let mut leaders = self.leaders.lock();
        for group in groups.into_iter().filter(|group| group.leader.is_some()) {
            let (term, seen) = leaders.entry(group.partition).or_default();
            *seen += u64::from(std::mem::replace(term, group.term) != group.term);
        }
    }
}

impl Service {
    /// Counts changes of leader between one scrape and the next.
    pub(crate) async fn watch_leaders<Never>(&self) -> Never {
        loop {
            self.metrics.note_leaders(self.status().groups);
            env::sleep(self.endpoint.cluster().timers.election().0).await;
        }
    }

    /// A follower that is cut off remembers its last leader, but that one's stream falls silent.
    fn has_leader(&self, group: &GroupStatus) -> bool {
        group.serving || self.metrics.callers.lock().values().any(|caller| group.leader.as_ref() == Some(caller))
    }
}

fn partition(number: u32) -> Labels {
    vec![("partition", number.to_string())]
}

impl Observed for Service {
    fn service(&self) -> &'static str {
        log_server::SERVICE_NAME
    }

    fn other_services(&self) -> &'static [&'static str] {
        &[cornus_proto::keys_server::SERVICE_NAME]
    }

    fn serving(&self) -> Result<(), Failure> {
        self.check_serving()?;
        let roster = self.endpoint.roster();
        for group in self.groups() {
            let status = group.status();
            let partition = status.partition;
            if !roster.placed(partition).iter().any(|name| name == self.endpoint.name()) {
                continue;
            }
            if !self.has_leader(&status) {
                return Err(Failure::unavailable(format_args!("partition {partition} has no leader")));
            }
            if !status.serving && !group.keeps_up() {
                return Err(Failure::unavailable(format_args!("partition {partition} is catching up")));
            }
        }
        Ok(())
    }

    fn metrics(&self, page: &mut Page) {
        let status = self.status();
        page.latencies("wal_sync_duration_seconds", "One fdatasync of the write-ahead log", self.wal.sync_times());
        page.gauge("wal_bytes", "The size of the write-ahead log", status.wal_bytes);
        if let Some(bytes) = self.room.free_bytes() {
            page.gauge("disk_free_bytes", "The space left on the data folder's file system", bytes);
        }
        page.gauge("disk_nearly_full", "Whether the free space is below the reserve", u64::from(self.room.is_short()));
        page.total_time("polling", "Processor time spent polling in place of sleep", env::time_polled());
        let mut by_group = |name, help, value: &dyn Fn(&GroupStatus) -> u64| {
            page.gauges(name, help, status.groups.iter().map(|group| (partition(group.partition), value(group))));
        };
        by_group("has_leader", "Whether this replica hears from a leader", &|group| self.has_leader(group).into());
        by_group("is_leader", "Whether this replica leads, with a majority", &|group| group.serving.into());
        by_group("raft_term", "The group's term", &|group| group.term);
        by_group("raft_last_index", "The last entry in this replica's log", &|group| group.last_index);
        by_group("raft_applied_index", "The last entry that it has applied", &|group| group.applied_index);
        by_group("slots", "Slots that are not yet trimmed", &|group| group.slots);
        by_group("state_bytes", "The size of slots, checkpoints and named keys", &|group| group.state_bytes);

        let mut lags = Vec::new();
        for group in self.groups().iter() {
            let number = group.status().partition;
            let labels = |replica| [partition(number), vec![("replica", replica)]].concat();
            lags.extend(group.lags().into_iter().map(|(replica, entries)| (labels(replica), entries)));
        }
        page.gauges("replica_lag_entries", "On a leader: the entries that each replica lacks", lags);
        self.metrics.note_leaders(status.groups);
        let leaders = self.metrics.leaders.lock();
        let changes = leaders.iter().map(|(&number, &(_, seen))| (partition(number), seen));
        page.totals("leader_changes_seen", "New leaders that this node has seen", changes);
    }
}
