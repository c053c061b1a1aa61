//! Puts a backup into a new cluster.

use std::path::Path;

use anyhow::{Context, ensure};
use bytes::Bytes;
use cornus_client::{Client, Op};
use cornus_log::Keys;
use cornus_net::Endpoint;
use cornus_proto::{Write, limits};
use futures::{StreamExt, TryStreamExt, stream};

use crate::file::{self, Summary};

const KEYS_AT_ONCE: usize = 64;

/// The cluster must be running, empty and not yet in use. Nothing is written unless the whole file
/// is sound.
pub async fn restore(endpoint: &Endpoint, path: &Path) -> anyhow::Result<Summary> {
    let (summary, cluster) = (file::verify(path)?, endpoint.cluster());
    let keys = cluster.backend.is_none().then(|| Keys::new(endpoint));
    let named = summary.named_keys;
    ensure!(
        keys.is_some() || named == 0,
        "the backup has {named} named keys, which only Cornus's own storage nodes can hold"
    );
    let client = (summary.writes > 0 || !cluster.compute.is_empty())
        .then(|| Client::with_endpoint(endpoint.clone()))
        .transpose()?;
    let in_use = format!("the cluster {} holds data; restore into a new one", cluster.name);
    if let Some(client) = &client {
        let first = client.transact(async |txn| txn.execute([Op::scan("", "", 1)]).await).await?;
        ensure!(first.iter().all(|result| result.rows.is_empty()), in_use);
    }
    if let Some(keys) = &keys {
        ensure!(keys.scan(Bytes::new(), 1).await?.is_empty(), in_use);
    }
    let written = write_all(path, client.as_ref(), keys.as_ref()).await;
    written.context("the restore stopped part-way; start again with a new cluster").map(|()| summary)
}

async fn write_all(path: &Path, client: Option<&Client>, keys: Option<&Keys>) -> anyhow::Result<()> {
    let mut reader = file::open(path)?;
    while let Some(block) = reader.next_block()? {
        if let Some(keys) = keys {
            let created = stream::iter(block.named_keys).map(|entry| keys.once(entry.key, entry.value));
            created.buffer_unordered(KEYS_AT_ONCE).try_for_each(|_| async { Ok(()) }).await?;
        }
        if let Some(client) = client {
            // A patch counts for the whole value that it changes, so a batch may prove too large.
            let mut batch = limits::TXN_OPS;
            let mut rest = &block.writes[..];
            while !rest.is_empty() {
                let (writes, later) = rest.split_at(batch.min(rest.len()));
                match client.transact(async |txn| txn.execute(writes.iter().map(operation)).await).await {
                    Ok(_) => rest = later,
                    Err(cornus_client::Error::Aborted { reason, .. }) if !reason.is_transient() && batch > 1 => {
                        batch /= 2
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
    }
    Ok(())
}

fn operation(write: &Write) -> Op {
    match (&write.value, write.offset) {
        (None, _) => Op::delete(&write.key),
        (Some(value), None) => Op::put(&write.key, value),
        (Some(value), Some(offset)) => Op::patch(&write.key, offset, value),
    }
}
