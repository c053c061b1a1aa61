//! A run's results as a table, as JSON, or as YCSB prints them.

use cornus_bench::load::{Latency, Row};
use serde::Serialize;

use super::Args;
use crate::output;

#[derive(Serialize)]
pub struct Results {
    pub rows: Vec<Row>,
    /// What reading the data back showed, for a workload that has an invariant.
    pub check: Option<String>,
    /// Between the first two compute nodes, by pings just before the run.
    pub link_rtt_ms: Option<f64>,
    settings: serde_json::Value,
}

impl Results {
    pub fn new(rows: Vec<Row>, settings: serde_json::Value) -> Self {
        Self { rows, check: None, link_rtt_ms: None, settings }
    }

    pub fn print(&self, args: &Args, operations: u32) -> anyhow::Result<()> {
        if args.json {
            output::json(self)
        } else if args.ycsb_output {
            self.rows.iter().try_for_each(|row| ycsb_lines(row, operations))
        } else {
            self.tables()
        }
    }

    fn tables(&self) -> anyhow::Result<()> {
        let counts = |row: &Row| {
            let Latency { mean, p50, p99, .. } = row.latency_ms;
            let counts = [row.committed, row.aborted, row.unknown].map(|count| count.to_string());
            Some([&[format!("{:.1}", row.throughput)][..], &counts, &[mean, p50, p99].map(millis)].concat())
        };
        self.table("all", &["a second", "committed", "aborted", "unknown", "mean ms", "p50 ms", "p99 ms"], counts)?;
        let distributed = |row: &Row| {
            let (Latency { mean, p50, p99, .. }, parts) = (row.distributed_latency_ms, row.distributed_breakdown_ms?);
            let parts = [parts.execution, parts.prepare, parts.commit, parts.abort, parts.other].map(Some);
            Some([mean, p50, p99].into_iter().chain(parts).map(millis).collect())
        };
        let columns = ["mean ms", "p50 ms", "p99 ms", "execution", "prepare", "commit", "abort", "other"];
        self.table("distributed", &columns, distributed)?;
        if self.rows.iter().any(|row| row.cpu_bound) {
            outln!("* The processor was saturated, so it and not the network set this result.")?;
        }
        self.check.iter().try_for_each(|check| outln!("check: {check}"))
    }

    fn table(&self, title: &str, columns: &[&str], cells: impl Fn(&Row) -> Option<Vec<String>>) -> anyhow::Result<()> {
        let name = |row: &Row| format!("{}{}", row.protocol, if row.cpu_bound { " *" } else { "" });
        let rows: Vec<_> = self.rows.iter().filter_map(|row| Some((name(row), cells(row)?))).collect();
        if rows.is_empty() {
            return Ok(());
        }
        let header = (title.to_owned(), columns.iter().map(ToString::to_string).collect());
        for (name, cells) in [header].iter().chain(&rows) {
            outln!("{name:<18}{}", cells.iter().map(|cell| format!(" {cell:>10}")).collect::<String>())?;
        }
        outln!("")
    }
}

fn millis(value: Option<f64>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| format!("{value:.3}"))
}

fn ycsb_lines(row: &Row, operations: u32) -> anyhow::Result<()> {
    outln!("[OVERALL], RunTime(ms), {:.0}", row.seconds * 1e3)?;
    outln!("[OVERALL], Throughput(ops/sec), {:.2}", row.throughput * f64::from(operations))?;
    let (section, Latency { mean, p50, p99, max, .. }) = (row.protocol.to_uppercase(), row.latency_ms);
    outln!("[{section}], Operations, {}", row.committed * u64::from(operations))?;
    for (name, value) in [("Average", mean), ("Max", max), ("50thPercentile", p50), ("99thPercentile", p99)] {
        outln!("[{section}], {name}Latency(us), {:.0}", value.unwrap_or_default() * 1e3)?;
    }
    Ok(())
}
