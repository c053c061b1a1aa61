//! The paper's point: a coordinator dies after its vote requests went out.
//!
//! Nothing is let through to the coordinator once the commit begins, so it cannot hear a vote. It is
//! killed when the receivers' traces show that all its requests have arrived.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cornus_client::{Client, Op, Outcome, Protocol, TxnId};
use cornus_commit::LogKind;
use cornus_proto::{Body, TraceControl, reply};
use futures::future::try_join_all;
use serde::Serialize;

use super::insist;
use crate::chaos::{Network, key_on, patience, seconds, within};
use crate::local::{LocalCluster, Spec};
use crate::status::Monitor;

const COORDINATOR: &str = "c1";
const PARTITIONS: u32 = 3;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub protocol: &'static str,
    /// Whether the survivors had to wait for the coordinator.
    pub blocked: bool,
    /// From the kill until every survivor had served its key of the transaction.
    pub served_after_s: f64,
    /// From the kill, if they were blocked.
    pub coordinator_restarted_after_s: Option<f64>,
    pub outcome: &'static str,
}

pub struct Scene {
    local: LocalCluster,
    network: Network,
    monitor: Monitor,
    /// How long the coordinator stays down under a protocol that blocks. Under any other it stays
    /// down until the survivors have finished.
    pub downtime: Duration,
    /// The coordinator's connections stay open, as when its machine is lost.
    pub silent: bool,
    pub tell: fn(&str),
}

impl Scene {
    /// Starts three partitions with no standby. The spec must name no external store.
    pub async fn start(spec: Spec) -> Result<Self> {
        let local = LocalCluster::create(&Spec { partitions: PARTITIONS, standbys: 0, ..spec })?;
        let (network, monitor) = (Network::between(&local).await?, Monitor::new(local.cluster()));
        local.start_all().await?;
        let downtime = local.cluster().timers.commit();
        Ok(Self { local, network, monitor, downtime, silent: false, tell: |_| {} })
    }

    /// Fails if a protocol that should not block does, or if the transaction is half applied.
    pub async fn play(&self, protocol: Protocol) -> Result<Row> {
        let (cluster, client) = (self.local.cluster(), self.local.client()?);
        let keys: Vec<_> = (0..PARTITIONS).map(|partition| key_on(cluster, partition, protocol.name())).collect();
        let id = self.strand(&client.via(COORDINATOR)?.protocol(protocol)?, protocol, &keys).await?;
        let killed = Instant::now();
        let tell = |what: &str| (self.tell)(&format!("{protocol}: {:5.2} s  {what}", killed.elapsed().as_secs_f64()));
        tell("the vote requests are out, and the coordinator is killed");

        let read = |(key, owner): (&String, &cornus_net::config::ComputeNode)| {
            let (client, get) = (client.via(&owner.node.name), [Op::get(key)]);
            async move { within(Duration::MAX, async || client.clone()?.run(get.clone()).await).await }
        };
        let served = || try_join_all(keys.iter().zip(&cluster.compute).skip(1).map(read));
        // The coordinator's partition takes part, and only its owner can settle an intent.
        let may_block = protocol.blocks() || protocol.is_witnessed();
        let limit = if may_block { self.downtime } else { patience(cluster) };
        let blocked = tokio::time::timeout(limit, served()).await.is_err();
        let down = killed.elapsed();
        ensure!(!blocked || may_block, "under {protocol} the keys are still locked after {limit:?}");
        tell(if blocked {
            "the keys are still locked; restarting the coordinator"
        } else {
            "the survivors serve the keys"
        });
        self.network.heal();
        self.local.restart(COORDINATOR)?;
        if blocked {
            let waited = tokio::time::timeout(patience(cluster), served()).await;
            waited.map_err(|_| anyhow!("under {protocol} the keys stay locked though the coordinator is back"))??;
            tell("the survivors serve the keys");
        }
        let served_after_s = seconds(if blocked { killed.elapsed() } else { down });
        self.local.wait_ready().await?;
        Ok(Row {
            protocol: protocol.name(),
            blocked,
            served_after_s,
            coordinator_restarted_after_s: blocked.then(|| seconds(down)),
            outcome: check_whole(&client, id, &keys).await?,
        })
    }

