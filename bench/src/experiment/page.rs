//! The report: one page, with its charts and figures in files beside it.

use std::path::Path;

use anyhow::Result;
use cornus_net::config::{format_duration, redact_url};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::charts::Results;
use super::record::Record;
use super::{Panel, Settings, Sweep};
use crate::load::Limit;
use crate::report::{Labelled, Machine, Page, Stamp, Table, VERSION, counted, write_file};
use crate::survey::Description;

/// What `results.json` holds, which is all that the page is made from.
#[derive(Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    rows: Vec<Record>,
    pub points_done: usize,
    pub points: usize,
    /// A line for each point that could not be measured.
    pub failures: Vec<String>,
    version: String,
    machine: Machine,
    settings: Described,
    #[serde(flatten)]
    stamp: Stamp,
    clusters: Vec<Description>,
}

#[derive(Serialize, Deserialize)]
struct Described {
    quick: bool,
    /// The name of a running cluster that was used in place of local ones.
    cluster: Option<String>,
    backend: Option<String>,
    data_in_memory: bool,
    panels: Vec<Panel<Value>>,
}

impl Report {
    /// The page's name in the report's folder.
    pub const PAGE: &str = "index.html";

    pub(super) fn new(settings: &Settings, panels: &[Panel]) -> Result<Self> {
        let backend = settings.cluster.as_ref().map_or(&settings.backend, |cluster| &cluster.backend);
        Ok(Self {
            rows: Vec::new(),
            points_done: 0,
            points: panels.iter().map(|panel| panel.points.len()).sum(),
            failures: Vec::new(),
            version: VERSION.to_owned(),
            machine: Machine::describe(),
            settings: Described {
                quick: settings.quick,
                cluster: settings.cluster.as_ref().map(|cluster| cluster.name.clone()),
                backend: backend.as_deref().map(redact_url),
                data_in_memory: false,
                panels: serde_json::from_value(serde_json::to_value(panels)?)?,
            },
            stamp: Stamp::now(),
            clusters: Vec::new(),
        })
    }

    pub(super) fn add(&mut self, point: Vec<Record>, cluster: &Description, data_in_memory: bool) {
        self.settings.data_in_memory |= data_in_memory && self.settings.backend.is_none();
        if self.clusters.last() != Some(cluster) {
            self.clusters.push(cluster.clone());
        }
        // A running cluster is what it is, whatever the point asked for.
        let of_point = |panel: &&mut Panel<Value>| point.iter().any(|record| record.panel == panel.id);
        for planned in self.settings.panels.iter_mut().filter(of_point).flat_map(|panel| &mut panel.points) {
            if point.iter().any(|record| record.x == planned.x) {
                planned.shape.replicas = cluster.replicas.unwrap_or(0);
            }
        }
        let (cluster_index, replicas) = (self.clusters.len() - 1, cluster.replicas);
        self.rows.extend(point.into_iter().map(|record| Record { cluster_index, replicas, ..record }));
        self.points_done += 1;
    }

    /// The panels that have a result.
    fn results(&self) -> impl Iterator<Item = Results<'_>> {
        let all = self.settings.panels.iter().map(|panel| Results { panel, records: &self.rows });
        all.filter(|results| results.each().next().is_some())
    }

    /// Each panel's table.
    pub fn text(&self) -> String {
        let table = |results: Results| {
            let Panel { id, title, .. } = results.panel;
            format!("{id}: {title}\n{}\n{}\n", results.table().text(), self.subject(&results))
        };
        self.results().map(table).collect::<Vec<_>>().join("\n")
    }

    /// Those that a panel's results came from.
    fn clusters_of(&self, results: &Results) -> Vec<&Description> {
        let mut places: Vec<_> = results.each().map(|(.., record)| record.cluster_index).collect();
        places.dedup();
        places.into_iter().filter_map(|place| self.clusters.get(place)).collect()
    }

    /// What those clusters were, in a sentence.
    fn subject(&self, results: &Results) -> String {
        let clusters = self.clusters_of(results);
        let each = |label: fn(&Description) -> String| {
            let mut labels: Vec<_> = clusters.iter().map(|cluster| label(cluster)).collect();
            labels.dedup();
            labels.join(" or ")
        };
        match clusters[..] {
            [only] => format!("Measured on {only}."),
            _ => format!(
                "Measured on {}: {}; {}; {}.",
                counted(clusters.len(), "cluster"),
                each(Description::store),
                each(Description::delay),
                each(|cluster| if cluster.tls { "TLS" } else { "no TLS" }.to_owned()),
            ),
        }
    }

    /// Writes the page, each chart, `results.csv` and `results.json`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let (mut page, mut sweep) = (self.opening(), None);
        for results in self.results() {
            let panel = results.panel;
            if sweep.replace(panel.sweep) != Some(panel.sweep) {
                let (heading, about) = introduction(panel.sweep);
                page.heading(heading).paragraph(about);
            }
            page.subheading(&panel.title).paragraph(&format!("{} {}", self.subject(&results), setting(panel)));
            for (file, chart) in results.charts() {
                write_file(folder, &file, chart.as_str())?;
                page.figure(&chart, "");
            }
            page.table(&results.table());
            if results.each().any(|(.., record)| record.check.is_some()) {
                page.paragraph("TPC-C's consistency conditions held after each of these points.");
            }
            for cluster in self.clusters_of(&results) {
                for note in &cluster.notes {
                    page.aside(note);
                }
                cluster.add_to(&mut page);
            }
        }
        write_file(folder, "results.json", &serde_json::to_string_pretty(self)?)?;
        let labelled =
            |record: &Record| Labelled::new(record.clone(), &self.stamp, self.clusters.get(record.cluster_index));
        let records: Vec<_> = self.rows.iter().map(labelled).collect();
        write_file(folder, "results.csv", &Table::of_records(&records, 4)?.csv())?;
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
        page.facts(self.stamp.facts(&self.version, &self.machine));
        let (done, all) = (self.points_done, self.points);
        let warnings = [
            (done < all, &*format!("Incomplete: {done} of {all} points were measured.")),
            (settings.quick, "A quick run: its trials are short, so read it for shapes and not for digits."),
            (self.machine.build != "release", "A debug build, which is several times slower than a release."),
            (settings.data_in_memory, "The data was in memory, where a sync costs nothing."),
        ];
        for (_, warning) in warnings.iter().filter(|(applies, _)| *applies) {
            page.aside(warning);
        }
        for limit in Limit::ALL {
            let (count, all) = (self.rows.iter().filter(|row| row.cpu_limit == Some(limit)).count(), self.rows.len());
            if count > 0 {
                let (sign, meaning) = (limit.sign(), limit.meaning());
                page.aside(&format!("In {count} of {all} results, drawn hollow or marked {sign}: {meaning}"));
            }
        }
        for failure in &self.failures {
            page.aside(&format!("Failed: {failure}"));
        }
        page
    }
}

