//! Measures how many round trips each protocol takes to commit.
//!
//! The measured transaction writes one key on the coordinator's partition and one on each other
//! participant. Its latency is the coordinator's own, from the commit request to the answer, and its
//! count is the median latency over the link's round trip as pings in the same run measure it.
//! Beside that commit, the whole of such a transaction in one request is timed, and of one that only reads.

mod keys;
mod links;
mod page;
mod progress;
mod replicas;
mod report;
mod results;
mod sample;
mod syncs;
mod trace;

use std::sync::Arc;

use anyhow::{Context, bail};
use cornus_client::Client;
use cornus_cluster::remote::Guest;
use cornus_commit::Protocol;
use cornus_net::{Cluster, ConfigError};
use keys::Keys;
use links::Links;
use progress::Progress;
pub use report::Report;
use results::Measured;
pub use results::{LEGEND, Measurement, Row};

use crate::local::{LocalCluster, Spec};
use crate::report::{Stamp, counted, millis};
use crate::statistics::percentile;
use crate::status::Status;
use crate::survey::Survey;

/// The paper's six in its order, then our two.
pub const DEFAULT_PROTOCOLS: [Protocol; 8] = [
    Protocol::TWO_PC,
    Protocol::CORNUS,
    Protocol::CORNUS_FORWARD,
    Protocol::TWO_PC_COLOCATED,
    Protocol::CORNUS_COLOCATED,
    Protocol::PAXOS_COMMIT,
    Protocol::DIRECT,
    Protocol::DIRECT_COLOCATED,
];

#[derive(Debug, Clone)]
pub struct Options {
    /// Those that the cluster's store cannot serve are left out.
    pub protocols: Vec<Protocol>,
    /// How many partitions the transaction writes, at least 2.
    pub participants: u32,
    /// The coordinator. `None` for the owner of partition 0.
    pub via: Option<String>,
    /// `None` for one on a short link and a few on a long one.
    pub clients: Option<usize>,
    /// For each protocol. `None` for as many as a few seconds give, and at least 40.
    pub samples: Option<usize>,
    /// Also traces one commit of each protocol.
    pub trace: bool,
    /// Goes before each line of progress.
    pub step: String,
}

