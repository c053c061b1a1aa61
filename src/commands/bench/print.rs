//! A run's results as a table, as JSON, or as YCSB prints them.

use cornus_bench::load::{Breakdown, Latency, Row};
use cornus_bench::report::{Cell, Machine, Table, VERSION};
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
    version: &'static str,
    machine: Machine,
    settings: serde_json::Value,
}

impl Results {
    pub fn new(rows: Vec<Row>, settings: serde_json::Value) -> Self {
        Self { rows, check: None, link_rtt_ms: None, version: VERSION, machine: Machine::describe(), settings }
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
        let millis = |ms| Cell::optional(ms, 3);
        let latency = |Latency { mean, p50, p99, .. }| [mean, p50, p99].map(millis);
        let mut all = Table::new([
            "protocol",
            "commits\na second",
            "committed",
            "aborted",
            "unknown",
            "mean\nms",
            "p50\nms",
            "p99\nms",
        ]);
        let mut distributed = Table::new([
            "distributed\ntransactions",
            "mean\nms",
            "p50\nms",
            "p99\nms",
            "execution",
            "prepare",
            "commit",
            "abort",
            "other",
        ]);
        for row in &self.rows {
            let name = [Cell::from(format!("{}{}", row.protocol, if row.cpu_bound { " *" } else { "" }))];
            let counts = [row.committed, row.aborted, row.unknown].map(Cell::count);
            all.push([&name[..], &[Cell::Number(row.throughput, 1)], &counts, &latency(row.latency_ms)].concat());
            if let Some(Breakdown { execution, prepare, commit, abort, other, .. }) = row.distributed_breakdown_ms {
                let parts = [execution, prepare, commit, abort, other].map(Some).map(millis);
                distributed.push([&name[..], &latency(row.distributed_latency_ms), &parts].concat());
            }
        }
        outln!("{}", all.text())?;
        if self.rows.iter().any(|row| row.distributed_breakdown_ms.is_some()) {
            outln!("\n{}", distributed.text())?;
        }
        if self.rows.iter().any(|row| row.cpu_bound) {
            outln!("\n* The processor was saturated, so it and not the network set this result.")?;
        }
        self.check.iter().try_for_each(|check| outln!("\ncheck: {check}"))
    }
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
