//! The round trips that predictions rest on, and the one that counts are measured in.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;
use cornus_net::Cluster;
use cornus_proto::{Body, Failure, Probe, reply};
use futures::future::join_all;

use super::percentile;
use crate::predict::Model;
use crate::status::Monitor;

const SURVEY_PINGS: u32 = 5;
const MOST_PINGS: u32 = 100;
/// Before the commits, and again after them.
const PING_FOR: Duration = Duration::from_millis(400);

pub(super) struct Links {
    pub model: Model,
    /// Whether the model has the emulated topology, and not pings.
    pub is_emulated: bool,
    /// Whether an external store's distance, which no node can time, was taken to be the link's.
    pub assumes_store: bool,
    /// The coordinator and the farthest participant.
    pub ends: [String; 2],
    patience: Duration,
    pings: Vec<Duration>,
}

impl Links {
    pub(super) async fn survey(
        cluster: &Cluster,
        monitor: &Monitor,
        nodes: &[(&str, Option<&str>)],
        voters: &[&[String]],
    ) -> Self {
        let emulated =
            Model::of_cluster(cluster, nodes, |a, b| cluster.emulated_rtt(a, b), |a| cluster.emulated_store_rtt(a));
        let (is_emulated, patience) = (!emulated.link().1.is_zero(), cluster.timers.commit());
        let store_rtt = cluster.emulate.as_ref().and_then(|emulate| emulate.store_rtt);
        let model = if is_emulated {
            emulated
        } else {
            let pinged = ping_all(cluster, monitor, nodes, patience).await;
            // A replica that does not answer is in no majority.
            let rtt = |a: &str, b: &str| pinged.get(&(a, b)).or(pinged.get(&(b, a))).copied().unwrap_or(patience);
            Model::of_cluster(cluster, nodes, rtt, |_| store_rtt.unwrap_or(rtt(nodes[0].0, nodes[1].0)))
        };
        let model = model.held_by(cluster, voters);
        let ends = [0, model.link().0].map(|participant| nodes[participant].0.to_owned());
        let assumes_store = !is_emulated && cluster.backend.is_some() && store_rtt.is_none();
        Self { model, is_emulated, assumes_store, ends, patience, pings: Vec::new() }
    }

    /// Call it while the cluster is idle: queueing under load is no part of the link.
    pub(super) async fn ping(&mut self, monitor: &Monitor) -> anyhow::Result<()> {
        let count = (PING_FOR.div_duration_f64(self.model.link().1) as u32).clamp(SURVEY_PINGS, MOST_PINGS);
        let [from, to] = &self.ends;
        let pings = probe(monitor, from, to, count, self.patience).await;
        self.pings.extend(pings.with_context(|| format!("cannot time the link from {from} to {to}"))?);
        Ok(())
    }

    pub(super) fn rtt(&self) -> Duration {
        percentile(self.pings.iter().copied(), 50)
    }
}

/// Every link that a commit may use, in one direction.
async fn ping_all<'a>(
    cluster: &'a Cluster,
    monitor: &Monitor,
    nodes: &[(&'a str, Option<&str>)],
    patience: Duration,
) -> BTreeMap<(&'a str, &'a str), Duration> {
    let storage = cluster.storage.iter().map(|storage| storage.node.name.as_str());
    let places: Vec<_> = nodes.iter().map(|&(node, _)| node).chain(storage).collect();
    let mut pairs = Vec::new();
    for (index, &from) in places.iter().enumerate() {
        let is_other_participant = (1..nodes.len()).contains(&index);
        let first = if is_other_participant { nodes.len() } else { index + 1 };
        pairs.extend(places[first..].iter().map(|&to| (from, to)));
    }
    let timed = pairs.into_iter().map(async |(from, to)| {
        Some(((from, to), percentile(probe(monitor, from, to, SURVEY_PINGS, patience).await.ok()?, 50)))
    });
    join_all(timed).await.into_iter().flatten().collect()
}

async fn probe(monitor: &Monitor, from: &str, to: &str, count: u32, limit: Duration) -> Result<Vec<Duration>, Failure> {
    let answer = monitor.call(from, limit, Body::Probe(Probe { node: to.to_owned(), count })).await?;
    Ok(reply!(Probed, answer)?.rtt_us.into_iter().map(Duration::from_micros).collect())
}
