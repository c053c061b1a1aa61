//! What each sweep varies, and what was published for it.
//!
//! Published latencies are means in ms, from the result files of the authors' testbed (CloudOLTP/Cornus).

use std::time::Duration;

use cornus_commit::Protocol;
use cornus_net::Topology;
use serde::{Deserialize, Serialize};

use super::{Panel, Point, Settings, Shape};
use crate::load::{Pace, Variant};
use crate::report::millis;
use crate::rtt::DEFAULT_PROTOCOLS;
use crate::workload::{Distribution, Mix, Spec, TpccSettings, YcsbSettings};

/// Between the paper's compute nodes.
const LINK_MS: f64 = 0.5;
const PAIR: [Protocol; 2] = [Protocol::TWO_PC, Protocol::CORNUS];
const NODE_COUNTS: [u32; 4] = [2, 4, 6, 8];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Sweep {
    Scalability,
    ReadOnly,
    Contention,
    Termination,
    EarlyLockRelease,
    CoordinatorLog,
    Replicas,
}

/// The emulated network and store.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Delays {
    Redis,
    Blob,
    /// The paper's network, and a store whose write takes this long.
    Write(Duration),
    /// The machine and the store as they are.
    None,
}

impl Delays {
    /// Of a conditional write, which every vote is here.
    fn write_ms(self) -> Option<f64> {
        match self {
            Self::Redis => Some(1.96),
            Self::Blob => Some(10.4),
            Self::Write(time) => Some(time.as_secs_f64() * 1e3),
            Self::None => None,
        }
    }

    fn label(self) -> String {
        match (self, self.write_ms()) {
            (Self::Redis, _) => "Redis delays".to_owned(),
            (Self::Blob, _) => "Blob delays".to_owned(),
            (_, Some(ms)) => format!("{ms} ms a write"),
            (_, None) => "no added delay".to_owned(),
        }
    }
}

impl From<Sweep> for &str {
    fn from(sweep: Sweep) -> Self {
        sweep.name()
    }
}

impl Sweep {
    pub const ALL: &[Self] = &[
        Self::Scalability,
        Self::ReadOnly,
        Self::Contention,
        Self::Termination,
        Self::EarlyLockRelease,
        Self::CoordinatorLog,
        Self::Replicas,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Scalability => "scalability",
            Self::ReadOnly => "read-only",
            Self::Contention => "contention",
            Self::Termination => "termination",
            Self::EarlyLockRelease => "early-lock-release",
            Self::CoordinatorLog => "coordinator-log",
            Self::Replicas => "replicas",
        }
    }

    /// Why it cannot run with these settings, if it cannot.
    pub fn obstacle(self, settings: &Settings) -> Option<&'static str> {
        match self {
            Self::Scalability | Self::Termination | Self::Replicas if settings.cluster.is_some() => {
                Some("it changes the cluster, so it must start its own")
            }
            Self::Termination if settings.hosts.is_some() => {
                Some("it pauses nodes at exact moments, so they must be on this machine")
            }
            Self::Replicas if settings.backend.is_some() => Some("it varies Cornus's own storage nodes"),
            _ => None,
        }
    }

    pub(super) fn panels(self, settings: &Settings) -> Vec<Panel> {
        let builders = |papers: &[Delays]| {
            let has_own_links = settings.cluster.is_some() || settings.hosts.is_some();
            let chosen = if has_own_links { Some(Delays::None) } else { settings.delays };
            let delays = chosen.map_or_else(|| papers.to_vec(), |chosen| vec![chosen]);
            delays.into_iter().map(|delays| Builder { sweep: self, settings, delays })
        };
        let (redis, both) = ([Delays::Redis], [Delays::Redis, Delays::Blob]);
        match self {
            Self::Scalability => builders(&both).map(Builder::scalability).collect(),
            Self::ReadOnly => builders(&redis).map(Builder::read_only).collect(),
            Self::Contention => builders(&redis).flat_map(Builder::contention).collect(),
            Self::Termination => builders(&both).map(Builder::termination).collect(),
            Self::EarlyLockRelease => builders(&redis).map(Builder::early_lock_release).collect(),
            Self::CoordinatorLog => builders(&[SLOW_STORE]).map(Builder::coordinator_log).collect(),
            Self::Replicas => builders(&redis).flat_map(Builder::replicas).collect(),
        }
    }
}

