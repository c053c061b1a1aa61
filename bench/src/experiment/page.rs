//! The report: one page, with its charts and figures in files beside it.

use std::path::Path;

use anyhow::Result;
use cornus_net::config::{format_duration, redact_url};
use serde::Serialize;

use super::charts::Results;
use super::record::Record;
use super::{Panel, Settings, Sweep};
use crate::report::{Machine, Page, Table, VERSION, write_file};
use crate::workload::Spec;

/// What `results.json` holds.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Report {
    rows: Vec<Record>,
    pub points_done: usize,
    pub points: usize,
    /// A line for each point that could not be measured.
    pub failures: Vec<String>,
    version: &'static str,
    machine: Machine,
    settings: Described,
}

#[derive(Serialize)]
struct Described {
    quick: bool,
    /// The name of a running cluster that was used in place of local ones.
    cluster: Option<String>,
    backend: Option<String>,
    data_in_memory: bool,
    panels: Vec<Panel>,
}

impl Report {
    /// The page's name in the report's folder.
    pub const PAGE: &str = "index.html";

    pub(super) fn new(settings: &Settings, panels: Vec<Panel>) -> Self {
        let backend = settings.cluster.as_ref().map_or(&settings.backend, |cluster| &cluster.backend);
        Self {
            rows: Vec::new(),
            points_done: 0,
            points: panels.iter().map(|panel| panel.points.len()).sum(),
            failures: Vec::new(),
            version: VERSION,
            machine: Machine::describe(),
            settings: Described {
                quick: settings.quick,
                cluster: settings.cluster.as_ref().map(|cluster| cluster.name.clone()),
                backend: backend.as_deref().map(redact_url),
                data_in_memory: false,
                panels,
            },
        }
    }

    pub(super) fn add(&mut self, point: Vec<Record>, data_in_memory: bool) {
        self.settings.data_in_memory |= data_in_memory && self.settings.backend.is_none();
        self.rows.extend(point);
        self.points_done += 1;
    }

    /// The panels that have a result.
    fn results(&self) -> impl Iterator<Item = Results<'_>> {
        let all = self.settings.panels.iter().map(|panel| Results { panel, records: &self.rows });
        all.filter(|results| results.each().next().is_some())
    }

    /// Each panel's table.
    pub fn text(&self) -> String {
        let table =
            |results: Results| format!("{}: {}\n{}\n", results.panel.id, results.panel.title, results.table().text());
        self.results().map(table).collect::<Vec<_>>().join("\n")
    }

    pub(super) fn write(&self, folder: &Path) -> Result<()> {
        let (mut page, mut sweep) = (self.opening(), None);
        for results in self.results() {
            let panel = results.panel;
            if sweep.replace(panel.sweep) != Some(panel.sweep) {
                let (heading, about) = introduction(panel.sweep);
                page.heading(heading).paragraph(about);
            }
            page.subheading(&panel.title).paragraph(&self.setting(panel));
            for (file, chart) in results.charts() {
                write_file(folder, &file, chart.as_str())?;
                page.figure(&chart, "");
            }
            page.table(&results.table());
            if results.each().any(|(.., record)| record.check.is_some()) {
                page.paragraph("TPC-C's consistency conditions held after each of these points.");
            }
        }
        write_file(folder, "results.json", &serde_json::to_string_pretty(self)?)?;
        write_file(folder, "results.csv", &Table::of_records(&self.rows, 4)?.csv())?;
        write_file(folder, Self::PAGE, &page.html())
    }

    fn opening(&self) -> Page {
        let (mut page, settings) = (Page::new("Cornus: the evaluation"), &self.settings);
        page.paragraph(
            "The experiments of “Cornus: Atomic Commit for a Cloud DBMS with Storage Disaggregation” (VLDB 2022), run \
             again. Latency is that of distributed transactions, retries included. Protocols take turns within each \
             trial, and an error bar spans the lowest and the highest trial. Published figures are from the paper and \
             its testbed's result files, measured on Azure with a machine for each node; which file belongs to \
             which experiment is inferred.",
        );
        let nodes = match &settings.cluster {
            Some(name) => format!("the running cluster {name}"),
            None => "processes on this machine, with emulated delay".to_owned(),
        };
        let store = settings.backend.as_deref().unwrap_or("Cornus's own storage nodes");
        let machine = self.machine.to_string();
        page.facts([("Version", self.version), ("Machine", &machine), ("Nodes", &nodes), ("Store", store)]);
        let (done, all, bound) = (self.points_done, self.points, self.rows.iter().filter(|row| row.cpu_bound).count());
        let saturated = format!(
            "In {bound} of {} results the processor was saturated, so it and not the network set the figure. They are \
             hollow points in the charts, and say CPU elsewhere.",
            self.rows.len()
        );
        let warnings = [
            (done < all, &*format!("Incomplete: {done} of {all} points were measured.")),
            (bound > 0, &saturated),
            (settings.quick, "A quick run: its trials are short, so read it for shapes and not for digits."),
            (self.machine.build != "release", "A debug build, which is several times slower than a release."),
            (settings.data_in_memory, "The data was in memory, where a sync costs nothing."),
        ];
        for (_, warning) in warnings.iter().filter(|(applies, _)| *applies) {
            page.aside(warning);
        }
        for failure in &self.failures {
            page.aside(&format!("Failed: {failure}"));
        }
        page
    }

    /// What a panel's points have in common.
    fn setting(&self, panel: &Panel) -> String {
        let Some(point) = panel.points.first() else { return String::new() };
        let (shape, load, mut parts) = (point.shape, &point.load, Vec::new());
        if panel.points.iter().all(|other| other.shape.nodes == shape.nodes) {
            parts.push(format!("{} compute nodes", shape.nodes));
        }
        parts.extend(shape.link_rtt_ms.map(|ms| format!("a round trip of {ms} ms between nodes")));
        parts.extend(shape.store_rtt_ms.map(|ms| format!("{ms} ms to the store")));
        parts.extend(match &point.workload {
            Some(Spec::Ycsb(ycsb)) => Some(format!(
                "{} rows of {} bytes a node, {}% remote operations",
                ycsb.rows,
                ycsb.fields * ycsb.field_bytes,
                ycsb.remote * 100.0
            )),
            Some(Spec::Tpcc(tpcc)) => Some(format!("tables at {} of the standard size", tpcc.scale)),
            _ => None,
        });
        parts.push(match point.workload {
            Some(_) => {
                let (clients, each) = (load.clients / shape.nodes, format_duration(load.duration));
                format!("{clients} clients a node, {} trials of {each}", load.trials)
            }
            None => format!("{} trials", load.trials),
        });
        format!("With {}.", parts.join(", "))
    }
}

