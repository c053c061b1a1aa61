//! `cornus plan`: predicted latency by protocol and by placement. It starts nothing, and commits nothing.

use std::path::PathBuf;
use std::time::Duration;

use cornus_bench::predict::{self, Layout, Measured, Placement};
use cornus_bench::report::{Cell, Table, VERSION, millis};
use cornus_bench::survey::{Description, Survey};
use cornus_commit::Protocol;
use cornus_net::Topology;
use cornus_net::config::parse_duration;
use serde::Serialize;
use serde_json::json;

use crate::exit::wrong_call;
use crate::options::{self, or_default, within};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// same-region, cross-region, us, global or a topology file
    #[arg(long, value_name = "NAME|FILE", default_value = "global", value_parser = options::topology)]
    topology: Topology,
    /// Give every link this round trip
    #[arg(long, value_name = "DUR", value_parser = parse_duration, conflicts_with = "topology")]
    rtt: Option<Duration>,
    /// Time the links of this running cluster, and plan on those
    #[arg(long, value_name = "FILE", conflicts_with_all = ["topology", "rtt"])]
    config: Option<PathBuf>,
    #[command(flatten)]
    certificate: options::Certificate,
    /// The region of the clients and their coordinator [default: the topology's first, or partition 0's]
    #[arg(long, value_name = "REGION")]
    region: Option<String>,
    /// The regions of the other participants [default: the topology's next, or partition 1's]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    remote: Vec<String>,
    /// Replica counts, each from 1 to 7 [default: 3,5, after the cluster's own]
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = options::replicas)]
    replicas: Vec<usize>,
    /// The protocol that placements are ranked for
    #[arg(long, default_value = "cornus")]
    protocol: Protocol,
    /// Placements to list for each number of failed regions survived
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = within(1..=10_000))]
    top: usize,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    protocol: &'static str,
    topology: String,
    replicas: usize,
    link_rtt_ms: f64,
    predicted_rtts: f64,
    predicted_ms: f64,
    syncs: u32,
    /// Under the protocol's own best placement that survives the loss of any one region.
    best: Option<Ranked>,
}

#[derive(Serialize)]
struct Ranked {
    protocol: &'static str,
    predicted_ms: f64,
    replicas: Vec<String>,
    leaders: Vec<String>,
    leaders_are_nearest: bool,
    regions_survived: usize,
    fatal_regions: Vec<String>,
}

pub async fn run(args: &Args) -> anyhow::Result<()> {
    let cluster = args.describe_cluster().await?;
    let measured = cluster.as_ref().map(Measured::of).transpose()?;
    let given = args.rtt.map_or_else(|| args.topology.clone(), Topology::uniform);
    let topology = measured.as_ref().map_or(&given, |measured| &measured.topology);
    let usual = measured.as_ref().map_or(&[][..], |measured| &measured.participants);
    let layout = Layout { topology, participants: &args.participants(topology, usual)? };
    let present = measured.as_ref().and_then(|measured| measured.placement(layout));
    if let Some(cluster) = cluster.as_ref().filter(|_| !args.json) {
        print_links(cluster, topology)?;
    }
    let counts: Vec<_> = present.iter().map(|placement| placement.replicas.len()).chain([3, 5]).collect();
    let (mut all_rows, mut all_ranked) = (Vec::new(), Vec::new());
    for replicas in or_default(&args.replicas, options::distinct(&counts)) {
        let (placement, origin) = match present.clone().filter(|present| present.replicas.len() == replicas) {
            Some(present) => (present, "as the cluster holds partition 0"),
            None => (layout.in_turn(replicas), "as `cornus rtt` places them"),
        };
        let row = |(&protocol, best)| Row::new(layout, &placement, protocol, best);
        let rows: Vec<_> = Protocol::ALL.iter().zip(predict::fastest_robust(layout, replicas)).map(row).collect();
        let placements = predict::rank(layout, replicas, args.protocol);
        let best = placements.chunk_by(|a, b| a.regions_survived() == b.regions_survived()).flat_map(|alike| {
            // Other leaders are worth a line only where they beat every placement with the nearest.
            let moved = alike.first().filter(|best| !best.leaders_are_nearest);
            moved.into_iter().chain(alike.iter().filter(|placement| placement.leaders_are_nearest).take(args.top))
        });
        let ranked: Vec<_> = best.map(|placement| Ranked::new(layout, placement, args.protocol)).collect();
        if !args.json {
            print(layout, &placement, origin, &rows, &ranked)?;
        }
        all_rows.extend(rows);
        all_ranked.extend(ranked);
    }
    if args.json {
        let participants = names(layout, layout.participants.iter().copied());
        return output::json(&json!({
            "rows": all_rows,
            "placements": all_ranked,
            "participants": participants,
            "version": VERSION,
            "cluster": cluster,
        }));
    }
    if all_ranked.iter().any(|ranked| !ranked.leaders_are_nearest) {
        outln!("* Not the nearest replicas, which a cluster picks as leaders by itself.")?;
    }
    let whole = Protocol::ALL.iter().filter(|protocol| !protocol.carries_everything()).map(|protocol| protocol.name());
    outln!("Under {} the commit is the whole transaction.", whole.collect::<Vec<_>>().join(" and "))?;
    outln!("Predictions of commit latency count the network alone. `cornus rtt` measures it.")
}

impl Args {
    async fn describe_cluster(&self) -> anyhow::Result<Option<Description>> {
        let Some(path) = &self.config else { return Ok(None) };
        let survey = Survey::take(&self.certificate.load(path)?).await;
        if let Some(outage) = survey.status().first_outage() {
            anyhow::bail!("the cluster does not serve: {outage}");
        }
        Ok(Some(survey.describe().await))
    }

