//! The keys workload on the stores that Cornus is compared with.

use anyhow::{Context, Result};
use futures::future::LocalBoxFuture;

use super::{Pace, Row, driver, run_prefix};
use crate::workload::Requests;
use crate::workload::etcd::Etcd;
use crate::workload::nats::Nats;

/// Measures etcd's own put-if-absent of 1 KB, and removes the keys, also if `stop` resolves first.
pub async fn etcd_baseline(url: &str, pace: &Pace, stop: impl Future<Output = ()>) -> Result<Row> {
    pace.validate()?;
    let etcd = Etcd::connect(url, &run_prefix()).await?;
    let row = baseline(Peer::Etcd(&etcd), pace, stop).await;
    let removed = etcd.remove().await.context("cannot remove the keys from etcd");
    row.and_then(|row| removed.map(|()| row))
}

/// The same in a new key-value bucket of NATS.
pub async fn nats_baseline(url: &str, pace: &Pace, stop: impl Future<Output = ()>) -> Result<Row> {
    pace.validate()?;
    let nats = Nats::connect(url).await?;
    let row = baseline(Peer::Nats(&nats), pace, stop).await;
    let removed = nats.remove().await.context("cannot remove the bucket from NATS");
    row.and_then(|row| removed.map(|()| row))
}

enum Peer<'a> {
    Etcd(&'a Etcd),
    Nats(&'a Nats),
}

impl<'a> Peer<'a> {
    /// Boxed as `Bench`'s turns are, so that both sides' clients are compiled alike.
    fn measure(self, pace: &'a Pace) -> LocalBoxFuture<'a, Result<Row>> {
        match self {
            Self::Etcd(etcd) => Box::pin(trials("etcd", etcd, pace)),
            Self::Nats(nats) => Box::pin(trials("nats", nats, pace)),
        }
    }
}

async fn trials(name: &str, store: &impl Requests, pace: &Pace) -> Result<Row> {
    let mut tallies = Vec::new();
    for trial in 0..pace.trials {
        tallies.push(driver::trial(store, pace, trial, &[]).await?);
    }
    Ok(Row::new(name, false, &tallies))
}

async fn baseline(peer: Peer<'_>, pace: &Pace, stop: impl Future<Output = ()>) -> Result<Row> {
    tokio::select! {
        row = peer.measure(pace) => row,
        () = stop => Err(anyhow::anyhow!("interrupted")),
    }
}
