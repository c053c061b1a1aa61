//! One run: faults under load, a healed period, an audit, a restart of everything, a second audit,
//! and the check of the history.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use cornus_checks::readiness::Probes;
use cornus_client::Protocol;
use cornus_net::Endpoint;
use cornus_net::config::format_duration;
use serde_json::json;

use super::clients::Clients;
use super::history::{self, History};
use super::nemesis::Nemesis;
use super::others::Others;
use super::service::{Service, grace};
use super::{Fault, Network, POLL, Report, patience, seconds, within};
use crate::local::{LocalCluster, Spec};
use crate::report::{Machine, Stamp, VERSION, prepare_folder, write_file};
use crate::status::Monitor;

/// Of the transactions that the rate and the duration allow. With fewer, a pass would say little.
const LEAST_SHARE_COMMITTED: f64 = 0.02;

pub struct Options {
    pub spec: Spec,
    pub seed: u64,
    /// How long new faults are dealt.
    pub duration: Duration,
    /// The most transactions started in a second, by all clients together.
    pub rate: u32,
    pub clients: usize,
    /// Empty for all that the back end serves.
    pub protocols: Vec<Protocol>,
    pub faults: Vec<&'static Fault>,
    /// Gets the history, the report and the nodes' logs.
    pub out: PathBuf,
    /// Gets a line for each fault and each phase.
    pub tell: fn(&str),
}

/// An error means that the run could not be made. What it found wrong is in the report.
pub async fn run(options: &Options, stop: impl Future<Output = ()>) -> Result<Report> {
    options.spec.check_store().await?;
    let local = LocalCluster::create(&options.spec)?;
    options.protocols.iter().try_for_each(|&protocol| local.cluster().check_protocol(protocol))?;
    prepare_folder(&options.out.join("logs"))?;
    let protocols = if options.protocols.is_empty() { local.cluster().protocols() } else { options.protocols.clone() };
    let (history, mut report) = (History::new(), blank_report(options, &local, &protocols));
    let ran = tokio::select! {
        ran = exercise(options, &local, &protocols, &history, &mut report) => ran,
        () = stop => Err(anyhow!("interrupted")),
    };
    let (history, kept) = (history.into_text(), keep_logs(&local, &options.out));
    let stopped = local.stop().await;
    write_file(&options.out, "history.jsonl", &history)?;
    ran.and(kept).and(stopped)?;

    (options.tell)("checking the history");
    let verdict = history::check(&history)?;
    report.strict_serializable = verdict.valid;
    if verdict.valid != Some(true) {
        let finding = if verdict.valid.is_some() { "is not strictly serializable" } else { "could not be judged" };
        report.problems.insert(0, format!("the history {finding}: {}", verdict.kinds.join(", ")));
    }
    report.passed = report.problems.is_empty();
    let problems: String = report.problems.iter().flat_map(|problem| [problem, "\n"]).collect();
    write_file(&options.out, "problems.txt", format!("{problems}\n{}", verdict.explanation).trim_start())?;
    write_file(&options.out, "report.json", &serde_json::to_string_pretty(&report)?)?;
    Ok(report)
}

async fn exercise(
    options: &Options,
    local: &LocalCluster,
    protocols: &[Protocol],
    history: &History,
    report: &mut Report,
) -> Result<()> {
    let network = Network::between(local).await?;
    local.start_all().await?;
    let (clients, questions) = Clients::new(local.client()?, protocols, history).await?;
    let others = Others::new(local, protocols, history, options.seed)?;
    let mut nemesis = Nemesis::new(local, &network, history, &others.large_values, options.seed);
    let disturb = async {
        disturb(options, local, &mut nemesis, report).await?;
        report.problems.extend(too_few_commits(options, &clients));
        (options.tell)("healed: waiting for every protocol to commit again");
        until_each_protocol_commits(local, &clients).await?;
        others.until_each_writes().await?;
        clients.stopped.set(true);
        anyhow::Ok(())
    };
    let load = async {
        let rate = options.rate.into();
        tokio::join!(
            clients.work(options.seed, options.clients, rate),
            clients.answer(questions),
            others.work(rate, &clients.stopped)
        );
        Ok(())
    };
    let (probes, observer, mut untruths) = (Probes::default(), Endpoint::client(local.cluster().clone()), Vec::new());
    let probing = async {
        loop {
            untruths.push(probes.watch(&observer).await);
            (options.tell)(&untruths[untruths.len() - 1]);
        }
    };
    let phases = async {
        tokio::select! {
            ended = async { tokio::try_join!(disturb, load) } => drop(ended?),
            () = probing => {}
        }
        until_idle(local).await?;
        clients.audit("after the faults").await?;
        others.audit().await?;
        (options.tell)("restarting every node");
        local.check_alive()?;
        history.fault("kill-all", "every node");
        local.kill_all();
        local.start_all().await?;
        clients.audit("after the last restart").await?;
        others.send_old_calls().await;
        others.audit().await?;
        local.check_alive()
    };
    let ended = tokio::select! {
        ended = phases => ended,
        death = first_death(local) => Err(death),
    };
    let book = clients.book.take();
    report.faults = nemesis.dealt;
    report.problems.extend(ended.err().map(|error| format!("{error:#}")).into_iter().chain(book.problems));
    others.report(report);
    report.probes = probes.committed.get();
    report.problems.extend(untruths);
    report.transactions = book.tallies.iter().map(|(protocol, tally)| (protocol.name(), *tally)).collect();
    Ok(())
}

