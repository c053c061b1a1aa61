//! Draws one real commit from what each node saw of it.

use std::time::Duration;

use cornus_client::{Client, Op};
use cornus_commit::Protocol;
use cornus_net::{Node, env};
use cornus_proto::{Body, Empty, TraceControl, TracedMessage, TxnId, reply};
use futures::future::join_all;

use super::millis;
use crate::report::{Arrow, Timeline};
use crate::status::Monitor;
use crate::survey::Survey;

const CLOCK_READINGS: usize = 5;
const MOST_TRACES: usize = 3;
const TYPICAL_OVER_MEDIAN: f64 = 1.1;
const PALETTE: [&str; 10] = [
    "vote request",
    "log once",
    "append",
    "logged",
    "vote",
    "forwarded vote",
    "accept",
    "accepted",
    "decision",
    "appended",
];

pub(super) struct Tracer<'a> {
    monitor: &'a Monitor,
    patience: Duration,
    link: Duration,
    /// The coordinator's first.
    lanes: Vec<Lane>,
}

struct Lane {
    node: String,
    label: String,
    /// Its wall clock less ours.
    clock_us: i64,
}

impl<'a> Tracer<'a> {
    /// Nodes that do not answer get no lane.
    pub(super) async fn new(survey: &'a Survey, nodes: &[(&str, Option<&str>)], link: Duration) -> Self {
        let (cluster, monitor) = (survey.cluster(), survey.monitor());
        let patience = cluster.timers.attempt();
        let roles = std::iter::once("coordinator").chain(std::iter::repeat("participant"));
        let compute = nodes.iter().filter_map(|(name, _)| cluster.node(name)).zip(roles);
        let storage = cluster.storage.iter().map(|storage| (&storage.node, "storage"));
        let lanes = compute.chain(storage).map(async |(Node { name, .. }, role)| {
            let label =
                format!("{role} {name}{}", survey.region(name).map(|region| format!(", {region}")).unwrap_or_default());
            Some(Lane { node: name.clone(), label, clock_us: clock_offset(monitor, name, patience).await? })
        });
        Self { monitor, patience, link, lanes: join_all(lanes).await.into_iter().flatten().collect() }
    }

    /// Traces again while the commit was much slower than the median, and keeps the quickest.
    pub(super) async fn typical_commit(
        &self,
        protocol: Protocol,
        client: &Client,
        writes: &[Op],
        median_ms: f64,
    ) -> anyhow::Result<Timeline> {
        let mut kept = self.commit(protocol, client, writes.to_vec()).await?;
        for _ in 1..MOST_TRACES {
            if kept.until_ms > median_ms * TYPICAL_OVER_MEDIAN {
                let next = self.commit(protocol, client, writes.to_vec()).await?;
                kept = std::cmp::min_by(kept, next, |a, b| a.until_ms.total_cmp(&b.until_ms));
            }
        }
        Ok(kept)
    }

    async fn commit(&self, protocol: Protocol, client: &Client, writes: Vec<Op>) -> anyhow::Result<Timeline> {
        let mut txn = client.begin().await;
        let (first, last) = if protocol.carries_everything() { (writes, Vec::new()) } else { (Vec::new(), writes) };
        if !first.is_empty() {
            txn.execute(first).await?;
        }
        self.control(Some(txn.id())).await;
        let committed = txn.commit_with(last).await;
        // The decision is still on its way to the participants, and belongs in the picture.
        tokio::time::sleep(self.link + Duration::from_millis(10)).await;
        let messages = self.control(None).await;
        let committed = committed?;
        Ok(draw(protocol, &self.lanes, &messages, millis(committed.prepare + committed.commit)))
    }

    async fn control(&self, txn: Option<TxnId>) -> Vec<TracedMessage> {
        let calls = self
            .lanes
            .iter()
            .map(|lane| self.monitor.call(&lane.node, self.patience, Body::Trace(TraceControl { txn })));
        let logs = join_all(calls).await.into_iter().filter_map(|answer| reply!(TraceLog, answer.ok()?).ok());
        logs.flat_map(|log| log.messages).collect()
    }
}

/// From the quickest of a few pings. An offset that the ping's own length can explain is none.
async fn clock_offset(monitor: &Monitor, node: &str, patience: Duration) -> Option<i64> {
    let mut readings = Vec::new();
    for _ in 0..CLOCK_READINGS {
        let sent = env::wall_micros();
        let pong = reply!(Pong, monitor.call(node, patience, Body::Ping(Empty {})).await.ok()?).ok()?;
        let half = env::wall_micros().saturating_sub(sent) / 2;
        readings.push((half, pong.wall_us.wrapping_sub(sent + half) as i64));
    }
    readings.into_iter().min().map(|(half, offset)| if offset.unsigned_abs() <= half + 1 { 0 } else { offset })
}

/// Time starts with the coordinator's first message. Of what is sent after the answer, only the
/// decision is drawn.
fn draw(protocol: Protocol, lanes: &[Lane], messages: &[TracedMessage], answer_ms: f64) -> Timeline {
    let on_lane = |node: &str, micros: u64| {
        let lane = lanes.iter().position(|lane| lane.node == node)?;
        Some((lane, (micros as i64).wrapping_sub(lanes[lane].clock_us) as f64 / 1e3))
    };
    let arrow = |message: &TracedMessage| {
        let ((from, sent_ms), (to, received_ms)) =
            on_lane(&message.from, message.sent_us).zip(on_lane(&message.to, message.received_us))?;
        (from != to).then(|| Arrow { from, to, sent_ms, received_ms, label: message.label.clone() })
    };
    let mut arrows: Vec<_> = messages.iter().filter_map(arrow).collect();
    arrows.sort_by(|a, b| a.sent_ms.total_cmp(&b.sent_ms));
    let start = arrows.iter().find(|arrow| arrow.from == 0).map_or(0.0, |first| first.sent_ms);
    arrows.retain_mut(|arrow| {
        arrow.sent_ms -= start;
        arrow.received_ms -= start;
        arrow.label == "decision" || (arrow.label != "log decision" && (0.0..answer_ms).contains(&arrow.sent_ms))
    });
    Timeline {
        title: protocol.to_string(),
        lanes: lanes.iter().map(|lane| lane.label.clone()).collect(),
        palette: PALETTE.map(str::to_owned).into(),
        arrows,
        span: Some((answer_ms, format!("answered at {answer_ms:.1} ms"))),
        until_ms: answer_ms,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_ahead_does_not_bend_the_arrows() {
        let lanes = [("c1", 0), ("c2", 5_000_000)].map(|(node, clock_us)| Lane {
            node: node.into(),
            label: node.into(),
            clock_us,
        });
        let message = |from: &str, to: &str, label: &str, sent_us, received_us| TracedMessage {
            from: from.into(),
            to: to.into(),
            label: label.into(),
            sent_us,
            received_us,
        };
        let messages = [
            message("c2", "c1", "vote", 6_035_000, 1_069_000),
            message("c1", "c2", "vote request", 1_000_000, 6_034_000),
        ];
        let drawn = draw(Protocol::CORNUS, &lanes, &messages, 69.0).arrows;
        let times: Vec<_> = drawn.iter().map(|arrow| (arrow.from, arrow.sent_ms, arrow.received_ms)).collect();
        assert_eq!(times, [(0, 0.0, 34.0), (1, 35.0, 69.0)]);
    }
}
