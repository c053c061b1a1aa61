//! `cornus up`: a local cluster in the foreground.

use std::path::PathBuf;
use std::time::Duration;

use cornus_bench::local::{CLUSTER_FILE, LocalCluster, Spec};
use cornus_commit::Protocol;
use cornus_net::config::parse_duration;
use cornus_net::{Cluster, Topology};

use crate::options::{self, DEFAULT_DIR};
use crate::signals;

const WATCH_EVERY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Where the cluster file, the data and the logs go
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    #[command(flatten)]
    shape: Shape,
}

/// What is left out stays as the folder has it.
#[derive(clap::Args, Default, PartialEq)]
struct Shape {
    /// Storage nodes, each a replica of every partition [default: 3]
    #[arg(long, value_name = "N", conflicts_with = "backend")]
    storage: Option<usize>,
    /// Partitions, with a compute node each [default: 2]
    #[arg(long, value_name = "N")]
    compute: Option<u32>,
    /// Standby compute nodes for each partition [default: 0]
    #[arg(long, value_name = "N")]
    standbys: Option<usize>,
    /// Emulate same-region, cross-region, us, global or a topology file
    #[arg(long, value_name = "NAME|FILE", value_parser = options::topology)]
    topology: Option<Topology>,
    /// Emulate this round trip on every link
    #[arg(long, value_name = "DUR", value_parser = parse_duration, conflicts_with = "topology")]
    rtt: Option<Duration>,
    /// An external store in place of storage nodes
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// The default for transactions [default: cornus]
    #[arg(long)]
    protocol: Option<Protocol>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut stop = signals::stop_requested()?;
    let local = prepare(args).await?;
    tokio::select! {
        started = local.start_all() => started?,
        () = &mut stop => return Ok(()),
    }
    announce(&local)?;
    let result = tokio::select! {
        error = watch(&local) => Err(error),
        () = stop => Ok(()),
    };
    local.stop().await?;
    result
}

async fn prepare(Args { dir, shape }: Args) -> anyhow::Result<LocalCluster> {
    let mut spec = Spec::new(std::env::current_exe()?);
    let file = dir.join(CLUSTER_FILE);
    if file.exists() {
        if shape == Shape::default() {
            return LocalCluster::reopen(spec.program, &dir);
        }
        spec = spec.like(&Cluster::load(&file)?);
    }
    if shape.storage.is_some() {
        spec.backend = None;
    }
    spec.folder = Some(dir);
    spec.storage = shape.storage.unwrap_or(spec.storage);
    spec.partitions = shape.compute.unwrap_or(spec.partitions);
    spec.standbys = shape.standbys.unwrap_or(spec.standbys);
    spec.topology = shape.topology.or(shape.rtt.map(Topology::uniform)).or(spec.topology);
    spec.backend = shape.backend.or(spec.backend);
    spec.protocol = shape.protocol.unwrap_or(spec.protocol);
    spec.check_store().await?;
    LocalCluster::create(&spec)
}

fn announce(local: &LocalCluster) -> anyhow::Result<()> {
    if local.is_in_memory() {
        note!("warning: {} is in memory, so its data will not outlive a reboot", local.folder().display());
    }
    for node in local.cluster().nodes() {
        let pid = local.pid(&node.name).unwrap_or_default();
        note!("{:<5} {}  pid {pid}  {}", node.name, node.address, local.log_path(&node.name).display());
    }
    outln!("ready: {}", local.config_path().display())?;
    let is_found_unasked = std::path::absolute(DEFAULT_DIR).is_ok_and(|default| default == local.folder());
    let how = if is_found_unasked { "in this folder" } else { "with --config and that file" };
    note!("Try `cornus put greeting hello` and `cornus status` {how}. Ctrl-C stops the cluster.");
    Ok(())
}

/// Reports each node that ends. The rest go on, so that failures can be tried out.
async fn watch(local: &LocalCluster) -> anyhow::Error {
    while local.cluster().nodes().any(|node| local.pid(&node.name).is_some()) {
        tokio::time::sleep(WATCH_EVERY).await;
        while let Err(death) = local.check_alive() {
            note!("warning: {death}");
        }
    }
    anyhow::anyhow!("every node has ended")
}
