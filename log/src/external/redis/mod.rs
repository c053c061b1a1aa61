//! Redis. Each call is one script, which checks the epoch and the watermark as it writes.
//!
//! A partition has six keys under `cornus:CLUSTER:{PARTITION}:`. The braces keep them on one node
//! of a Redis Cluster.
//!
//! | Key | Holds |
//! |---|---|
//! | `states` | A hash of id to slot, without the data |
//! | `data` | A hash of id to data |
//! | `live`, `done` | The ids in order: those that a scan must look at, and the rest |
//! | `marks` | The owner and the watermark |
//! | `blobs` | A hash of name to checkpoint blob |

mod acl;
mod connection;
mod hazards;
mod script;
mod values;
mod votes;

use std::sync::Arc;

pub use acl::{RedisUser, redis_users};
use async_trait::async_trait;
use bytes::Bytes;
use connection::Connection;
use cornus_net::env;
use cornus_proto::{
    Fence, LogDecisions, LogOnce, Owner, Record, Renew, ScanSlots, Slot, State, Trim, TxnId, WriteBlob, limits,
};
use redis::cmd;
use values::{id, number, position};
use votes::Votes;

use super::link::Link;
use super::target::{Target, partition_in};
use super::{Backend, format};
use crate::{Capabilities, Checkpoints, Log, Result};

/// Slots that one script decides or trims. The server does nothing else meanwhile.
const STEP_SLOTS: usize = 250;
const PAGE_SLOTS: usize = 256;
const KEYS: [&str; 6] = ["states", "data", "live", "done", "marks", "blobs"];

fn key(cluster: &str, partition: impl std::fmt::Display, name: &str) -> String {
    format!("cornus:{cluster}:{{{partition}}}:{name}")
}

struct Redis {
    cluster: String,
    link: Link,
    connection: Arc<Connection>,
    /// Scans and checkpoints have their own, so that no vote or renewal queues behind them.
    bulk: Connection,
    partitions: Vec<Arc<Votes>>,
}

pub(super) async fn open(target: &Target) -> Result<Arc<dyn Backend>> {
    let connection = Arc::new(Connection::new(target)?);
    let votes =
        |partition| Votes::new(connection.clone(), target.link.clone(), key(&target.cluster, partition, "states"));
    let redis = Redis {
        cluster: target.cluster.clone(),
        link: target.link.clone(),
        bulk: Connection::new(target)?,
        partitions: (0..target.partitions).map(votes).map(Arc::new).collect(),
        connection,
    };
    redis.connection.run::<()>(env::now() + redis.link.attempt() * 2, &cmd("PING")).await?;
    Ok(Arc::new(redis))
}

impl Redis {
    fn states(&self, partition: u32) -> Result<&str> {
        Ok(&partition_in(&self.partitions, partition)?.states)
    }

    fn key(&self, partition: u32, name: &str) -> Result<String> {
        partition_in(&self.partitions, partition).map(|_| key(&self.cluster, partition, name))
    }
}

#[async_trait]
impl Log for Redis {
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    async fn log_once(&self, write: LogOnce) -> Result<Record> {
        write.validate()?;
        partition_in(&self.partitions, write.partition)?.write(write).await
    }

    async fn log(&self, decisions: LogDecisions) -> Result<()> {
        let states = self.states(decisions.partition)?;
        for step in decisions.decisions.chunks(STEP_SLOTS) {
            let outcomes: Vec<u8> = step.iter().map(|decided| State::decided(decided.commit) as u8).collect();
            let mut call = script::LOG.on(states);
            call.arg(&outcomes);
            for decided in step {
                call.arg(&id(decided.txn));
            }
            self.connection.run::<()>(self.link.deadline(), &call).await?;
        }
        Ok(())
    }

    async fn read(&self, partition: u32, txn: TxnId) -> Result<Record> {
        let mut call = script::READ.on(self.states(partition)?);
        values::answer(self.connection.run(self.link.deadline(), call.arg(&id(txn))).await?)
    }

