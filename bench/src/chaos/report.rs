//! What a run found.

use std::collections::BTreeMap;
use std::time::Duration;

use cornus_client::Outcome;
use serde::Serialize;

use super::{Careless, LargeTally, seconds};
use crate::report::{Cell, Machine, Stamp, Table};

/// A shorter gap between commits is not counted as time without service.
const OUTAGE_FROM: Duration = Duration::from_secs(1);

#[derive(Serialize)]
#[non_exhaustive]
pub struct Report {
    pub passed: bool,
    pub version: &'static str,
    #[serde(flatten)]
    pub stamp: Stamp,
    pub machine: Machine,
    pub settings: serde_json::Value,
    /// From the first transaction until the last fault had healed.
    pub seconds: f64,
    pub faults: BTreeMap<&'static str, u64>,
    pub transactions: BTreeMap<&'static str, Tally>,
    pub without_service: Vec<Outage>,
    /// The checker's verdict: `None` if it could not tell, which is no pass.
    pub strict_serializable: Option<bool>,
    pub careless: Option<Careless>,
    /// How many compare-and-swaps won.
    pub named_key_swaps: u64,
    /// `None` on an external store, which has no named keys.
    pub named_keys_linearizable: Option<bool>,
    /// To named keys, by a watcher that reconnects.
    pub changes_watched: u64,
    pub large_values: LargeTally,
    /// The writes that nodes which said that they were ready committed.
    pub probes: u64,
    /// Every reason why the run failed.
    pub problems: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct Tally {
    pub committed: u64,
    /// Those of the committed that wrote.
    pub wrote: u64,
    pub aborted: u64,
    pub unknown: u64,
    /// Those of the unknown that turned out to have committed.
    pub unknown_committed: u64,
}

impl Tally {
    pub(super) fn count(&mut self, told: Option<Outcome>, writes: bool) {
        match told {
            Some(Outcome::Committed) => {
                (self.committed, self.wrote) = (self.committed + 1, self.wrote + u64::from(writes))
            }
            Some(_) => self.aborted += 1,
            None => self.unknown += 1,
        }
    }
}

/// The times when one partition committed no write.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Outage {
    pub partition: u32,
    pub times: usize,
    pub total_s: f64,
    pub longest_s: f64,
    /// The longest wait for a commit while there was no fault, such as after one had healed.
    pub longest_past_a_fault_s: f64,
}

impl Outage {
    pub(super) fn from_gaps(partition: u32, mut gaps: Vec<Duration>, past_a_fault: Duration) -> Self {
        gaps.retain(|&gap| gap >= OUTAGE_FROM);
        let longest_s = seconds(gaps.iter().max().copied().unwrap_or_default());
        Self {
            partition,
            times: gaps.len(),
            total_s: seconds(gaps.iter().sum()),
            longest_s,
            longest_past_a_fault_s: seconds(past_a_fault),
        }
    }
}

impl Report {
    pub fn text(&self) -> String {
        let mut transactions = Table::new(["protocol", "committed", "aborted", "unknown", "of those, committed"]);
        for (&protocol, tally) in &self.transactions {
            let counts = [tally.committed, tally.aborted, tally.unknown, tally.unknown_committed];
            transactions.push([protocol.into()].into_iter().chain(counts.map(Cell::count)));
        }
        let mut outages =
            Table::new(["partition", "outages", "without service (s)", "longest (s)", "past a fault (s)"]);
        for outage in &self.without_service {
            let counts = [outage.partition.into(), outage.times as u64].map(Cell::count);
            let times = [outage.total_s, outage.longest_s, outage.longest_past_a_fault_s];
            outages.push(counts.into_iter().chain(times.map(|seconds| Cell::Number(seconds, 1))));
        }
        let faults: Vec<_> = self.faults.iter().map(|(name, count)| format!("{count} {name}")).collect();
        let verdict = self.strict_serializable.map_or("unknown", |valid| if valid { "yes" } else { "NO" });
        let mut others = String::new();
        if let Some(Careless { transactions, wrote, calls, answers }) = self.careless {
            others += &format!(
                "\ncareless client: {transactions} transactions, {wrote} wrote; {calls} calls, {answers} answers checked"
            );
        }
        if let Some(valid) = self.named_keys_linearizable {
            others += &format!(
                "\nnamed keys linearizable: {} ({} swaps, {} changes watched)",
                if valid { "yes" } else { "NO" },
                self.named_key_swaps,
                self.changes_watched
            );
        }
        if let LargeTally { wrote: wrote @ 1.., read, largest_bytes } = self.large_values {
            others += &format!("\nlarge values: {wrote} writes and {read} reads, of up to {largest_bytes} bytes");
        }
        others += &format!("\nprobes of ready nodes: {} committed", self.probes);
        format!(
            "{}\n\n{}\n\nfaults in {:.0} s: {}\nstrictly serializable: {verdict}{others}",
            transactions.text().trim_end(),
            outages.text().trim_end(),
            self.seconds,
            if faults.is_empty() { "none".to_owned() } else { faults.join(", ") },
        )
    }
}
