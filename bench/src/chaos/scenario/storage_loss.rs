//! How long commits pause when a storage node is killed.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use cornus_client::Protocol;
use futures::future::join_all;
use serde::Serialize;

use crate::chaos::pulse::Pulse;
use crate::chaos::{patience, within};
use crate::local::LocalCluster;
use crate::report::millis;
use crate::status::Monitor;

pub const BEAT: Duration = Duration::from_millis(20);
/// How long commits are watched before the kill, and again once they all flow after it.
const WATCH: Duration = Duration::from_secs(3);

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub killed: String,
    /// How many Raft groups it led.
    pub led: usize,
    pub protocol: &'static str,
    /// The longest time with no commit, before the kill and after it.
    pub gap_before_ms: f64,
    pub gap_after_ms: f64,
    /// After the kill.
    pub slowest_commit_ms: Option<f64>,
    pub failed: usize,
}

/// Kills `node` while a write on every partition starts each [`BEAT`] under each protocol, and
/// restarts it afterwards. If `silent` it is paused, so that its connections stay open as when its
/// machine is lost.
pub async fn lose(local: &LocalCluster, node: &str, protocols: &[Protocol], silent: bool) -> Result<Vec<Row>> {
    let (cluster, client) = (local.cluster(), local.client()?);
    let pulse = |&protocol: &Protocol| {
        anyhow::Ok(Pulse::new(
            protocol.to_string(),
            vec![client.protocol(protocol)?],
            (0..cluster.partitions).collect(),
        ))
    };
    let pulses = protocols.iter().map(pulse).collect::<Result<Vec<_>>>()?;
    let watch = async || {
        let since = Instant::now();
        let stuck = || protocols.iter().zip(&pulses).find(|(_, pulse)| !pulse.has_committed_since(since));
        let flowing = within(patience(cluster), async || stuck().map_or(Ok(()), Err)).await;
        flowing.map_err(|(protocol, _)| anyhow!("nothing commits under {protocol}"))?;
        tokio::time::sleep(WATCH).await;
        anyhow::Ok(())
    };
    let trial = async {
        watch().await?;
        let status = Monitor::new(cluster).status().await;
        let led = (0..cluster.partitions).filter_map(|group| status.leader(group)).filter(|(name, _)| *name == node);
        let (led, killed) = (led.count(), Instant::now());
        if silent {
            local.pause(node)?
        } else {
            local.kill(node)?
        }
        watch().await?;
        anyhow::Ok((led, killed, Instant::now()))
    };
    let (led, killed, end) = tokio::select! {
        trial = trial => trial?,
        _ = join_all(pulses.iter().map(|pulse| pulse.beat(BEAT))) => return Ok(Vec::new()),
    };
    local.restart(node)?;
    local.wait_ready().await?;
    let row = |(protocol, pulse): (&Protocol, &Pulse)| {
        let longest = |start, end| millis(pulse.gaps(start, end).into_iter().max().unwrap_or_default());
        Row {
            killed: node.to_owned(),
            led,
            protocol: protocol.name(),
            gap_before_ms: longest(killed - WATCH, killed),
            gap_after_ms: longest(killed, end),
            slowest_commit_ms: pulse.slowest_since(killed).map(millis),
            failed: pulse.failures_since(killed),
        }
    };
    Ok(protocols.iter().zip(&pulses).map(row).collect())
}
