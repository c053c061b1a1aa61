//! How busy the machine was. Known on Linux only.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::local::cpu_time;

/// From here on, waiting for a core shows in latency.
const MACHINE_SATURATED: f64 = 0.8;
/// A node serves on one thread, as the load generator does.
const PROCESS_SATURATED: f64 = 0.9;

/// Names, with process ids.
pub(super) type Processes = [(String, u32)];

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Cpu {
    /// The share of all cores that was in use, by any program.
    pub machine: f64,
    /// In cores: the load generator as `bench`, and each node that it started.
    pub processes: BTreeMap<String, f64>,
}

impl Cpu {
    /// Whether the processor, and not the network or the disk, is likely to have set the result.
    pub fn is_saturated(&self) -> bool {
        self.machine >= MACHINE_SATURATED || self.processes.values().any(|&cores| cores >= PROCESS_SATURATED)
    }
}

/// Counters at one moment.
pub(super) struct Meter {
    at: Instant,
    machine: Option<(u64, u64)>,
    processes: Vec<(String, u32, Option<Duration>)>,
}

/// Their growth.
#[derive(Clone, Default)]
pub(super) struct Usage {
    elapsed: Duration,
    idle_ticks: u64,
    all_ticks: u64,
    processes: BTreeMap<String, Duration>,
    /// Of the nodes, at the end.
    pub resident_bytes: Option<u64>,
}

impl Meter {
    pub fn start(nodes: &Processes) -> Self {
        let all = nodes.iter().cloned().chain([("bench".to_owned(), std::process::id())]);
        let processes = all.map(|(name, pid)| (name, pid, cpu_time(pid))).collect();
        Self { at: Instant::now(), machine: machine_ticks(), processes }
    }

    pub fn stop(self) -> Usage {
        let grown =
            |(now, then): ((u64, u64), (u64, u64))| (now.0.saturating_sub(then.0), now.1.saturating_sub(then.1));
        let (idle_ticks, all_ticks) = machine_ticks().zip(self.machine).map(grown).unwrap_or_default();
        let nodes = self.processes.iter().filter(|(_, pid, _)| *pid != std::process::id());
        let resident_bytes = nodes.filter_map(|(_, pid, _)| resident_bytes(*pid)).reduce(|a, b| a + b);
        let used = |(name, pid, then): (_, _, Option<_>)| Some((name, cpu_time(pid)?.saturating_sub(then?)));
        let processes = self.processes.into_iter().filter_map(used).collect();
        Usage { elapsed: self.at.elapsed(), idle_ticks, all_ticks, processes, resident_bytes }
    }
}

impl Usage {
    pub fn absorb(&mut self, other: &Self) {
        self.elapsed += other.elapsed;
        self.idle_ticks += other.idle_ticks;
        self.all_ticks += other.all_ticks;
        for (name, used) in &other.processes {
            *self.processes.entry(name.clone()).or_default() += *used;
        }
        self.resident_bytes = self.resident_bytes.max(other.resident_bytes);
    }

    pub fn cpu(&self) -> Option<Cpu> {
        let hundredths = |share: f64| (share * 100.0).round() / 100.0;
        let cores =
            |(name, used): (&String, &Duration)| (name.clone(), hundredths(used.div_duration_f64(self.elapsed)));
        (self.all_ticks > 0).then(|| Cpu {
            machine: hundredths(1.0 - self.idle_ticks as f64 / self.all_ticks as f64),
            processes: self.processes.iter().map(cores).collect(),
        })
    }
}

/// Idle ticks, those spent waiting for a disk among them, and all ticks.
fn machine_ticks() -> Option<(u64, u64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).take(8).map_while(|ticks| ticks.parse().ok()).collect();
    Some((ticks.get(3..5)?.iter().sum(), ticks.iter().sum()))
}

fn resident_bytes(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    Some(status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