    /// Leaves a transaction on `keys` with its votes asked for and its coordinator dead.
    async fn strand(&self, client: &Client, protocol: Protocol, keys: &[String]) -> Result<TxnId> {
        let (cluster, puts) = (self.local.cluster(), |value| keys.iter().map(move |key| Op::put(key, value)));
        insist(client, &puts("old").collect::<Vec<_>>()).await?;
        // Some protocols take only whole transactions.
        let is_whole = !protocol.carries_everything();
        let opened = within(patience(cluster), async || {
            let mut txn = client.begin().await;
            if is_whole { Ok(txn) } else { txn.execute(puts("new")).await.map(|_| txn) }
        });
        let txn = opened.await?;
        let id = txn.id();
        self.requests_seen(Some(id), protocol).await?;
        cluster.nodes().for_each(|node| self.network.cut(&node.name, COORDINATOR));

        // Where no votes are asked for, the commit begins with the coordinator's own writes.
        let writes = if protocol.logs_decision() { 1 } else { keys.len() };
        let copies = if protocol.log() == LogKind::Quorum { cluster.storage.len() } else { 1 };
        let due = if protocol.asks_for_votes() { keys.len() - 1 } else { writes * copies };
        let arrived = async {
            let mut seen = 0;
            while seen < due {
                seen += self.requests_seen(Some(id), protocol).await?;
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            arrived = arrived => arrived?,
            ended = txn.commit_with(puts("new").filter(|_| is_whole)) => bail!("the commit ended before the coordinator could be killed: {:?}", ended.map(drop)),
        }
        if self.silent {
            cluster.nodes().for_each(|node| self.network.cut(COORDINATOR, &node.name));
        }
        self.local.kill(COORDINATOR)?;
        self.requests_seen(None, protocol).await?;
        Ok(id)
    }

    /// How many of the coordinator's requests have arrived since the last call. Every node goes on
    /// to trace `next`.
    async fn requests_seen(&self, next: Option<TxnId>, protocol: Protocol) -> Result<usize> {
        let cluster = self.local.cluster();
        let labels: &[_] = match () {
            () if !protocol.carries_everything() => &["execute"],
            () if protocol.asks_for_votes() => &["vote request"],
            () => &["log once", "accept"],
        };
        let running = cluster.nodes().filter(|node| self.local.pid(&node.name).is_some());
        let traces = running.map(|node| {
            within(patience(cluster), async || {
                let control = Body::Trace(TraceControl { txn: next });
                reply!(TraceLog, self.monitor.call(&node.name, patience(cluster), control).await?)
            })
        });
        let messages = try_join_all(traces).await?.into_iter().flat_map(|trace| trace.messages);
        let remote = messages.filter(|message| message.from == COORDINATOR && message.to != COORDINATOR);
        Ok(remote.filter(|message| labels.contains(&message.label.as_str())).count())
    }
}

/// Every key must agree with what `outcome` says.
async fn check_whole(client: &Client, id: TxnId, keys: &[String]) -> Result<&'static str> {
    let found = insist(client, &keys.iter().map(Op::get).collect::<Vec<_>>()).await?;
    let outcome = within(patience(client.cluster()), async || client.outcome(id).await).await;
    let (outcome, due) = match outcome.context("cannot settle the transaction")? {
        Outcome::Committed => ("committed", "new"),
        _ => ("aborted", "old"),
    };
    let values: Vec<_> = found.into_iter().map(|result| result.value.unwrap_or_default()).collect();
    ensure!(values.iter().all(|value| value == due), "transaction {id} {outcome}, and its keys hold {values:?}");
    Ok(outcome)
}