    /// `usual` has the regions of a running cluster's first partitions.
    fn participants(&self, topology: &Topology, usual: &[usize]) -> anyhow::Result<Vec<usize>> {
        let regions = topology.regions();
        let find = |region: &String| {
            let known =
                if regions.is_empty() { "none, as all its links are alike".to_owned() } else { regions.join(", ") };
            let unknown = || {
                wrong_call(format_args!("the topology {} has no region {region:?}; it has {known}", topology.name()))
            };
            topology.index(region).ok_or_else(unknown)
        };
        let home = self.region.as_ref().map_or(Ok(usual.first().copied().unwrap_or(0)), find)?;
        let remote = self.remote.iter().map(find).collect::<anyhow::Result<Vec<_>>>()?;
        let next = usual.get(1).copied().filter(|_| self.region.is_none()).unwrap_or((home + 1) % regions.len().max(1));
        let remote = if remote.is_empty() { vec![next] } else { remote };
        Ok([vec![home], remote].concat())
    }
}

impl Row {
    fn new(layout: Layout, placement: &Placement, protocol: Protocol, best: Option<Placement>) -> Self {
        let model = layout.model(placement);
        Self {
            protocol: protocol.name(),
            topology: layout.topology.name().to_owned(),
            replicas: placement.replicas.len(),
            link_rtt_ms: millis(model.link().1),
            predicted_rtts: model.round_trips(protocol),
            predicted_ms: millis(model.cost(protocol).network),
            syncs: model.cost(protocol).syncs,
            best: best.map(|placement| Ranked::new(layout, &placement, protocol)),
        }
    }
}

impl Ranked {
    fn new(layout: Layout, placement: &Placement, protocol: Protocol) -> Self {
        Self {
            protocol: protocol.name(),
            predicted_ms: millis(layout.model(placement).cost(protocol).network),
            replicas: names(layout, placement.replicas.iter().copied()),
            leaders: names(layout, placement.leaders.iter().map(|&leader| placement.replicas[leader])),
            leaders_are_nearest: placement.leaders_are_nearest,
            regions_survived: placement.regions_survived(),
            fatal_regions: names(layout, placement.fatal_regions()),
        }
    }

    fn survives(&self) -> String {
        match self.regions_survived {
            0 => format!("any but {}", self.fatal_regions.join(", ")),
            1 => "any region".to_owned(),
            count => format!("any {count} regions"),
        }
    }
}

fn print_links(cluster: &Description, topology: &Topology) -> anyhow::Result<()> {
    let regions = topology.regions();
    let mut table = Table::new(["round trip, ms"].into_iter().chain(regions.iter().map(String::as_str)));
    for (from, name) in regions.iter().enumerate() {
        let times = (0..regions.len()).map(|to| Cell::Number(millis(topology.rtt_by_index(from, to)), 2));
        table.push([name.as_str().into()].into_iter().chain(times));
    }
    let notes: String = cluster.notes.iter().map(|note| format!("{note}\n")).collect();
    let within = "Where no link within a region could be timed, that of same-region stands in.";
    outln!("Measured on {cluster}.\n{}\n{within}\n{notes}", table.text())
}

/// `origin` says why the replicas are where `placement` has them.
fn print(layout: Layout, placement: &Placement, origin: &str, rows: &[Row], ranked: &[Ranked]) -> anyhow::Result<()> {
    outln!("{}, replicas: {}", layout.topology.name(), placement.replicas.len())?;
    if let Some((home, remote)) = names(layout, layout.participants.iter().copied()).split_first() {
        outln!("Clients and coordinator in {home}, other participants in {}.", remote.join(", "))?;
        outln!("Replicas in {}, {origin}.", spread(&names(layout, placement.replicas.iter().copied())))?;
    }
    let columns = [
        "protocol",
        "predicted\nms",
        "predicted\nRTTs",
        "syncs",
        "at best\nms",
        "with replicas that survive\nthe loss of any region",
    ];
    let mut table = Table::new(columns.into_iter().take(if rows.iter().any(|row| row.best.is_some()) { 6 } else { 4 }));
    for row in rows {
        let figures =
            [Cell::Number(row.predicted_ms, 1), Cell::Number(row.predicted_rtts, 2), Cell::count(row.syncs.into())];
        let best = row.best.iter().flat_map(|best| [Cell::Number(best.predicted_ms, 1), spread(&best.replicas).into()]);
        table.push([row.protocol.into()].into_iter().chain(figures).chain(best));
    }
    outln!("{}\n", table.text())?;
    let Some(first) = ranked.first() else { return Ok(()) };
    let mut table = Table::new(["survives the loss of", "ms", "replicas", "leaders, by participant"]);
    for ranked in ranked {
        let leaders = ranked.leaders.join(", ") + if ranked.leaders_are_nearest { "" } else { " *" };
        table.push([
            ranked.survives().into(),
            Cell::Number(ranked.predicted_ms, 1),
            spread(&ranked.replicas).into(),
            leaders.into(),
        ]);
    }
    outln!("Best placements for {}:\n{}\n", first.protocol, table.text())
}

/// None where all links are alike.
fn names(layout: Layout, regions: impl IntoIterator<Item = usize>) -> Vec<String> {
    regions.into_iter().filter_map(|region| layout.topology.regions().get(region).cloned()).collect()
}

/// Such as `east-us x2, west-europe`.
fn spread(regions: &[String]) -> String {
    let counted = options::distinct(regions).into_iter().map(|name| {
        match regions.iter().filter(|other| **other == name).count() {
            1 => name,
            count => format!("{name} x{count}"),
        }
    });
    counted.collect::<Vec<_>>().join(", ")
}
