//! The options of `cornus bench`, and the settings that they come to.

use std::path::PathBuf;
use std::time::Duration;

use cornus_bench::load::{Pace, Variant};
use cornus_bench::local;
use cornus_bench::workload::{
    BankSettings, CounterSettings, Distribution, KeysSettings, Properties, RunProperties, Spec, TpccSettings,
};
use cornus_commit::Protocol;
use cornus_net::Topology;
use cornus_net::config::parse_duration;

use crate::exit::wrong_call;
use crate::hosts::{self, Place};
use crate::options;

const CLIENTS_A_PARTITION: u32 = 8;
const DURATION: Duration = Duration::from_secs(10);
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// Transactions of 16 reads and updates, or what -P and -p describe
    Ycsb,
    /// All five transactions, then the consistency conditions
    Tpcc,
    /// Transfers, then the total
    Bank,
    /// Adds to one hot key, or with --rows to several, all on partition 0
    Counter,
    /// log_once of 1 KB on fresh slots, with no compute nodes
    Log,
    /// Creates lasting named keys of 1 KB with compare-and-swap, with no compute nodes
    Keys,
    /// A baseline for `keys --unary`: the same on the etcd at --backend
    Etcd,
    /// A baseline for `keys`: the same on the NATS servers at --backend
    Nats,
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[arg(long, value_enum, ignore_case = true, default_value = "ycsb")]
    pub workload: Workload,
    /// The protocols to compare, or `all` [default: the cluster's]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    protocol: Vec<String>,
    /// Let transactions pass the locks of those that have begun to commit
    #[arg(long)]
    early_release: bool,
    #[command(flatten)]
    as_published: options::AsPublished,
    /// Write bench.csv, bench.json and bench.html, a page with charts
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Print lines like YCSB's `[OVERALL], Throughput(ops/sec), N`
    #[arg(long, conflicts_with = "json")]
    pub ycsb_output: bool,
    #[command(flatten, next_help_heading = "Workload")]
    data: Data,
    #[command(flatten, next_help_heading = "Load")]
    load: Load,
    /// Use this running cluster, under a key prefix that is removed afterwards
    #[arg(long, value_name = "FILE", help_heading = "Cluster", conflicts_with_all = ["Shape", "Quality"])]
    pub config: Option<PathBuf>,
    /// For keys: leave them on that cluster
    #[arg(long, help_heading = "Cluster", requires = "config")]
    pub keep: bool,
    #[command(flatten)]
    pub certificate: crate::options::Certificate,
    #[command(flatten, next_help_heading = "Cluster")]
    pub shape: Shape,
    #[command(flatten, next_help_heading = "Cluster")]
    hosts: hosts::Args,
    #[command(flatten, next_help_heading = "Cluster")]
    quality: options::Quality,
}

#[derive(clap::Args)]
struct Data {
    /// A YCSB property file
    #[arg(short = 'P', value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A YCSB property
    #[arg(short = 'p', value_name = "KEY=VALUE")]
    properties: Vec<String>,
    /// Rows on each partition [default: 102400 for ycsb, 1000 for bank], counters [default: 1], or the keys after which a trial ends
    #[arg(long, value_name = "N")]
    rows: Option<u32>,
    /// The chance that an operation, transfer, payment or order line is remote [default: the workload's]
    #[arg(long, value_name = "FRACTION")]
    remote: Option<f64>,
    /// The Zipf skew within a partition; 0 is uniform [default: 0]
    #[arg(long, value_name = "X")]
    theta: Option<f64>,
    /// TPC-C warehouses on each partition [default: 1]
    #[arg(long, value_name = "N")]
    warehouses: Option<u32>,
    /// Shrink TPC-C's items, customers and orders to this fraction [default: 1]
    #[arg(long, value_name = "FRACTION")]
    scale: Option<f64>,
    /// For keys: a plain gRPC call for each, in place of the Rust client's stream
    #[arg(long)]
    unary: bool,
    /// For keys: the size of each value [default: 1024]
    #[arg(long, value_name = "N")]
    value_bytes: Option<usize>,
}

