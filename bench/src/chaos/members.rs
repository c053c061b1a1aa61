//! The fault that changes the storage nodes: it shrinks the cluster, grows it again, replaces a
//! wiped node, and restarts each in turn.

use anyhow::{Context, Result, anyhow, ensure};
use cornus_log::Members;
use cornus_net::Endpoint;
use rand::seq::SliceRandom;

use super::nemesis::Stage;
use super::{patience, within};
use crate::local::LocalCluster;

pub(super) async fn change(stage: &mut Stage<'_>) -> Result<String> {
    let local = stage.local;
    let mut nodes: Vec<_> = local.cluster().storage.iter().map(|storage| storage.node.name.clone()).collect();
    ensure!(nodes.len() >= 3, "the fault `members` needs at least three storage nodes");
    // A change is refused while it would cost a majority.
    stage.network.heal();
    local
        .cluster()
        .nodes()
        .filter(|node| local.pid(&node.name).is_some())
        .try_for_each(|node| local.resume(&node.name))?;
    local.start_all().await?;
    nodes.shuffle(&mut stage.rng);
    let (leavers, replaced) = (&nodes[..(nodes.len() - 1) / 2], &nodes[nodes.len() - 1]);
    let members = || Members::new(&Endpoint::client(local.cluster().clone()));

    leavers.iter().for_each(|node| local.expect_end(node));
    members().remove(leavers).await?;
    settled(local).await?;
    for node in leavers {
        wipe(local, node)?;
        local.restart(node)?;
    }
    members().add(leavers).await?;
    settled(local).await?;

    wipe(local, replaced)?;
    members().replace(replaced).await?;
    local.restart(replaced)?;
    settled(local).await?;

    for node in &nodes {
        ensure!(
            local.terminate(node, patience(local.cluster())).await?,
            "{node} did not exit with status 0 after SIGTERM"
        );
        local.start_all().await?;
    }
    Ok(format!("removed and added {}, replaced {replaced}, restarted each", leavers.join(" ")))
}

fn wipe(local: &LocalCluster, node: &str) -> Result<()> {
    local.kill(node)?;
    Ok(std::fs::remove_dir_all(&local.cluster().storage_node(node)?.data_dir)?)
}

async fn settled(local: &LocalCluster) -> Result<()> {
    let members = Members::new(&Endpoint::client(local.cluster().clone()));
    let complete =
        async || members.progress().await?.waiting_for().map_or(Ok(()), |reason| Err(anyhow!("waiting for {reason}")));
    within(patience(local.cluster()), complete).await.context("a change of members did not complete")
}
