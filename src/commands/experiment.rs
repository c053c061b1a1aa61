//! `cornus experiment`: the paper's sweeps, and a report on them.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::builder::PossibleValuesParser;
use cornus_bench::experiment::{self, Delays, Progress, Report, Settings, Sweep};
use cornus_commit::Protocol;
use cornus_net::Topology;
use cornus_net::config::parse_duration;

use crate::exit::wrong_call;
use crate::hosts::{self, Place};
use crate::options::{self, distinct};
use crate::{output, signals};

/// How often a long point says that it is still going.
const REMIND_EVERY: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[arg(ignore_case = true, value_parser = PossibleValuesParser::new(Sweep::ALL.iter().map(|sweep| sweep.name()).chain(["all"])))]
    name: String,
    /// Where the page, the charts, the CSV and the JSON go
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Short trials and small rows: minutes for all the sweeps, not hours
    #[arg(long)]
    quick: bool,
    /// An external store in place of storage nodes
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// The emulated store: redis, blob, none, or the time of a write [default: as in the paper]
    #[arg(long, value_name = "NAME|DUR", value_parser = delays)]
    delays: Option<Delays>,
    /// For `replicas` and `contention`: same-region, cross-region, us, global or topology files [default:
    /// cross-region, and for `replicas` also same-region]
    #[arg(long, value_name = "NAME|FILE", value_delimiter = ',', value_parser = options::topology)]
    topology: Vec<Topology>,
    /// For `replicas`, and `contention` across regions: the protocols, or `all` [default: the paper's six, direct and
    /// direct-colocated; cornus, paxos-commit, direct-colocated, mdcc-fast and ordered]
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = options::protocols)]
    protocol: Vec<&'static [Protocol]>,
    /// For `replicas`: the counts, each from 1 to 7 [default: 3,5,7, or 3,5 if quick]
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = options::replicas)]
    replicas: Vec<usize>,
    /// Use this running cluster, for the sweeps that leave its shape alone
    #[arg(long, value_name = "FILE", conflicts_with_all = ["backend", "delays"])]
    config: Option<PathBuf>,
    #[command(flatten)]
    certificate: options::Certificate,
    #[command(flatten)]
    hosts: hosts::Args,
    /// At each point [default: 5, or 2 if quick]
    #[arg(long, value_name = "N")]
    trials: Option<u32>,
    /// Of each trial of each protocol [default: 30s, or about 1s if quick]
    #[arg(long, value_name = "DUR", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Clients for each compute node [default: 8, or 16 for early-lock-release]
    #[arg(long, value_name = "N")]
    clients_per_node: Option<u32>,
    /// YCSB rows on each partition [default: 102400]
    #[arg(long, value_name = "N")]
    rows: Option<u32>,
    /// The size of TPC-C's tables, over the standard one [default: 0.1, or 0.005 if quick]
    #[arg(long, value_name = "FRACTION")]
    scale: Option<f64>,
    /// Decides what the clients ask for
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print the JSON in place of the tables
    #[arg(long)]
    json: bool,
}

fn delays(text: &str) -> Result<Delays, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "redis" => Ok(Delays::Redis),
        "blob" => Ok(Delays::Blob),
        "none" => Ok(Delays::None),
        _ => parse_duration(text).map(Delays::Write).map_err(|_| "give redis, blob, none, or a duration like 5ms"),
    }
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    let emulates = args.delays.is_some_and(|delays| delays != Delays::None) || !args.topology.is_empty();
    let place = args.hosts.place(args.config.is_some(), emulates)?;
    let mut settings = args.settings()?;
    match place {
        Place::Here => {}
        Place::Away(machines) => return hosts::send(&machines, None, Vec::new(), Some(args.out)).await,
        Place::Arrived(guest) => (args.out, settings.hosts) = (guest.out(), Some(guest)),
    }
    let sweeps = args.sweeps(&settings)?;
    options::warn_of_unused_config(args.config.is_some());
    let last = Cell::new(None);
    let progress = |Progress { points_done, points, doing, time_left, .. }| {
        if last.get().is_none_or(|(done, at): (_, Instant)| done != points_done || at.elapsed() > REMIND_EVERY) {
            last.set(Some((points_done, Instant::now())));
            note!("[{}/{points}] {doing}; about {} left", points_done + 1, roughly(time_left));
        }
    };
    let report = experiment::run(&sweeps, &settings, &args.out, signals::stop_requested()?, progress).await?;
    if args.json {
        output::json(&report)?;
    } else {
        outln!("{}\nreport: {}", report.text(), args.out.join(Report::PAGE).display())?;
    }
    let Report { points_done, points, failures, .. } = report;
    let cause = failures.first().map_or("interrupted", String::as_str);
    ensure!(points_done == points, "the report has {points_done} of {points} points: {cause}");
    Ok(())
}

impl Args {
    fn settings(&self) -> anyhow::Result<Settings> {
        let mut settings = Settings::new(std::env::current_exe()?);
        settings.cluster = self.config.as_deref().map(|path| self.certificate.load(path)).transpose()?;
        (settings.backend, settings.delays, settings.quick) = (self.backend.clone(), self.delays, self.quick);
        (settings.trials, settings.duration, settings.seed) = (self.trials, self.duration, self.seed);
        (settings.clients_a_node, settings.rows, settings.tpcc_scale) = (self.clients_per_node, self.rows, self.scale);
        (settings.topologies, settings.replicas) = (distinct(&self.topology), distinct(&self.replicas));
        settings.protocols = distinct(&self.protocol.concat());
        Ok(settings)
    }

    fn sweeps(&self, settings: &Settings) -> anyhow::Result<Vec<Sweep>> {
        let (all, mut sweeps) = (self.name.eq_ignore_ascii_case("all"), Vec::new());
        for &sweep in Sweep::ALL.iter().filter(|sweep| all || self.name.eq_ignore_ascii_case(sweep.name())) {
            match sweep.obstacle(settings) {
                None => sweeps.push(sweep),
                Some(obstacle) if all => note!("leaving out {}: {obstacle}", sweep.name()),
                Some(obstacle) => return Err(wrong_call(format_args!("{} cannot run so: {obstacle}", sweep.name()))),
            }
        }
        let regional = [Sweep::Replicas, Sweep::Contention];
        let given = [
            ("--topology", self.topology.len(), &regional[..], "replicas and contention sweeps"),
            ("--protocol", self.protocol.len(), &regional, "replicas and contention sweeps"),
            ("--replicas", self.replicas.len(), &regional[..1], "replicas sweep"),
        ];
        for (option, count, takers, names) in given {
            if count > 0 && !takers.iter().any(|taker| sweeps.contains(taker)) {
                return Err(wrong_call(format_args!("{option} applies only to the {names}")));
            }
        }
        if self.config.is_some() && !self.topology.is_empty() {
            return Err(wrong_call("--topology does not apply to a running cluster"));
        }
        Ok(sweeps)
    }
}

fn roughly(time: Duration) -> String {
    match time.as_secs() {
        seconds @ 0..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", (seconds + 30) / 60),
        seconds => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}