/// Deals the faults, and times the service meanwhile.
async fn disturb(
    options: &Options,
    local: &LocalCluster,
    nemesis: &mut Nemesis<'_>,
    report: &mut Report,
) -> Result<()> {
    let (service, start, grace) = (Service::new(local)?, Instant::now(), grace(local.cluster()));
    let dealt = tokio::select! {
        dealt = nemesis.run(options, &service) => dealt,
        () = service.watch() => Ok(()),
    };
    report.without_service = service.outages();
    for outage in report.without_service.iter().filter(|outage| outage.longest_past_a_fault_s > grace.as_secs_f64()) {
        report.problems.push(format!(
            "partition {} committed nothing for {:.1} s with no fault, and {grace:.0?} is allowed",
            outage.partition, outage.longest_past_a_fault_s
        ));
    }
    report.seconds = seconds(start.elapsed());
    dealt
}

fn too_few_commits(options: &Options, clients: &Clients<'_>) -> Option<String> {
    let committed: u64 = clients.book.borrow().tallies.values().map(|tally| tally.committed).sum();
    let least = (options.duration.as_secs_f64() * f64::from(options.rate) * LEAST_SHARE_COMMITTED).ceil() as u64;
    (committed < least)
        .then(|| format!("only {committed} transactions committed under faults, and a pass needs {least}"))
}

async fn until_each_protocol_commits(local: &LocalCluster, clients: &Clients<'_>) -> Result<()> {
    let (before, limit) = (clients.book.borrow().tallies.clone(), patience(local.cluster()) * 2);
    let stuck = || {
        let now = &clients.book.borrow().tallies;
        before
            .iter()
            .zip(now.values())
            .find_map(|((protocol, before), now)| (now.wrote == before.wrote).then_some(protocol))
    };
    let resumed = within(limit, async || stuck().map_or(Ok(()), Err)).await;
    resumed.map_err(|protocol| anyhow!("no write committed under {protocol} in the {limit:?} after the last fault"))
}

/// No lock may outlive its client.
async fn until_idle(local: &LocalCluster) -> Result<()> {
    let (monitor, limit) = (Monitor::new(local.cluster()), patience(local.cluster()));
    within(limit, async || {
        for (node, status) in monitor.status().await.compute {
            let open = status?.open;
            if open > 0 {
                bail!("{node} has {open} transactions open {limit:?} after the clients stopped");
            }
        }
        Ok(())
    })
    .await
}

async fn first_death(local: &LocalCluster) -> anyhow::Error {
    loop {
        tokio::time::sleep(POLL).await;
        if let Err(death) = local.check_alive() {
            return death;
        }
    }
}

fn keep_logs(local: &LocalCluster, out: &Path) -> Result<()> {
    for node in local.cluster().nodes().filter(|node| local.log_path(&node.name).exists()) {
        let copy = out.join("logs").join(format!("{}.log", node.name));
        std::fs::copy(local.log_path(&node.name), &copy).with_context(|| format!("cannot write {}", copy.display()))?;
    }
    Ok(())
}

fn blank_report(options: &Options, local: &LocalCluster, protocols: &[Protocol]) -> Report {
    let cluster = local.cluster();
    let settings = json!({
        "seed": options.seed,
        "duration": format_duration(options.duration),
        "rate": options.rate,
        "clients": options.clients,
        "protocols": protocols.iter().map(|protocol| protocol.name()).collect::<Vec<_>>(),
        "backend": cluster.backend.as_deref().map(cornus_net::config::redact_url),
        "storage": cluster.storage.len(),
        "partitions": cluster.partitions,
        "standbys": options.spec.standbys,
        "rtt": options.spec.topology.as_ref().map(|topology| format_duration(topology.longest_rtt())),
        "max_rtt": format_duration(cluster.timers.max_rtt),
    });
    Report {
        passed: false,
        version: VERSION,
        stamp: Stamp::now(),
        machine: Machine::describe(),
        settings,
        seconds: 0.0,
        faults: Default::default(),
        transactions: Default::default(),
        without_service: Vec::new(),
        strict_serializable: None,
        careless: None,
        named_key_swaps: 0,
        named_keys_linearizable: None,
        changes_watched: 0,
        large_values: Default::default(),
        probes: 0,
        problems: Vec::new(),
    }
}