/// The paper's figures for its six protocols, in the order of [`DEFAULT_PROTOCOLS`].
const PUBLISHED_ACROSS_REGIONS: [f64; 6] = [537.0, 350.0, 319.0, 400.0, 280.0, 248.0];
const ACROSS_REGIONS: Duration = Duration::from_millis(68);
const WITHIN_REGION: Duration = Duration::from_micros(460);
const SLOW_STORE: Delays = Delays::Write(Duration::from_millis(100));

#[derive(Clone, Copy)]
struct Builder<'a> {
    sweep: Sweep,
    settings: &'a Settings,
    delays: Delays,
}

/// With these links to every node and to the store, or with none emulated.
fn on_links(shape: Shape, topology: Option<&Topology>) -> Shape {
    let link = topology.filter(|topology| topology.regions().is_empty()).map(Topology::longest_rtt);
    Shape {
        link_rtt_ms: link.map(millis),
        topology: topology.filter(|_| link.is_none()).cloned(),
        store_rtt_ms: None,
        ..shape
    }
}

impl Builder<'_> {
    #[allow(clippy::approx_constant, reason = "3.14 is a published latency")]
    fn scalability(self) -> Panel {
        let point = |nodes| Point {
            published: match (self.delays, nodes) {
                (Delays::Redis, 2) => vec![5.44, 3.14],
                (Delays::Redis, 8) => vec![5.43, 4.02],
                (Delays::Blob, 2) => vec![18.0, 9.6],
                _ => Vec::new(),
            },
            ..self.point(nodes, self.shape(nodes), Spec::Ycsb(self.ycsb()))
        };
        self.panel(self.store(), "YCSB by cluster size", "compute nodes", &PAIR, NODE_COUNTS.map(point))
    }

    fn read_only(self) -> Panel {
        let point = |reads: f64| Point {
            published: self.on_redis(reads == 0.0, [5.26, 3.2]),
            ..self.two_nodes(reads, YcsbSettings { mix: Mix::reads(reads), ..self.ycsb() })
        };
        let points = [0.0, 0.9, 0.95, 0.98, 1.0].map(point);
        self.panel("", "YCSB by share of reads", "read probability", &PAIR, points)
    }

    fn skewed(self, theta: f64) -> Point {
        self.two_nodes(theta, YcsbSettings { distribution: Distribution::Zipfian { theta }, ..self.ycsb() })
    }

    fn contention(self) -> Vec<Panel> {
        let mut panels = vec![self.skew(), self.warehouses()];
        if self.settings.cluster.is_some() || self.settings.hosts.is_some() {
            panels.push(self.skew_across_regions(None, "in-turn", &format!("on {}", self.links())));
        } else if self.settings.topologies.is_empty() {
            let place = format!("across regions ({} ms)", millis(ACROSS_REGIONS));
            panels.push(self.skew_across_regions(Some(&Topology::uniform(ACROSS_REGIONS)), "cross-region", &place));
        }
        self.on_each_topology(&mut panels, Self::skew_across_regions);
        panels
    }

    /// Not the paper's: transactions run as they do by default, in one request and taking turns.
    fn skew_across_regions(self, topology: Option<&Topology>, id: &str, place: &str) -> Panel {
        let Settings { protocols, quick, clients_a_node, duration, cluster, backend, .. } = self.settings;
        let is_served = |protocol: &Protocol| match cluster {
            Some(cluster) => cluster.check_protocol(*protocol).is_ok(),
            None => backend.is_none() || protocol.runs_on_any_store(),
        };
        let usual = [
            Protocol::CORNUS,
            Protocol::PAXOS_COMMIT,
            Protocol::DIRECT_COLOCATED,
            Protocol::MDCC_FAST,
            Protocol::ORDERED,
        ]
        .into_iter()
        .filter(is_served);
        let protocols = if protocols.is_empty() { usual.collect() } else { protocols.clone() };
        let point = |&theta: &f64| {
            let workload = YcsbSettings { remote: 0.5, distribution: Distribution::Zipfian { theta }, ..self.ycsb() };
            let mut point = self.point(theta, on_links(self.shape(2), topology), Spec::Ycsb(workload));
            (point.load.separate_execution, point.load.no_wait) = (false, false);
            point.load.clients =
                clients_a_node.unwrap_or(if *quick { 8 } else { 32 }).saturating_mul(point.shape.nodes);
            // A client may stand in line for seconds.
            point.load.duration = duration.unwrap_or(point.load.duration.max(Duration::from_secs(3)));
            point
        };
        let thetas: &[f64] = if *quick { &[0.0, 0.99] } else { &[0.0, 0.5, 0.7, 0.9, 0.99] };
        let panel = self.panel(id, "", "Zipf θ", &protocols, thetas.iter().map(point));
        Panel { title: format!("YCSB by skew, taking turns, {place}"), ..panel }
    }

    fn skew(self) -> Panel {
        let published = |theta| [self.on_redis(theta == 0.0, [5.2, 3.2]), self.on_redis(theta == 0.99, [45.5, 42.9])];
        let point = |theta| Point { published: published(theta).concat(), ..self.skewed(theta) };
        self.panel("ycsb", "YCSB by skew", "Zipf θ", &PAIR, [0.0, 0.5, 0.7, 0.9, 0.99].map(point))
    }

    fn warehouses(self) -> Panel {
        let scale = self.settings.tpcc_scale.unwrap_or(if self.settings.quick { 0.005 } else { 0.1 });
        let tpcc = |warehouses| Spec::Tpcc(TpccSettings { warehouses, scale, ..TpccSettings::default() });
        let points = [1, 4, 16, 64].map(|warehouses| self.point(warehouses, self.shape(2), tpcc(warehouses)));
        self.panel("tpcc", "TPC-C by warehouses", "warehouses a node", &PAIR, points)
    }

    fn termination(self) -> Panel {
        let point = |nodes| {
            let mut point = Point { workload: None, ..self.point(nodes, self.shape(nodes), Spec::Log) };
            point.published = match self.delays {
                Delays::Redis => vec![f64::INFINITY, 4.0],
                Delays::Blob => vec![f64::INFINITY, 20.0],
                _ => Vec::new(),
            };
            point.load.trials = self.settings.trials.unwrap_or(if self.settings.quick { 3 } else { 30 });
            point
        };
        self.panel(self.store(), "Termination by cluster size", "compute nodes", &PAIR, NODE_COUNTS.map(point))
    }

    fn early_lock_release(self) -> Panel {
        let point = |theta| {
            let mut point = self.skewed(theta);
            point.load.clients = self.settings.clients_a_node.unwrap_or(16).saturating_mul(point.shape.nodes);
            point
        };
        let mut panel = self.panel("", "YCSB by skew", "Zipf θ", &PAIR, [0.0, 0.5, 0.9, 0.99].map(point));
        panel.variants.extend(PAIR.map(|protocol| Variant { protocol, early_release: true }));
        panel
    }

    fn coordinator_log(self) -> Panel {
        let point = Point {
            published: if self.delays == SLOW_STORE { vec![207.0, 113.0, 171.0] } else { Vec::new() },
            ..self.two_nodes(self.links(), self.ycsb())
        };
        self.panel("", "YCSB", "store", &[Protocol::TWO_PC, Protocol::CORNUS, Protocol::COORDINATOR_LOG], [point])
    }

    fn replicas(self) -> Vec<Panel> {
        if self.settings.hosts.is_some() {
            return vec![self.replicas_on(None, "", "on the machines' own links")];
        }
        let mut panels: Vec<Panel> = Vec::new();
        if self.settings.topologies.is_empty() {
            panels.push(self.replicas_on(Some(&Topology::uniform(WITHIN_REGION)), "same-region", "in one region"));
            panels.push(self.replicas_on(Some(&Topology::uniform(ACROSS_REGIONS)), "cross-region", "across regions"));
        }
        self.on_each_topology(&mut panels, Self::replicas_on);
        panels
    }

    fn on_each_topology(self, panels: &mut Vec<Panel>, build: fn(Self, Option<&Topology>, &str, &str) -> Panel) {
        for topology in &self.settings.topologies {
            // It names files, and a topology's name may be anything.
            let mut id = topology.name().replace(|c: char| !c.is_ascii_alphanumeric(), "-").to_ascii_lowercase();
            id.truncate(40);
            let mut panel = build(self, Some(topology), &id, &format!("on {}", topology.name()));
            while panels.iter().any(|other| other.id == panel.id) {
                panel.id += "-again";
            }
            panels.push(panel);
        }
    }

    fn replicas_on(self, topology: Option<&Topology>, id: &str, place: &str) -> Panel {
        let Settings { protocols, replicas, quick, .. } = self.settings;
        let protocols = if protocols.is_empty() { &DEFAULT_PROTOCOLS[..] } else { protocols };
        let usual: &[usize] = if *quick { &[3, 5] } else { &[3, 5, 7] };
        let counts = if replicas.is_empty() { usual } else { replicas };
        let link = topology.filter(|topology| topology.regions().is_empty()).map(Topology::longest_rtt);
        let published = |protocol: &Protocol| {
            let mut figures = DEFAULT_PROTOCOLS.iter().zip(PUBLISHED_ACROSS_REGIONS);
            let figure = figures.find(|(of, _)| *of == protocol).filter(|_| link == Some(ACROSS_REGIONS));
            figure.map_or(f64::NAN, |(_, ms)| ms)
        };
        let point = |&replicas: &usize| {
            let shape = on_links(Shape { nodes: 2, replicas, ..self.shape(2) }, topology);
            let workload = Spec::Ycsb(YcsbSettings { remote: 0.5, ..self.ycsb() });
            Point { published: protocols.iter().map(published).collect(), ..self.point(replicas, shape, workload) }
        };
        let panel = self.panel(id, "", "replicas", protocols, counts.iter().map(point));
        let length = link.map(|link| format!(" ({} ms)", millis(link))).unwrap_or_default();
        Panel { title: format!("YCSB by replicas, {place}{length}"), ..panel }
    }

    /// A running cluster may emulate delay of its own.
    fn links(self) -> String {
        if self.settings.cluster.is_some() { "the cluster's own links".to_owned() } else { self.delays.label() }
    }

    fn store(self) -> &'static str {
        match self.delays {
            Delays::Redis => "redis",
            Delays::Blob => "blob",
            _ => "",
        }
    }

    fn on_redis(self, applies: bool, figures: [f64; 2]) -> Vec<f64> {
        if applies && self.delays == Delays::Redis { figures.to_vec() } else { Vec::new() }
    }

    fn ycsb(self) -> YcsbSettings {
        let usual = YcsbSettings::default();
        // Smaller rows load faster, and leave the conflicts and the logged bytes as they were.
        let fields = if self.settings.quick { 1 } else { usual.fields };
        YcsbSettings { fields, rows: self.settings.rows.unwrap_or(usual.rows), ..usual }
    }

    fn shape(self, nodes: u32) -> Shape {
        // Cornus's own storage nodes spend one round trip of a write among themselves.
        let replication = if self.settings.backend.is_some() { 0.0 } else { LINK_MS };
        let store_rtt_ms = self.delays.write_ms().map(|ms| ((ms - replication).max(0.0) * 1e3).round() / 1e3);
        let nodes = self.settings.cluster.as_ref().map_or(nodes, |cluster| cluster.partitions);
        let replicas = if self.settings.backend.is_some() { 0 } else { 3 };
        Shape { nodes, replicas, link_rtt_ms: store_rtt_ms.and(Some(LINK_MS)), topology: None, store_rtt_ms }
    }

    fn two_nodes(self, x: impl ToString, ycsb: YcsbSettings) -> Point {
        self.point(x, self.shape(2), Spec::Ycsb(ycsb))
    }

    fn point(self, x: impl ToString, shape: Shape, workload: Spec) -> Point {
        let Settings { quick, trials, duration, clients_a_node, seed, .. } = *self.settings;
        // Of 2PC, the slowest: one round trip to execute and five to commit, two of them to the store.
        let longest = shape.topology.as_ref().map(|topology| millis(topology.longest_rtt()));
        let real = self.settings.hosts.as_ref().map(|hosts| millis(hosts.longest_rtt()));
        let link_ms = longest.or(shape.link_rtt_ms).or(real).unwrap_or_default();
        let latency = Duration::from_secs_f64((4.0 * link_ms + 2.0 * shape.store_rtt_ms.unwrap_or(link_ms)) / 1e3);
        let (warm_up_ms, duration_ms) = if quick { (200, 1_000) } else { (2_000, 30_000) };
        let load = Pace {
            warm_up: Duration::from_millis(warm_up_ms).max(latency),
            trials: trials.unwrap_or(if quick { 2 } else { 5 }),
            seed,
            separate_execution: true,
            no_wait: true,
            ..Pace::new(
                clients_a_node.unwrap_or(8).saturating_mul(shape.nodes),
                duration.unwrap_or(Duration::from_millis(duration_ms).max(latency * 3)),
            )
        };
        Point { x: x.to_string(), shape, workload: Some(workload), load, published: Vec::new() }
    }

    fn panel(
        self,
        suffix: &str,
        title: &str,
        varies: &'static str,
        protocols: &[Protocol],
        points: impl IntoIterator<Item = Point>,
    ) -> Panel {
        Panel {
            sweep: self.sweep,
            id: format!("{}-{suffix}", self.sweep.name()).trim_end_matches('-').to_owned(),
            title: format!("{title}, {}", self.links()),
            varies: varies.to_owned(),
            variants: protocols.iter().copied().map(Variant::from).collect(),
            points: points.into_iter().collect(),
        }
    }
}