fn introduction(sweep: Sweep) -> (&'static str, &'static str) {
    match sweep {
        Sweep::Scalability => (
            "Scalability",
            "2PC waits for two writes in sequence, the votes and then the decision. Cornus waits for the votes alone. \
             The paper finds Cornus up to 1.9 times as fast.",
        ),
        Sweep::ReadOnly => (
            "Read-only transactions",
            "With read probability p, a share p¹⁶ of the transactions only read. Those write no log under either \
             protocol, and the paper finds that the gain is gone at p = 1.",
        ),
        Sweep::Contention => (
            "Contention",
            "A conflict aborts at once, and the client waits 0 to 10 ms before it tries again. The paper finds that \
             aborts come to outweigh the commit protocol in YCSB, and Cornus up to 1.9 times as fast in TPC-C.",
        ),
        Sweep::Termination => (
            "Termination",
            "The coordinator stops after it has asked for the votes. This is each survivor's time from the start of the \
             termination protocol to the decision, without the time-out before it. The paper has Cornus within 4 ms on \
             Redis and about 20 ms on Blob, and 2PC blocked until the coordinator returns. All the survivors \
             start at the same moment, so on few cores they also wait for each other.",
        ),
        Sweep::EarlyLockRelease => (
            "Early lock release",
            "A transaction may take the locks of one that has begun to commit, and then commits only after it. The paper \
             finds that this more than doubles throughput at θ = 0.99. Without the option, a transaction here waits for \
             such a holder where the paper's aborts, and with it a dependant still logs only after its predecessors \
             have committed.",
        ),
        Sweep::CoordinatorLog => (
            "Coordinator log",
            "Participants send their data with unlogged votes, and the coordinator logs for all. The paper's version \
             writes the data and then the decision, and lies between 2PC and Cornus. This one writes both at once, so it \
             waits for the store as often as Cornus does, but it blocks as 2PC does.",
        ),
        Sweep::Replicas => (
            "Replicas",
            "Every link has the same round trip, and each protocol saves some of them by knowing more about replication. \
             The two direct protocols are not in the paper. It has one figure here for each of the others, shown at every \
             replica count.",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sweep_gets_its_charts_and_a_users_text_stays_text() {
        let mut settings = Settings::new("cornus".into());
        settings.backend = Some("redis://me:hunter2@127.0.0.1/<script>".to_owned());
        let panels: Vec<_> = Sweep::ALL.iter().flat_map(|sweep| sweep.panels(&settings)).collect();
        let mut report = Report::new(&settings, panels.clone());
        for (panel, point) in panels.iter().flat_map(|panel| panel.points.iter().map(move |point| (panel, point))) {
            let check = || Some("=1+1".to_owned());
            let record = |variant| Record { mean_ms: Some(1.0), check: check(), ..Record::new(panel, point, variant) };
            report.add((0..panel.variants.len()).map(record).collect(), false);
        }
        report.failures.push("<script>".to_owned());
        let folder = tempfile::tempdir().unwrap();
        report.write(folder.path()).unwrap();

        let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        let (page, files) = (read(Report::PAGE), folder.path().read_dir().unwrap().count());
        assert_eq!((page.matches("<h2>").count(), page.matches("<svg").count(), files), (7, 20, 23));
        assert!(!page.contains("<script") && !page.contains("Incomplete"));
        assert!(!page.contains("hunter2") && !read("results.json").contains("hunter2"));
        assert!(read("results.csv").lines().skip(1).all(|line| line.ends_with(",'=1+1")));
        assert!(read("coordinator-log-breakdown.svg").contains("published"));
    }
}