/// Starts a cluster, measures it and removes it, also when `stop` resolves first.
pub async fn measure_local(
    spec: &Spec,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Measurement> {
    let local = LocalCluster::create(spec)?;
    let topology = spec.topology.as_ref().map_or("real", cornus_net::Topology::name);
    let run = Run::new(local.cluster(), options, &format!("{topology}, {}", store_of(spec)))?;
    let measure = async {
        run.progress.stage("starting the nodes");
        local.start_all().await?;
        run.measure().await.map_err(|error| local.check_alive().err().unwrap_or(error))
    };
    let measured = until(stop, measure).await;
    let stopped = local.stop().await;
    let mut measurement = measured?;
    stopped?;
    if local.is_in_memory() && spec.backend.is_none() {
        measurement.notes.push("The data folders were in memory, so syncs cost nothing. Set TMPDIR to a disk.".into());
    }
    Ok(measurement)
}

/// [`measure_local`], with the cluster on the machines of which this process is the guest.
#[doc(hidden)]
pub async fn measure_on_hosts(
    guest: &Guest,
    spec: &Spec,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Measurement> {
    let store = store_of(spec);
    let measure = async {
        Progress::new(format!("{}{store}", options.step)).stage("starting the nodes");
        let borrowed = guest.start(spec).await?;
        let mut measurement = Run::new(&borrowed.cluster, options, &store)?.measure().await?;
        measurement.notes.extend(borrowed.notes);
        Ok(measurement)
    };
    let measured = until(stop, measure).await;
    let stopped = guest.stop().await;
    measured.and_then(|measurement| stopped.map(|()| measurement))
}

fn store_of(spec: &Spec) -> String {
    spec.backend.as_deref().map_or_else(|| counted(spec.storage, "replica"), cornus_log::external::redact)
}

/// Measures a running cluster, and removes the keys that it wrote, also when `stop` resolves first.
pub async fn measure_running(
    cluster: &Arc<Cluster>,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Measurement> {
    let run = Run::new(cluster, options, &cluster.name)?;
    let measured = until(stop, run.measure()).await;
    match (measured, run.keys.remove().await) {
        (Err(error), Err(leftover)) => Err(leftover.context(format!("{error:#}"))),
        (measured, removed) => removed.and(measured),
    }
}

async fn until<T>(stop: impl Future<Output = ()>, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::select! {
        biased;
        () = stop => bail!("interrupted"),
        done = work => done,
    }
}

struct Run<'a> {
    cluster: &'a Arc<Cluster>,
    options: &'a Options,
    /// The coordinator's first.
    partitions: Vec<u32>,
    keys: Keys,
    progress: Progress,
}

impl<'a> Run<'a> {
    /// Lines of progress carry the `name`.
    fn new(cluster: &'a Arc<Cluster>, options: &'a Options, name: &str) -> anyhow::Result<Self> {
        let (needed, present) = (options.participants, if cluster.compute.is_empty() { 0 } else { cluster.partitions });
        if present < needed {
            let cause = format!(
                "the measured commit spans {needed} partitions, and the cluster has compute nodes for {present}"
            );
            return Err(ConfigError::new(cause).into());
        }
        let first =
            options.via.as_deref().map(|via| cluster.compute_node(via)).transpose()?.map_or(0, |via| via.partition);
        let partitions: Vec<_> = (first..first + needed).map(|partition| partition % present).collect();
        let (progress, keys) = (Progress::new(format!("{}{name}", options.step)), Keys::new(cluster, &partitions));
        Ok(Self { cluster, options, partitions, keys, progress })
    }

    async fn measure(&self) -> anyhow::Result<Measurement> {
        let (stamp, survey) = (Stamp::now(), Survey::take(self.cluster).await);
        let (status, monitor) = (survey.status(), survey.monitor());
        let nodes = self.nodes(status)?;
        let client = Client::new(self.cluster.clone())?.via(self.options.via.as_deref().unwrap_or(nodes[0].0))?;
        let served =
            self.options.protocols.iter().filter_map(|&protocol| Some((protocol, client.protocol(protocol).ok()?)));
        let clients: Vec<_> = served.collect();

        self.progress.stage("timing the links");
        let mut links = Links::survey(&survey, &self.partitions, &nodes).await;
        links.ping(monitor).await?;
        let load = sample::Load::new(self.options, links.rtt(), clients.len(), self.cluster.backend.as_deref());
        self.progress.stage("committing");
        self.keys.use_through(client);
        load.warm_up(&clients, &self.keys).await?;
        let (samples, sync) = syncs::timed_during(monitor, load.run(&clients, &self.keys, &self.progress)).await;
        let samples = samples?;
        let after = monitor.status().await;
        links.ping(monitor).await?;

        let measured = Measured { links: &links, clients: load.clients, sync };
        let mut measurement = Measurement::new(stamp, &measured, &samples);
        if self.nodes(&after).ok().as_ref() != Some(&nodes) {
            measurement.notes.push("A leader or an owner changed during the run.".to_owned());
        }
        let has_moved = |&partition: &u32| {
            after.leader(partition).is_some_and(|(_, group)| group.voters != survey.holders(partition))
        };
        if self.partitions.iter().any(has_moved) {
            measurement.notes.push("The replicas changed during the run; the count is that of its start.".to_owned());
        }
        if let Some(quality) = links.cluster.emulated.as_ref().and_then(|emulated| emulated.links.as_ref()) {
            measurement.notes.push(format!("The links are emulated with {quality}, which the predictions leave out."));
        }
        let refusals =
            self.options.protocols.iter().filter_map(|&protocol| self.cluster.check_protocol(protocol).err());
        if self.cluster.tls.is_some() {
            measurement.notes.extend(refusals.map(|refusal| format!("Not measured: {refusal}.")));
        }
        let hazards = cornus_log::external::warnings(self.cluster).await;
        measurement.notes.extend(hazards.iter().map(|hazard| format!("Warning: {hazard}")));
        if self.options.trace {
            self.progress.stage("tracing one commit of each protocol");
            let tracer = trace::Tracer::new(&survey, &nodes, links.rtt()).await;
            for ((protocol, client), row) in clients.iter().zip(&measurement.rows) {
                let timeline = tracer
                    .typical_commit(
                        *protocol,
                        &client.separate_execution(protocol.carries_everything()),
                        &self.keys.writes(0),
                        row.p50_ms,
                    )
                    .await;
                measurement.timelines.push(timeline.with_context(|| format!("cannot trace {protocol}"))?);
            }
        }
        Ok(measurement)
    }

    /// Each participant's owner and its group's leader.
    fn nodes<'s>(&self, status: &'s Status) -> anyhow::Result<Vec<(&'s str, Option<&'s str>)>> {
        if let Some(outage) = self.partitions.iter().find_map(|&partition| status.outage(partition)) {
            bail!("the cluster does not serve: {outage}");
        }
        let pair =
            |&partition: &u32| Some((status.owner(partition)?.0, status.leader(partition).map(|(name, _)| name)));
        Ok(self.partitions.iter().filter_map(pair).collect())
    }
}
