//! A workload on a cluster, from loading its rows to removing them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cornus_net::{Cluster, env};
use futures::future::LocalBoxFuture;

use super::tally::Tally;
use super::{Pace, Row, TrialRow, Variant, driver};
use crate::local::LocalCluster;
use crate::status::{Monitor, Status};
use crate::workload::Spec;
use crate::workload::bank::Bank;
use crate::workload::counter::Counters;
use crate::workload::log::Slots;
use crate::workload::named_keys::NamedKeys;
use crate::workload::tpcc::Tpcc;
use crate::workload::transactions::Database;
use crate::workload::ycsb::Ycsb;

/// Less than sets a checkpoint off early, so it is no more than an ordinary run leaves.
const SMALL_BACKLOG_BYTES: u64 = 16 << 20;
/// Others may be writing to a shared cluster, and then the backlog never falls.
const CHECKPOINTED_WITHIN: Duration = Duration::from_secs(30);

pub struct Bench {
    data: Data,
    monitor: Monitor,
    nodes: Vec<(String, u32)>,
}

enum Data {
    Ycsb(Database<Ycsb>),
    Tpcc(Database<Tpcc>),
    Bank(Database<Bank>),
    Counter(Database<Counters>),
    Storage(Storage),
}

/// With no compute node between.
enum Storage {
    Log(Slots),
    Keys(NamedKeys),
}

/// Evaluates the first expression for whichever database it is, or the second for storage alone.
macro_rules! either {
    ($data:expr, $database:ident => $transactions:expr, $storage:pat => $otherwise:expr) => {
        match $data {
            Data::Ycsb($database) => $transactions,
            Data::Tpcc($database) => $transactions,
            Data::Bank($database) => $transactions,
            Data::Counter($database) => $transactions,
            Data::Storage($storage) => $otherwise,
        }
    };
}

/// A prefix that keeps one run's keys apart from all others.
pub fn run_prefix() -> String {
    format!("bench-{:08x}/", rand::random::<u32>())
}

impl Bench {
    /// On a cluster that may hold other data. Every key begins with `prefix`, from [`run_prefix`].
    pub async fn shared(cluster: &Arc<Cluster>, workload: &Spec, prefix: &str) -> Result<Self> {
        workload.validate()?;
        let data = match workload {
            Spec::Ycsb(settings) => Data::Ycsb(Database::new(cluster, prefix, |keys| Ycsb::new(settings, keys))?),
            Spec::Tpcc(settings) => Data::Tpcc(Database::new(cluster, prefix, |keys| Tpcc::new(settings, keys))?),
            Spec::Bank(settings) => Data::Bank(Database::new(cluster, prefix, |keys| Bank::new(settings, keys))?),
            Spec::Counter(settings) => {
                Data::Counter(Database::new(cluster, prefix, |keys| Counters::new(settings, keys))?)
            }
            Spec::Log => Data::Storage(Storage::Log(Slots::claim(cluster).await?)),
            Spec::Keys(settings) => Data::Storage(Storage::Keys(NamedKeys::new(cluster, settings, prefix).await?)),
        };
        Ok(Self { data, monitor: Monitor::new(cluster), nodes: Vec::new() })
    }

    /// On a cluster of its own, whose use of the machine it measures too.
    pub async fn local(local: &LocalCluster, workload: &Spec) -> Result<Self> {
        let nodes = local.cluster().nodes().filter_map(|node| Some((node.name.clone(), local.pid(&node.name)?)));
        Ok(Self { nodes: nodes.collect(), ..Self::shared(local.cluster(), workload, "").await? })
    }

    /// On a cluster of its own on other machines. This process is beside partition 0's node, so every
    /// client is at home there: a request to another would time the link to it as well.
    #[doc(hidden)]
    pub async fn on_hosts(cluster: &Arc<Cluster>, workload: &Spec) -> Result<Self> {
        let mut bench = Self::shared(cluster, workload, "").await?;
        either!(&mut bench.data, database => database.has_one_home = true, _ => {});
        Ok(bench)
    }

