//! `cornus bench`: one load run.

mod args;
mod print;
mod ycsb_output;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
pub use args::Args;
use args::Workload;
use cornus_bench::load::{self, Bench, Pace, Report, Variant};
use cornus_bench::local::LocalCluster;
use cornus_bench::report::{Stamp, prepare_folder};
use cornus_bench::survey::{Description, Survey};
use cornus_bench::workload::{RunProperties, Spec};
use cornus_cluster::remote::Guest;
use cornus_net::Cluster;
use cornus_net::config::{format_duration, redact_url};
use print::print;
use serde_json::json;

use crate::hosts::{self, Place};
use crate::{options, signals};

struct Plan {
    workload: Spec,
    variants: Vec<Variant>,
    pace: Pace,
    /// How many of YCSB's operations a request is.
    operations: u32,
    ignored: Vec<String>,
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    args.check()?;
    let guest = match args.place()? {
        Place::Here => None,
        Place::Away(machines) => return hosts::send(&machines, None, args.inputs().clone(), args.out).await,
        Place::Arrived(guest) => {
            *args.inputs() = (0..args.inputs().len()).map(|index| guest.input(index)).collect();
            args.out = args.out.map(|_| guest.out());
            Some(guest)
        }
    };
    args.out.as_deref().map(prepare_folder).transpose()?;
    let stop = signals::stop_requested()?;
    if matches!(args.workload, Workload::Etcd | Workload::Nats) {
        let pace = args.pace(1, 1, &RunProperties::default())?;
        let url = args.shape.backend.as_deref().unwrap_or_default();
        let row = match args.workload {
            Workload::Etcd => load::etcd_baseline(url, &pace, stop).await?,
            _ => load::nats_baseline(url, &pace, stop).await?,
        };
        let settings = json!({ "workload": { "name": row.protocol }, "load": pace, "backend": redact_url(url) });
        return print(&Report::new(vec![row], settings), &args, 1);
    }
    options::warn_of_unused_config(args.config.is_some());
    let interrupted = async {
        stop.await;
        Err(anyhow!("interrupted"))
    };
    match (&args.config, &guest) {
        (Some(path), _) => on_running_cluster(&args, &args.certificate.load(path)?, interrupted).await,
        (None, Some(guest)) => on_hosts(&args, guest, interrupted).await,
        (None, None) => on_own_cluster(&args, interrupted).await,
    }
}

async fn on_hosts(
    args: &Args,
    guest: &Guest,
    interrupted: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let measure = async {
        note!("starting the nodes");
        let borrowed = guest.start(&args.local_cluster()?).await?;
        let (cluster, plan) = (&borrowed.cluster, Plan::new(args, &borrowed.cluster)?);
        let bench = Bench::on_hosts(cluster, &plan.workload).await?;
        plan.carry_out(args, &bench, cluster, None, load::describe_on_hosts(&borrowed).await).await
    };
    let result = tokio::select! { result = measure => result, result = interrupted => result };
    result.and(guest.stop().await)
}

async fn on_own_cluster(args: &Args, interrupted: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let local = LocalCluster::create(&args.local_cluster()?)?;
    let plan = Plan::new(args, local.cluster())?;
    if local.is_in_memory() && local.cluster().backend.is_none() {
        note!("warning: {} is in memory, where a sync is free; set TMPDIR to a disk", local.folder().display());
    }
    let measure = async {
        note!("starting {} nodes", local.cluster().nodes().count());
        local.start_all().await?;
        let bench = Bench::local(&local, &plan.workload).await?;
        let described = Survey::take(local.cluster()).await.describe().await;
        let measured = plan.carry_out(args, &bench, local.cluster(), Some(&local), described).await;
        // A node's death explains whatever else went wrong.
        local.check_alive().and(measured)
    };
    let result = tokio::select! { result = measure => result, result = interrupted => result };
    result.and(local.stop().await)
}

