//! Creating lasting named keys with compare-and-swap: through the Rust client, or with a gRPC call for each.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use cornus_log::Keys;
use cornus_net::{Cluster, ConfigError, Endpoint};
use cornus_proto::log_client::LogClient;
use cornus_proto::{CompareAndSwap, FailureKind, ListKeys, WriteKeys, limits, partition_of};
use serde::Serialize;
use tonic::Code;
use tonic::transport::Channel;

use super::fresh::{FreshKeys, VALUE_BYTES};
use super::{Attempt, Phases, Requests, Rng};
use crate::status::Monitor;

#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct KeysSettings {
    /// A plain gRPC call for each key, in place of the Rust client's stream.
    pub unary: bool,
    pub value_bytes: usize,
}

impl Default for KeysSettings {
    fn default() -> Self {
        Self { unary: false, value_bytes: VALUE_BYTES }
    }
}

pub(crate) struct NamedKeys {
    keys: Keys,
    fresh: FreshKeys,
    partitions: u32,
    /// For unary calls: each partition's leader.
    leaders: Vec<LogClient<Channel>>,
    created: Cell<u64>,
}

impl NamedKeys {
    pub(crate) async fn new(cluster: &Arc<Cluster>, settings: &KeysSettings, prefix: &str) -> Result<Self> {
        let needs = |what| ConfigError::new(format_args!("the keys workload needs {what}"));
        ensure!(!cluster.storage.is_empty(), needs("Cornus's own storage nodes"));
        ensure!(!settings.unary || cluster.tls.is_none(), needs("a cluster without TLS for unary calls"));
        let leaders = if settings.unary { dial_leaders(cluster).await? } else { Vec::new() };
        let (keys, partitions) = (Keys::new(&Endpoint::client(cluster.clone())), cluster.partitions);
        Ok(Self {
            keys,
            fresh: FreshKeys::new(prefix, settings.value_bytes),
            partitions,
            leaders,
            created: Cell::new(0),
        })
    }

    async fn for_each_page(&self, mut visit: impl AsyncFnMut(Vec<Bytes>) -> Result<()>) -> Result<()> {
        let (prefix, mut start) = (Bytes::from(self.fresh.prefix.clone()), Some(Bytes::new()));
        while start.is_some() {
            let limit = Some(limits::KEY_WRITES.min(limits::TXN_BYTES / self.fresh.value.len().max(1)) as u32);
            let page = self.keys.list(ListKeys { prefix: prefix.clone(), start, limit, keys_only: Some(true) }).await?;
            visit(page.entries.into_iter().map(|entry| entry.key).collect()).await?;
            start = page.next;
        }
        Ok(())
    }

    pub(crate) async fn check(&self) -> Result<Option<String>> {
        let (mut found, created) = (0, self.created.get());
        self.for_each_page(async |keys| {
            found += keys.len() as u64;
            Ok(())
        })
        .await?;
        ensure!(found >= created, "{created} keys were created, and only {found} are there");
        Ok(Some(format!("{created} keys were created, and {found} are there")))
    }

    pub(crate) async fn remove(&self) -> Result<()> {
        let remove = async |keys: Vec<Bytes>| {
            for partition in 0..self.partitions {
                let own = keys.iter().filter(|key| partition_of(key, self.partitions) == partition);
                let write = own.cloned().fold(WriteKeys::default(), WriteKeys::delete);
                if !write.writes.is_empty() {
                    self.keys.write(write).await?;
                }
            }
            Ok(())
        };
        self.for_each_page(remove).await
    }

    /// Whether it swapped, or what to count in place of that.
    async fn create(&self, key: Bytes) -> Result<Result<bool, Attempt>> {
        let value = Some(self.fresh.value.clone());
        let Some(leader) = self.leaders.get(partition_of(&key, self.partitions) as usize) else {
            return match self.keys.compare_and_swap(key, 0, value).await {
                Ok(swap) => Ok(Ok(swap.swapped)),
                Err(failure) if failure.is(FailureKind::Overloaded) => Ok(Err(Attempt::Aborted)),
                Err(failure) if failure.is_transient() => Ok(Err(Attempt::Unknown)),
                Err(failure) => Err(failure.into()),
            };
        };
        let swap = CompareAndSwap { key, expected_version: 0, value, request_id: rand::random::<u64>().max(1) };
        match leader.clone().compare_and_swap(swap).await {
            Ok(swap) => Ok(Ok(swap.get_ref().swapped)),
            Err(status) if status.code() == Code::ResourceExhausted => Ok(Err(Attempt::Aborted)),
            Err(status) if status.code() == Code::Unavailable => Ok(Err(Attempt::Unknown)),
            Err(status) => Err(anyhow::anyhow!("{}", status.message())),
        }
    }
}

/// With one connection for each node, as etcd's client has.
async fn dial_leaders(cluster: &Arc<Cluster>) -> Result<Vec<LogClient<Channel>>> {
    let (status, mut leaders) = (Monitor::new(cluster).status().await, vec![None; cluster.partitions as usize]);
    for (name, status) in &status.storage {
        let (Some(node), Ok(status)) = (cluster.node(name), status) else { continue };
        let client = LogClient::new(Channel::from_shared(format!("http://{}", node.address))?.connect_lazy());
        for (leader, _) in leaders.iter_mut().zip(&status.groups).filter(|(_, group)| group.serving) {
            *leader = Some(client.clone());
        }
    }
    leaders.into_iter().collect::<Option<_>>().context("a partition has no leader")
}

impl Requests for NamedKeys {
    type Request = ();

    fn draw(&self, _: u32, _: &mut Rng) {}

    async fn attempt(&self, _: u32, (): &()) -> Result<Attempt> {
        match self.create(self.fresh.next().into()).await? {
            Ok(swapped) => ensure!(swapped, "a fresh key exists already"),
            Err(attempt) => return Ok(attempt),
        }
        self.created.update(|created| created + 1);
        Ok(Attempt::Committed(Phases::default()))
    }
}
