//! One large partition: loaded, checkpointed, recovered, and read back.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cornus_client::{Client, Op};
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;

use super::usage::Usage;
use super::{every_node, insist, time_restart};
use crate::chaos::{patience, seconds, within};
use crate::local::{LocalCluster, Spec};
use crate::status::Monitor;

const ROW_BYTES: usize = 1000;
/// So a batch is one megabyte.
const BATCH_ROWS: u64 = 1000;
const BATCHES_AT_ONCE: usize = 4;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub phase: &'static str,
    pub seconds: f64,
    #[serde(flatten)]
    pub peak: Usage,
}

/// Gives `done` each phase as it ends. Rows are 1,000 random bytes.
pub async fn measure(spec: Spec, megabytes: u64, mut done: impl FnMut(Row)) -> Result<()> {
    let local = LocalCluster::start(&Spec { partitions: 1, standbys: 0, ..spec }).await?;
    let (client, limit) = (local.client()?, patience(local.cluster()) + Duration::from_secs(megabytes));
    let mut phase = async |phase, work: std::pin::Pin<Box<dyn Future<Output = Result<()>> + '_>>| {
        let start = Instant::now();
        let (worked, peak) = Usage::peak_during(&local, work).await;
        local.check_alive().and(worked).with_context(|| format!("in the phase \"{phase}\""))?;
        done(Row { phase, seconds: seconds(start.elapsed()), peak });
        anyhow::Ok(())
    };
    let restart = async |nodes: Vec<&str>| time_restart(&local, &nodes, limit).await.map(drop);
    phase("load", Box::pin(each_batch(megabytes, |batch| write(&client, batch)))).await?;
    phase("finish the checkpoint", Box::pin(until_checkpointed(&local, megabytes, limit))).await?;
    phase("restart the compute node", Box::pin(restart(vec!["c1"]))).await?;
    phase("restart every node", Box::pin(restart(every_node(&local)))).await?;
    phase("read every row back", Box::pin(each_batch(megabytes, |batch| verify(&client, batch)))).await
}

async fn each_batch<F: Future<Output = Result<()>>>(batches: u64, work: impl Fn(u64) -> F) -> Result<()> {
    stream::iter(0..batches).map(work).buffer_unordered(BATCHES_AT_ONCE).try_collect().await
}

fn prefix(batch: u64) -> String {
    format!("row/{batch:07}/")
}

fn rows(batch: u64) -> impl Iterator<Item = (String, Vec<u8>)> {
    let mut rng = SmallRng::seed_from_u64(batch);
    (0..BATCH_ROWS).map(move |row| {
        let mut value = vec![0; ROW_BYTES];
        rng.fill_bytes(&mut value);
        (format!("{}{row:03}", prefix(batch)), value)
    })
}

async fn write(client: &Client, batch: u64) -> Result<()> {
    insist(client, &rows(batch).map(|(key, value)| Op::put(key, value)).collect::<Vec<_>>()).await?;
    Ok(())
}

async fn verify(client: &Client, batch: u64) -> Result<()> {
    let found = insist(client, &[Op::scan_prefix(prefix(batch), 0)]).await?.into_iter().flat_map(|result| result.rows);
    let due = rows(batch).map(|(key, value)| (key.into(), value.into()));
    ensure!(found.eq(due), "the rows under {} are not those that were written", prefix(batch));
    Ok(())
}

async fn until_checkpointed(local: &LocalCluster, megabytes: u64, limit: Duration) -> Result<()> {
    let (monitor, due) = (Monitor::new(local.cluster()), megabytes * BATCH_ROWS * ROW_BYTES as u64);
    within(limit, async || {
        let bytes = monitor.status().await.owner(0).map_or(0, |(_, status)| status.checkpoint_bytes);
        ensure!(bytes >= due, "the checkpoint holds {bytes} of {due} bytes after {limit:?}");
        Ok(())
    })
    .await
}