    /// Loading is over once checkpoints have taken the rows in, so that a measurement does not share
    /// the disk with it.
    pub async fn load(&self) -> Result<()> {
        either!(&self.data, database => database.load().await?, _ => return Ok(()));
        let deadline = env::now() + CHECKPOINTED_WITHIN;
        while self.largest_backlog().await > SMALL_BACKLOG_BYTES && env::now() < deadline {
            env::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    async fn largest_backlog(&self) -> u64 {
        let status = self.monitor.status().await;
        let owners = (0..status.partitions).filter_map(|partition| status.owner(partition));
        owners.map(|(_, owner)| owner.backlog_bytes).max().unwrap_or(0)
    }

    /// A row for each variant. They take turns within each trial, and a different one goes first.
    /// `progress` hears of each turn as it ends.
    pub async fn measure(
        &self,
        variants: &[Variant],
        pace: &Pace,
        mut progress: impl FnMut(u32, Variant, &TrialRow),
    ) -> Result<Vec<Row>> {
        pace.validate()?;
        let mut tallies = vec![Vec::new(); variants.len()];
        for trial in 0..pace.trials {
            for index in (0..variants.len()).map(|turn| (turn + trial as usize) % variants.len()) {
                let tally = self.boxed_turn(variants[index], pace, trial).await?;
                progress(trial, variants[index], &TrialRow::of(&tally));
                tallies[index].push(tally);
            }
        }
        let name = |variant: &Variant| match self.data {
            Data::Storage(Storage::Keys(_)) => "keys",
            _ => variant.protocol.name(),
        };
        let row = |(variant, trials): (&Variant, Vec<_>)| Row::new(name(variant), variant.early_release, &trials);
        Ok(variants.iter().zip(tallies).map(row).collect())
    }

    /// A future is compiled in the crate that polls or boxes it, and the command line's is not optimized.
    fn boxed_turn<'a>(&'a self, variant: Variant, pace: &'a Pace, trial: u32) -> LocalBoxFuture<'a, Result<Tally>> {
        Box::pin(self.turn(variant, pace, trial))
    }

    async fn turn(&self, Variant { protocol, early_release }: Variant, pace: &Pace, trial: u32) -> Result<Tally> {
        let (before, began) = (self.monitor.status().await, env::now());
        let mut tally = either!(
            &self.data,
            database => driver::trial(&database.under(protocol, early_release, pace)?, pace, trial, &self.nodes).await?,
            storage => match storage {
                Storage::Keys(keys) => driver::trial(keys, pace, trial, &self.nodes).await?,
                Storage::Log(slots) => {
                    let writes = slots.under(protocol);
                    tokio::select! {
                        tally = driver::trial(&writes, pace, trial, &self.nodes) => tally?,
                        Err(error) = slots.keep_trimming() => return Err(error),
                    }
                }
            }
        );
        let (took, after) = (began.elapsed(), self.monitor.status().await);
        for (node, polled) in time_polled(&before, &after) {
            tally.usage.discount_polling(node, polled.div_duration_f64(took));
        }
        Ok(Tally { log_writes: log_writes(&before, &after), ..tally })
    }

    /// Reads the data back. It says what holds, if the workload has an invariant, or else fails.
    pub async fn check(&self) -> Result<Option<String>> {
        either!(&self.data, database => database.check().await, storage => match storage {
            Storage::Keys(keys) => keys.check().await,
            Storage::Log(_) => Ok(None),
        })
    }

    /// Removes all that the workload wrote.
    pub async fn remove(&self) -> Result<()> {
        either!(&self.data, database => database.remove().await, storage => match storage {
            Storage::Keys(keys) => keys.remove().await,
            Storage::Log(slots) => Ok(slots.trim(Duration::ZERO).await?),
        })
    }
}

/// How many the partitions made, if each kept its owner.
fn log_writes(before: &Status, after: &Status) -> Option<u64> {
    let made = |partition| {
        let ((_, before), (_, after)) = before.owner(partition).zip(after.owner(partition))?;
        after.log_writes.checked_sub(before.log_writes).filter(|_| after.epoch == before.epoch)
    };
    (0..after.partitions).map(made).sum()
}

/// By storage node.
fn time_polled<'a>(before: &'a Status, after: &'a Status) -> impl Iterator<Item = (&'a str, Duration)> {
    before.storage.iter().zip(&after.storage).filter_map(|((node, before), (_, after))| {
        let micros = after.as_ref().ok()?.polling_us?.checked_sub(before.as_ref().ok()?.polling_us?)?;
        Some((node.as_str(), Duration::from_micros(micros)))
    })
}