/// What a panel's points have in common.
fn setting(panel: &Panel<Value>) -> String {
    let Some(point) = panel.points.first() else { return String::new() };
    let (shape, load, mut parts) = (&point.shape, &point.load, Vec::new());
    if panel.points.iter().all(|other| other.shape.nodes == shape.nodes) {
        parts.push(format!("{} compute nodes", shape.nodes));
    }
    let Some(workload) = &point.workload else {
        parts.push(counted(load.trials as usize, "trial"));
        return format!("With {}.", parts.join(", "));
    };
    let figure = |name: &str| workload[name].as_f64().unwrap_or_default();
    if workload["name"] == "ycsb" {
        let (rows, bytes, remote) =
            (figure("rows"), figure("fields") * figure("field_bytes"), figure("remote") * 100.0);
        parts.push(format!("{rows} rows of {bytes} bytes a node, {remote}% remote operations"));
    } else if workload["name"] == "tpcc" {
        parts.push(format!("tables at {} of the standard size", figure("scale")));
    }
    let (clients, trials) = (load.clients / shape.nodes.max(1), counted(load.trials as usize, "trial"));
    parts.push(format!("{clients} clients a node, {trials} of {}", format_duration(load.duration)));
    format!("With {}.", parts.join(", "))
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
            "Each protocol saves round trips by knowing more about replication. Where all links are alike, more \
             replicas cost no more of them; on a matrix, a larger majority reaches farther. The paper has one figure for \
             each of its six protocols, at 68 ms, shown here at every replica count.",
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
        let mut report = Report::new(&settings, &panels).unwrap();
        let cluster = serde_json::json!({"name": "<script>", "partitions": 2, "tls": false, "regions": [], "nodes": [], "links": [], "notes": []});
        let cluster = serde_json::from_value(cluster).unwrap();
        for (panel, point) in panels.iter().flat_map(|panel| panel.points.iter().map(move |point| (panel, point))) {
            let check = || Some("=1+1".to_owned());
            let record = |variant| Record { mean_ms: Some(1.0), check: check(), ..Record::new(panel, point, variant) };
            report.add((0..panel.variants.len()).map(record).collect(), &cluster, false);
        }
        report.failures.push("<script>".to_owned());
        let folder = tempfile::tempdir().unwrap();
        report.write(folder.path()).unwrap();

        let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        let (page, files) = (read(Report::PAGE), folder.path().read_dir().unwrap().count());
        assert_eq!((page.matches("<h2>").count(), page.matches("<svg").count(), files), (7, 2 * 25, 28));
        assert!(!page.contains("<script") && !page.contains("Incomplete"));
        assert!(!page.contains("hunter2") && !read("results.json").contains("hunter2"));
        assert!(read("results.csv").lines().skip(1).all(|line| line.contains(",'=1+1,")));
        assert!(read("coordinator-log-breakdown.svg").contains("published"));

        serde_json::from_str::<Report>(&read("results.json")).unwrap().write(folder.path()).unwrap();
        assert_eq!(read(Report::PAGE), page);
    }
}