#[derive(clap::Args)]
struct Load {
    /// Clients in all [default: 8 a partition, or 1 with -P]
    #[arg(long, value_name = "N")]
    clients: Option<u32>,
    /// Of each trial of each protocol [default: 10s]
    #[arg(long, value_name = "DUR", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Before each of those [default: 1s]
    #[arg(long, value_name = "DUR", value_parser = parse_duration, alias = "warmup")]
    warm_up: Option<Duration>,
    /// Start this many requests a second, and time each from when it was due
    #[arg(long, value_name = "N")]
    rate: Option<f64>,
    /// The protocols take turns within each
    #[arg(long, value_name = "N", default_value_t = 1)]
    trials: u32,
    /// Decides what the clients ask for
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

#[derive(clap::Args)]
pub struct Shape {
    /// Partitions, with a compute node each [default: 2, or 1 for log and keys]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    nodes: Option<u32>,
    /// Storage nodes [default: 3]
    #[arg(long, value_name = "N", conflicts_with = "backend")]
    replicas: Option<usize>,
    /// An external store in place of storage nodes
    #[arg(long, value_name = "URL")]
    pub backend: Option<String>,
    /// Emulate same-region, cross-region, us, global or a topology file
    #[arg(long, value_name = "NAME|FILE", value_parser = options::topology)]
    topology: Option<Topology>,
    /// Emulate this round trip on every link
    #[arg(long, value_name = "DUR", value_parser = parse_duration, conflicts_with = "topology")]
    rtt: Option<Duration>,
    /// Emulate this round trip between compute nodes and the store
    #[arg(long, value_name = "DUR", value_parser = parse_duration)]
    store_rtt: Option<Duration>,
}

impl Args {
    /// Refuses an option that the workload would ignore.
    pub fn check(&self) -> anyhow::Result<()> {
        use Workload::{Bank, Counter, Etcd, Keys, Log, Nats, Tpcc, Ycsb};
        const ON_OUR_NODES: &[Workload] = &[Ycsb, Tpcc, Bank, Counter, Log, Keys];
        let (data, shape) = (&self.data, &self.shape);
        let options: [(&str, bool, &[Workload]); 22] = [
            ("--value-bytes", data.value_bytes.is_some(), &[Keys]),
            ("--keep", self.keep, &[Keys]),
            ("--unary", data.unary, &[Keys]),
            ("--backend", shape.backend.is_some(), &[Ycsb, Tpcc, Bank, Counter, Log, Etcd, Nats]),
            ("-P", !data.files.is_empty(), &[Ycsb]),
            ("-p", !data.properties.is_empty(), &[Ycsb]),
            ("--ycsb-output", self.ycsb_output, &[Ycsb]),
            ("--rows", data.rows.is_some(), &[Ycsb, Bank, Counter, Keys]),
            ("--theta", data.theta.is_some(), &[Ycsb, Bank]),
            ("--remote", data.remote.is_some(), &[Ycsb, Tpcc, Bank]),
            ("--warehouses", data.warehouses.is_some(), &[Tpcc]),
            ("--scale", data.scale.is_some(), &[Tpcc]),
            ("--early-release", self.early_release, &[Ycsb, Tpcc, Bank, Counter]),
            ("--separate-execution", self.as_published.separate_execution, &[Ycsb, Tpcc, Bank, Counter]),
            ("--no-wait", self.as_published.no_wait, &[Ycsb, Tpcc, Bank, Counter]),
            ("--store-rtt", shape.store_rtt.is_some(), &[Ycsb, Tpcc, Bank, Counter]),
            ("--bandwidth, --jitter or --loss", self.quality.is_given(), ON_OUR_NODES),
            ("--replicas", shape.replicas.is_some(), ON_OUR_NODES),
            ("--hosts", self.hosts.is_given(), ON_OUR_NODES),
            ("--protocol", !self.protocol.is_empty(), &[Ycsb, Tpcc, Bank, Counter, Log]),
            ("--config or --nodes", self.config.is_some() || shape.nodes.is_some(), ON_OUR_NODES),
            ("--rtt or --topology", shape.rtt.is_some() || shape.topology.is_some(), ON_OUR_NODES),
        ];
        match options.iter().find(|(_, given, workloads)| *given && !workloads.contains(&self.workload)) {
            Some((name, ..)) => Err(wrong_call(format_args!("{name} does not apply to this workload"))),
            None => Ok(()),
        }
    }

    pub fn place(&self) -> anyhow::Result<Place> {
        let emulates = self.shape.topology.is_some() || self.shape.rtt.is_some() || self.shape.store_rtt.is_some();
        self.hosts.place(self.config.is_some(), emulates || self.quality.is_given())
    }

    /// The files that it reads.
    pub fn inputs(&mut self) -> &mut Vec<PathBuf> {
        &mut self.data.files
    }

    pub fn local_cluster(&self) -> anyhow::Result<local::Spec> {
        let (shape, usual) = (&self.shape, local::Spec::new(std::env::current_exe()?));
        let compute = !matches!(self.workload, Workload::Log | Workload::Keys);
        Ok(local::Spec {
            storage: shape.replicas.unwrap_or(usual.storage),
            partitions: shape.nodes.unwrap_or(if compute { usual.partitions } else { 1 }),
            compute,
            topology: shape.topology.clone().or(shape.rtt.map(Topology::uniform)),
            store_rtt: shape.store_rtt,
            backend: shape.backend.clone(),
            ..usual.with_quality(self.quality.get())
        })
    }

