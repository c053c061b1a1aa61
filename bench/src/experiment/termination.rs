//! Times the termination protocol, on a transaction whose coordinator has stopped with all the votes
//! asked for and no decision sent.
//!
//! One participant is paused while the commit begins, which holds the coordinator at that moment for
//! as long as it takes to pause it too.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use cornus_client::{Op, Protocol};

use super::record::{Record, extremes};
use crate::local::LocalCluster;
use crate::status::Monitor;

const COORDINATOR: &str = "c1";
const HELD_BACK: &str = "c2";
/// For the vote requests to leave. If they have not, nobody is in doubt and the trial is repeated
/// with twice as long.
const HEAD_START: Duration = Duration::from_millis(30);
/// Seldom, so that asking does not disturb what is timed.
const POLL: Duration = Duration::from_millis(150);
const TRIES: u32 = 5;

/// Summed over the survivors.
#[derive(Clone, Copy, Default)]
struct Counts {
    terminations: u64,
    micros: u64,
    in_doubt: u64,
}

enum Ending {
    /// The mean of the survivors' times, in ms, and how many they were.
    Terminated(f64, u64),
    Blocked(Duration),
}

/// A protocol that blocks is tried once.
pub(super) async fn measure(local: &LocalCluster, protocol: Protocol, trials: u32, record: Record) -> Result<Record> {
    let (mut times, mut samples) = (Vec::new(), 0);
    for _ in 0..trials {
        match trial(local, protocol).await? {
            Ending::Blocked(time) => return Ok(Record { blocked_ms: Some(time.as_millis() as f64), ..record }),
            Ending::Terminated(ms, survivors) => {
                times.push(ms);
                samples += survivors;
            }
        }
    }
    let (mean_low_ms, mean_high_ms) = extremes(times.iter().copied());
    let mean_ms = Some(times.iter().sum::<f64>() / times.len() as f64);
    Ok(Record { mean_ms, mean_low_ms, mean_high_ms, samples, ..record })
}

async fn trial(local: &LocalCluster, protocol: Protocol) -> Result<Ending> {
    let mut cause = "no participant was in doubt".to_owned();
    for doublings in 0..TRIES {
        local.wait_ready().await?;
        let ending = strand(local, protocol, HEAD_START * (1 << doublings)).await;
        local.resume(HELD_BACK).and(local.resume(COORDINATOR))?;
        match ending {
            Ok(Some(ending)) => return Ok(ending),
            Ok(None) => {}
            Err(error) => cause = format!("{error:#}"),
        }
    }
    bail!("cannot strand a transaction: {cause}")
}

async fn strand(local: &LocalCluster, protocol: Protocol, head_start: Duration) -> Result<Option<Ending>> {
    let (cluster, fresh) = (local.cluster(), rand::random::<u32>());
    let key_on =
        |partition| (0..).map(|n| format!("{fresh}-{n}")).find(|key| cluster.partition_of(key.as_bytes()) == partition);
    let writes = (0..cluster.partitions).filter_map(key_on).map(|key| Op::put(key, [0; 100]));
    let (client, monitor) = (local.client()?.via(COORDINATOR)?.protocol(protocol)?, Monitor::new(cluster));
    // It opens the links that the timed one will use.
    client.run(writes.clone()).await?;
    let before = counts_at_rest(local, &monitor).await?;
    let mut txn = client.begin().await;
    txn.execute(writes).await?;

    local.pause(HELD_BACK)?;
    let mut commit = Box::pin(txn.commit());
    if tokio::time::timeout(head_start, &mut commit).await.is_ok() {
        return Ok(None);
    }
    local.pause(COORDINATOR)?;
    local.resume(HELD_BACK)?;

    let (paused, survivors) = (Instant::now(), u64::from(cluster.partitions) - 1);
    loop {
        tokio::time::sleep(POLL).await;
        let now = counts(local, &monitor).await?;
        let ended = now.terminations.saturating_sub(before.terminations);
        if ended >= survivors {
            return Ok(Some(Ending::Terminated(
                now.micros.saturating_sub(before.micros) as f64 / 1e3 / ended as f64,
                ended,
            )));
        }
        // Time for the time-out, for a round of termination, and to spare.
        if paused.elapsed() > cluster.timers.commit_step() * 5 / 2 {
            return Ok((now.in_doubt >= survivors).then(|| Ending::Blocked(paused.elapsed())));
        }
    }
}

/// Waits until the last trial's transaction has ended everywhere.
async fn counts_at_rest(local: &LocalCluster, monitor: &Monitor) -> Result<Counts> {
    let start = Instant::now();
    loop {
        let counts = counts(local, monitor).await?;
        if counts.in_doubt == 0 {
            return Ok(counts);
        }
        ensure!(start.elapsed() < local.cluster().timers.commit(), "an earlier transaction stays in doubt");
        tokio::time::sleep(POLL).await;
    }
}

async fn counts(local: &LocalCluster, monitor: &Monitor) -> Result<Counts> {
    let (cluster, mut sum) = (local.cluster(), Counts::default());
    for name in cluster.compute.iter().map(|compute| &compute.node.name).filter(|name| *name != COORDINATOR) {
        let answer =
            monitor.call(name, cluster.timers.attempt(), cornus_proto::Body::AskStatus(Default::default())).await;
        let status =
            answer.and_then(|body| cornus_proto::reply!(ComputeStatus, body)).context("a survivor is silent")?;
        sum.terminations += status.terminations;
        sum.micros += status.termination_total_us;
        sum.in_doubt += status.in_doubt;
    }
    Ok(sum)
}