async fn on_running_cluster(
    args: &Args,
    cluster: &Arc<Cluster>,
    interrupted: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let (plan, prefix) = (Plan::new(args, cluster)?, load::run_prefix());
    if !cluster.compute.is_empty()
        && plan.runs_transactions()
        && let Some(outage) = Survey::take(cluster).await.status().first_outage()
    {
        return Err(anyhow!(outage));
    }
    let bench = Bench::shared(cluster, &plan.workload, &prefix).await?;
    if plan.workload != Spec::Log {
        note!("this run's keys begin with {prefix}");
    }
    let measure =
        async { plan.carry_out(args, &bench, cluster, None, Survey::take(cluster).await.describe().await).await };
    let result = tokio::select! { result = measure => result, result = interrupted => result };
    if args.keep {
        return result;
    }
    note!("removing what this run wrote");
    result.and(bench.remove().await.context("cannot remove what this run wrote"))
}

impl Plan {
    fn new(args: &Args, cluster: &Cluster) -> anyhow::Result<Self> {
        let (workload, properties) = args.workload(cluster.partitions)?;
        let operations = if let Spec::Ycsb(ycsb) = &workload { ycsb.operations } else { 1 };
        let (variants, pace) = (args.variants(cluster)?, args.pace(cluster.partitions, operations, &properties)?);
        for (_, line) in &properties.ignored {
            note!("warning: {line}");
        }
        if properties.operations.is_some() && pace.requests.is_none() {
            note!("--duration takes the place of operationcount");
        }
        let ignored = properties.ignored.into_iter().map(|(name, _)| name).collect();
        Ok(Self { workload, variants, pace, operations, ignored })
    }

    fn runs_transactions(&self) -> bool {
        !matches!(self.workload, Spec::Log | Spec::Keys(_))
    }

    async fn carry_out(
        &self,
        args: &Args,
        bench: &Bench,
        cluster: &Arc<Cluster>,
        local: Option<&LocalCluster>,
        described: Description,
    ) -> anyhow::Result<()> {
        let (stamp, link_rtt) = (Stamp::now(), load::link_rtt(cluster).await);
        if self.runs_transactions() {
            note!("loading rows");
            bench.load().await?;
        }
        let trials = self.pace.trials;
        let progress = |trial: u32, variant: Variant, row: &load::TrialRow| {
            let name = if let Spec::Keys(_) = self.workload { "keys".to_owned() } else { variant.to_string() };
            note!("trial {} of {trials}: {name}: {:.0} a second", trial + 1, row.throughput);
        };
        let rows = bench.measure(&self.variants, &self.pace, progress).await?;
        let checked = bench.check().await;
        let settings = json!({
            "workload": self.workload,
            "load": self.pace,
            "cluster": deployment(cluster, local, &described),
            "ignored_properties": self.ignored,
        });
        let mut results = Report::new(rows, settings);
        (results.stamp, results.cluster) = (stamp, Some(described));
        results.link_rtt_ms = link_rtt.map(|rtt| rtt.as_secs_f64() * 1e3);
        results.check = checked.as_ref().map_or_else(|error| Some(format!("FAILED: {error:#}")), Clone::clone);
        print(&results, args, self.operations)?;
        checked?;
        ensure!(results.rows.iter().all(|row| row.committed > 0), "nothing committed in time; try a longer --duration");
        Ok(())
    }
}

/// With the cluster's word in place of its file's.
fn deployment(cluster: &Cluster, local: Option<&LocalCluster>, described: &Description) -> load::Deployment {
    let (mut deployment, emulated) = (load::Deployment::new(cluster, local), described.emulated.as_ref());
    deployment.replicas = described.replicas.unwrap_or(0);
    deployment.backend = described.backend.as_deref().map(redact_url);
    deployment.emulated_topology = emulated.map(|emulated| emulated.topology.clone());
    deployment.emulated_links = emulated.and_then(|emulated| emulated.links.clone());
    let store_rtt = emulated.and_then(|emulated| emulated.store_rtt_ms);
    deployment.emulated_store_rtt =
        store_rtt.map(|ms| format_duration(Duration::from_micros((ms * 1e3).round() as u64)));
    deployment
}
