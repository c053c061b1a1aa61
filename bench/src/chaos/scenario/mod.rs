//! One fault or one load each, placed exactly, with the figures that follow from it.

pub mod coordinator;
pub mod growth;
pub mod large;
pub mod storage_loss;
mod usage;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cornus_client::{Client, Op, OpResult};

use super::{key_on, patience, within};
use crate::local::LocalCluster;

/// Retries whatever fails, so it is for reads and for writes that may be applied twice.
async fn insist(client: &Client, ops: &[Op]) -> Result<Vec<OpResult>, cornus_client::Error> {
    Ok(within(patience(client.cluster()), async || client.run(ops.to_vec()).await).await?.results)
}

/// Kills these nodes at once, starts them again, and times how long it is until a write on every
/// partition has committed.
async fn time_restart(local: &LocalCluster, nodes: &[&str], limit: Duration) -> Result<Duration> {
    let cluster = local.cluster();
    let writes = || (0..cluster.partitions).map(|partition| Op::put(key_on(cluster, partition, "restart"), ""));
    local.check_alive()?;
    nodes.iter().try_for_each(|node| local.pause(node))?;
    nodes.iter().try_for_each(|node| local.kill(node))?;
    let start = Instant::now();
    nodes.iter().try_for_each(|node| local.restart(node))?;
    // A fresh client each time, since an old one dials less and less often.
    let served = within(limit, async || match local.check_alive() {
        Ok(()) => local.client()?.run(writes()).await.map(|_| Ok(start.elapsed())),
        Err(death) => Ok(Err(death)),
    });
    served.await.context("the cluster does not serve after the restart")?
}

fn every_node(local: &LocalCluster) -> Vec<&str> {
    local.cluster().nodes().map(|node| node.name.as_str()).collect()
}
