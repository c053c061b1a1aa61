//! Whether disk, memory and restart time level off under steady load on fixed keys.
//!
//! Two fresh clusters take N and 10 N transactions, so that the first restart does not give the
//! second figure a clean start. Compaction makes a sawtooth, so sizes are peaks over the last N.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cornus_client::{Client, Op};
use futures::future::try_join_all;
use serde::Serialize;

use super::usage::Usage;
use super::{every_node, insist, time_restart};
use crate::chaos::{key_on, patience, seconds};
use crate::local::{LocalCluster, Spec};

const CLIENTS: u64 = 32;
const KEYS_OF_A_CLIENT: u64 = 32;
const VALUE_BYTES: usize = 100;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub transactions: u64,
    pub load_s: f64,
    #[serde(flatten)]
    pub peak: Usage,
    /// From starting every node, after `kill -9`, to the first commit.
    pub restart_s: f64,
}

/// Runs `rounds` times `n` transactions on a fresh cluster, at `rate` a second. Each writes every
/// partition, and the protocols take turns.
pub async fn measure(spec: &Spec, n: u64, rounds: u64, rate: u32, tell: fn(&str)) -> Result<Row> {
    let local = LocalCluster::start(spec).await?;
    let (client, start, mut peak) = (local.client()?, Instant::now(), Usage::default());
    for round in 1..=rounds {
        let loaded;
        (loaded, peak) = Usage::peak_during(&local, load(&client, n, rate)).await;
        local.check_alive().and(loaded)?;
        let memory = |mb: Option<f64>| mb.map_or("?".to_owned(), |mb| format!("{mb:.0}"));
        let (storage, compute) = (memory(peak.storage_memory_mb), memory(peak.compute_memory_mb));
        let (done, all, folder) = (round * n, rounds * n, peak.data_folder_mb);
        tell(&format!(
            "{done} of {all}: data folder {folder:.0} MB, storage memory {storage} MB, compute {compute} MB"
        ));
    }
    let load_s = seconds(start.elapsed());
    let restart = time_restart(&local, &every_node(&local), patience(local.cluster())).await?;
    let rows =
        insist(&client, &[Op::scan_prefix("growth/", 0)]).await?.into_iter().flat_map(|result| result.rows).count();
    let due = n.min(CLIENTS * KEYS_OF_A_CLIENT) * u64::from(spec.partitions);
    ensure!(rows as u64 == due, "{rows} of {due} rows are there after the restart");
    Ok(Row { transactions: n * rounds, load_s, peak, restart_s: seconds(restart) })
}

async fn load(client: &Client, n: u64, rate: u32) -> Result<()> {
    let (cluster, start, taken) = (client.cluster(), tokio::time::Instant::now(), Cell::new(0));
    let protocols = cluster.protocols();
    let one_client = async || {
        while taken.get() < n {
            let number = taken.replace(taken.get() + 1);
            tokio::time::sleep_until(start + Duration::from_secs_f64(number as f64 / f64::from(rate))).await;
            let prefix = format!("growth/{}", number % (CLIENTS * KEYS_OF_A_CLIENT));
            let value: [u8; VALUE_BYTES] = rand::random();
            let puts = (0..cluster.partitions).map(|partition| Op::put(key_on(cluster, partition, &prefix), value));
            insist(&client.protocol(protocols[number as usize % protocols.len()])?, &puts.collect::<Vec<_>>()).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..CLIENTS).map(|_| one_client())).await.map(drop)
}