    pub fn variants(&self, cluster: &cornus_net::Cluster) -> anyhow::Result<Vec<Variant>> {
        let mut protocols = match &self.protocol[..] {
            [] => vec![cluster.protocol],
            [all] if all.eq_ignore_ascii_case("all") => cluster.protocols(),
            names => names.iter().map(|name| name.parse().map_err(wrong_call)).collect::<Result<Vec<Protocol>, _>>()?,
        };
        if self.early_release && self.protocol.len() < protocols.len() && !self.protocol.is_empty() {
            protocols.retain(|protocol| protocol.allows_early_release());
        }
        let variant = |protocol| cluster.check_protocol(protocol).and(Variant::new(protocol, self.early_release));
        Ok(protocols.into_iter().map(variant).collect::<Result<_, _>>()?)
    }

    /// An option outranks a property.
    pub fn workload(&self, partitions: u32) -> anyhow::Result<(Spec, RunProperties)> {
        let (data, mut run) = (&self.data, RunProperties::default());
        let spec = match self.workload {
            Workload::Ycsb => {
                let mut properties = Properties::default();
                data.files.iter().try_for_each(|file| properties.read(file))?;
                data.properties.iter().try_for_each(|assignment| properties.set(assignment))?;
                let mut ycsb;
                (ycsb, run) = properties.interpret(partitions)?;
                ycsb.rows = data.rows.unwrap_or(ycsb.rows);
                ycsb.remote = data.remote.unwrap_or(ycsb.remote);
                ycsb.distribution = match (data.theta, ycsb.distribution) {
                    (None, distribution) => distribution,
                    (Some(theta), Distribution::Latest { .. }) => Distribution::Latest { theta },
                    (Some(theta), _) => Distribution::Zipfian { theta },
                };
                Spec::Ycsb(ycsb)
            }
            Workload::Tpcc => {
                let mut tpcc = TpccSettings::default();
                tpcc.warehouses = data.warehouses.unwrap_or(tpcc.warehouses);
                tpcc.scale = data.scale.unwrap_or(tpcc.scale);
                tpcc.remote_payments = data.remote.unwrap_or(tpcc.remote_payments);
                tpcc.remote_lines = data.remote.unwrap_or(tpcc.remote_lines);
                Spec::Tpcc(tpcc)
            }
            Workload::Bank => {
                let mut bank = BankSettings::default();
                bank.rows = data.rows.unwrap_or(bank.rows);
                bank.remote = data.remote.unwrap_or(bank.remote);
                bank.theta = data.theta.unwrap_or(bank.theta);
                Spec::Bank(bank)
            }
            Workload::Counter => {
                let mut counter = CounterSettings::default();
                counter.rows = data.rows.unwrap_or(counter.rows);
                Spec::Counter(counter)
            }
            Workload::Keys => {
                let mut keys = KeysSettings::default();
                (keys.unary, keys.value_bytes) = (data.unary, data.value_bytes.unwrap_or(keys.value_bytes));
                Spec::Keys(keys)
            }
            Workload::Log | Workload::Etcd | Workload::Nats => Spec::Log,
        };
        spec.validate()?;
        Ok((spec, run))
    }

    /// YCSB counts `operations`, of which a request has this many.
    pub fn pace(&self, partitions: u32, operations: u32, run: &RunProperties) -> anyhow::Result<Pace> {
        let load = &self.load;
        let keys = self.data.rows.filter(|_| self.workload == Workload::Keys).map(u64::from);
        let limit = run.operations.filter(|_| load.duration.is_none()).or(keys);
        let mut pace = Pace::new(
            load.clients.or(run.clients).unwrap_or(CLIENTS_A_PARTITION * partitions),
            load.duration.or(run.time_limit).unwrap_or(if limit.is_some() { Duration::ZERO } else { DURATION }),
        );
        pace.requests = limit.map(|limit| limit.div_ceil(operations.into()));
        pace.warm_up = load.warm_up.unwrap_or(if limit.is_some() { Duration::ZERO } else { WARM_UP });
        pace.rate = load.rate.or(run.operations_a_second.map(|rate| rate as f64 / f64::from(operations)));
        (pace.trials, pace.seed) = (load.trials, load.seed);
        (pace.separate_execution, pace.no_wait) = (self.as_published.separate_execution, self.as_published.no_wait);
        pace.validate()?;
        Ok(pace)
    }
}