    async fn scan(&self, scan: ScanSlots) -> Result<Vec<Slot>> {
        type Page = (Option<Bytes>, Vec<(Bytes, Bytes, Option<Bytes>)>);
        let (mut slots, mut next) = (Vec::new(), Some(scan.from));
        while let Some(from) = next {
            let mut call = script::SCAN.on(self.states(scan.partition)?);
            call.arg(&id(from)).arg(PAGE_SLOTS).arg(limits::PAGE_BYTES);
            let (after, page): Page = self.bulk.run(self.link.bulk_deadline(), &call).await?;
            for (txn, slot, data) in page {
                let data = data.as_ref().map(format::unseal).transpose()?.unwrap_or_default();
                let record = Record { data, ..values::record(&slot)? };
                if record.needs_recovery() {
                    slots.push(Slot { txn: values::parse_id(&txn)?, record });
                }
            }
            next = after.as_deref().map(values::parse_id).transpose()?;
        }
        Ok(slots)
    }

    async fn owner(&self, partition: u32) -> Result<Owner> {
        values::owner(self.connection.run(self.link.deadline(), &script::OWNER.on(self.states(partition)?)).await?)
    }

    async fn fence(&self, fence: Fence) -> Result<Owner> {
        let mut call = script::FENCE.on(self.states(fence.partition)?);
        call.arg(&number(fence.epoch)).arg(&number(fence.claim));
        values::owner(self.connection.run(self.link.deadline(), &call).await?)
    }

    async fn renew(&self, renew: Renew) -> Result<()> {
        let (mut call, pulse) = (script::RENEW.on(self.states(renew.partition)?), renew.lease.pulse);
        call.arg(&number(pulse.epoch)).arg(&position(pulse)).arg(&format::encode(&renew.lease)[..]);
        self.connection.run(self.link.deadline(), &call).await
    }

    async fn trim(&self, trim: Trim) -> Result<()> {
        let (mut forgetting, mut from) = (true, id(TxnId::default()).to_vec());
        while forgetting || !from.is_empty() {
            let mut call = script::TRIM.on(self.states(trim.partition)?);
            call.arg(&number(trim.epoch)).arg(&id(trim.watermark)).arg(&position(trim.covered));
            let next: Bytes;
            (forgetting, next) = self.bulk.run(self.link.deadline(), call.arg(STEP_SLOTS).arg(&from)).await?;
            from = next.into();
        }
        Ok(())
    }
}

#[async_trait]
impl Checkpoints for Redis {
    async fn write(&self, write: WriteBlob) -> Result<()> {
        format::check_blob(&write)?;
        let mut call = script::WRITE_BLOB.on(self.states(write.partition)?);
        call.arg(&number(write.epoch)).arg(&write.name);
        if let Some(value) = &write.value {
            call.arg(&format::seal(value)[..]);
        }
        self.bulk.run(self.link.bulk_deadline(), &call).await
    }

    async fn read(&self, partition: u32, name: &str) -> Result<Option<Bytes>> {
        format::check_blob_name(name)?;
        let blobs = self.key(partition, "blobs")?;
        let value: Option<Bytes> = self.bulk.run(self.link.bulk_deadline(), cmd("HGET").arg(blobs).arg(name)).await?;
        value.as_ref().map(format::unseal).transpose()
    }

    async fn list(&self, partition: u32, prefix: &str) -> Result<Vec<String>> {
        let blobs = self.key(partition, "blobs")?;
        let mut names: Vec<String> = self.bulk.run(self.link.deadline(), cmd("HKEYS").arg(blobs)).await?;
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        Ok(names)
    }
}

#[async_trait]
impl Backend for Redis {
    async fn remove(&self) -> Result<()> {
        for partition in 0..self.partitions.len() {
            let keys = KEYS.map(|name| key(&self.cluster, partition, name));
            self.connection.run::<()>(self.link.deadline(), cmd("UNLINK").arg(&keys)).await?;
        }
        Ok(())
    }

    async fn hazards(&self) -> Result<Vec<String>> {
        hazards::find(&self.connection, self.link.deadline()).await
    }

    async fn plain_write(&self, name: &str, value: Bytes) -> Result<()> {
        let blobs = self.key(0, "blobs")?;
        self.connection.run(self.link.deadline(), cmd("HSET").arg(blobs).arg(name).arg(&format::seal(&value)[..])).await
    }
}
