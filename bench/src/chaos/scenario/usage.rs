//! The disk and the memory that a cluster's nodes take.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;

use crate::local::LocalCluster;

const SAMPLE_EVERY: Duration = Duration::from_millis(250);

/// Each figure is that of the node which takes the most. Memory is resident, and known on Linux only.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct Usage {
    pub data_folder_mb: f64,
    pub storage_memory_mb: Option<f64>,
    pub compute_memory_mb: Option<f64>,
}

impl Usage {
    pub(super) fn now(local: &LocalCluster) -> Self {
        let (cluster, mb) = (local.cluster(), |bytes: u64| bytes as f64 / 1e6);
        let memory = |node: &cornus_net::Node| resident_bytes(local.pid(&node.name)?);
        Self {
            data_folder_mb: cluster.storage.iter().map(|storage| disk_bytes(&storage.data_dir)).max().map_or(0.0, mb),
            storage_memory_mb: cluster.storage.iter().filter_map(|storage| memory(&storage.node)).max().map(mb),
            compute_memory_mb: cluster.compute.iter().filter_map(|compute| memory(&compute.node)).max().map(mb),
        }
    }

    /// Runs `work`, and gives the peaks meanwhile.
    pub(super) async fn peak_during<T>(local: &LocalCluster, work: impl Future<Output = T>) -> (T, Self) {
        let (mut work, mut peak) = (std::pin::pin!(work), Self::default());
        loop {
            let done = tokio::time::timeout(SAMPLE_EVERY, &mut work).await;
            peak.raise_to(Self::now(local));
            if let Ok(done) = done {
                return (done, peak);
            }
        }
    }

    fn raise_to(&mut self, other: Self) {
        let larger = |a: Option<f64>, b| a.into_iter().chain(b).reduce(f64::max);
        self.data_folder_mb = self.data_folder_mb.max(other.data_folder_mb);
        self.storage_memory_mb = larger(self.storage_memory_mb, other.storage_memory_mb);
        self.compute_memory_mb = larger(self.compute_memory_mb, other.compute_memory_mb);
    }
}

/// What is allocated, as `du` counts. A file that vanishes meanwhile counts as nothing.
fn disk_bytes(path: &Path) -> u64 {
    let inside = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| disk_bytes(&entry.path()));
    inside.sum::<u64>() + path.metadata().map_or(0, |metadata| metadata.blocks() * 512)
}

fn resident_bytes(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
