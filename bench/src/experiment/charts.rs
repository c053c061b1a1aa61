//! A panel's results as charts and as a table.

use cornus_commit::Protocol;
use serde_json::Value;

use super::record::Record;
use super::{Panel, Sweep};
use crate::load::{Limit, Variant};
use crate::report::{Bar, BarChart, Cell, LineChart, Point, Series, Svg, Table};

/// The paper's gain in throughput from early lock release at θ = 0.99, in percent.
const PUBLISHED_GAINS: [(&str, f64); 2] = [("2pc", 267.0), ("cornus", 175.0)];

type Setting = super::Point<Value>;

/// A figure with the ends of its error bar.
type Figure = fn(&Record) -> [Option<f64>; 3];

pub(super) struct Results<'a> {
    pub panel: &'a Panel<Value>,
    pub records: &'a [Record],
}

impl Results<'_> {
    fn at(&self, setting: &Setting, variant: Variant) -> Option<&Record> {
        self.records
            .iter()
            .find(|record| record.panel == self.panel.id && record.x == setting.x && record.is_of(variant))
    }

    pub fn each(&self) -> impl Iterator<Item = (&Setting, Variant, &Record)> {
        self.panel.points.iter().flat_map(move |setting| {
            self.panel.variants.iter().filter_map(move |&variant| Some((setting, variant, self.at(setting, variant)?)))
        })
    }

    /// Each with the name of its file.
    pub fn charts(&self) -> Vec<(String, Svg)> {
        let latency: Figure = |record| [record.mean_ms, record.mean_low_ms, record.mean_high_ms];
        let throughput: Figure = |record| [record.throughput, record.throughput_low, record.throughput_high];
        let latency_chart = || ("latency", self.lines("mean latency of distributed transactions, ms", latency, true));
        let throughput_chart = || ("throughput", self.lines("commits a second", throughput, false));
        let charts = match self.panel.sweep {
            Sweep::Termination => vec![("latency", self.lines("time to the decision, ms", latency, true))],
            Sweep::EarlyLockRelease | Sweep::Contention => vec![throughput_chart(), latency_chart(), self.breakdown()],
            _ if self.panel.points.len() == 1 => vec![self.breakdown()],
            _ => vec![latency_chart(), self.breakdown()],
        };
        charts.into_iter().map(|(kind, svg)| (format!("{}-{kind}.svg", self.panel.id), svg)).collect()
    }

    fn lines(&self, y_label: &str, figure: Figure, with_published: bool) -> Svg {
        let settings = || (0..).map(f64::from).zip(&self.panel.points);
        let line = |variant, figure: Figure, dashed: bool| {
            // A point that is not a number leaves a gap.
            let point = |(x, setting)| {
                let record = self.at(setting, variant);
                let [y, low, high] = record.map(figure).unwrap_or_default();
                let hollow = !dashed && record.is_some_and(|record| record.cpu_limit.is_some());
                Point { x, y: y.unwrap_or(f64::NAN), spread: low.zip(high), hollow }
            };
            settings().map(point).collect()
        };
        let mut series = Vec::new();
        for (colour, &variant) in self.panel.variants.iter().enumerate() {
            series.push(Series {
                name: variant.to_string(),
                colour,
                dashed: false,
                points: line(variant, figure, false),
            });
        }
        // With more lines than two, published ones would crowd the chart. The bars and the table have them.
        if with_published && self.panel.variants.len() == 2 {
            for (colour, &variant) in self.panel.variants.iter().enumerate() {
                // Beside ours, so that neither hides the other.
                let beside = |point: Point| Point { x: point.x + 0.05, ..point };
                let points: Vec<Point> = line(variant, |record| [record.published_ms, None, None], true);
                let name = format!("{variant}, published");
                series.push(Series {
                    name,
                    colour: colour + 4,
                    dashed: true,
                    points: points.into_iter().map(beside).collect(),
                });
            }
        }
        series.retain(|series| series.points.iter().any(|point| point.y.is_finite()));
        let chart = LineChart {
            title: self.panel.title.clone(),
            x_label: self.panel.varies.clone(),
            y_label: y_label.to_owned(),
            x_ticks: settings().map(|(x, setting)| (x, setting.x.clone())).collect(),
            series,
        };
        chart.svg()
    }

    fn breakdown(&self) -> (&'static str, Svg) {
        let bar = |(setting, variant, record): (&Setting, Variant, &Record)| Bar {
            group: format!("{}: {}", self.panel.varies, setting.x),
            label: variant.to_string(),
            parts: [record.execution_ms, record.prepare_ms, record.commit_ms, record.abort_ms, record.other_ms]
                .map(Option::unwrap_or_default)
                .to_vec(),
            spread: record.mean_low_ms.zip(record.mean_high_ms),
            mark: record.published_ms,
            note: match record.mean_ms {
                Some(mean) => format!(
                    "{mean:.2}{}",
                    record.cpu_limit.map(|limit| format!(" {}", limit.sign())).unwrap_or_default()
                ),
                None => "none committed".to_owned(),
            },
        };
        let chart = BarChart {
            title: format!("{}: where the time goes", self.panel.title),
            unit: "mean latency of distributed transactions, ms".to_owned(),
            parts: ["execution", "prepare", "commit", "abort", "other"].map(str::to_owned).to_vec(),
            mark: self.each().any(|(.., record)| record.published_ms.is_some()).then(|| "published".to_owned()),
            bars: self.each().map(bar).collect(),
        };
        ("breakdown", chart.svg())
    }

    pub fn table(&self) -> Table {
        let columns = match self.panel.sweep {
            Sweep::Termination => &["mean\nms", "lowest\nms", "highest\nms", "published\nms", "samples", "outcome"][..],
            Sweep::EarlyLockRelease => {
                &["commits\na second", "gain\n%", "published\ngain %", "mean\nms", "aborts\na commit", "CPU\n%", ""]
            }
            _ => &[
                "mean\nms",
                "published\nms",
                "2PC ÷\nthis",
                "p99\nms",
                "commits\na second",
                "log writes\na commit",
                "CPU\n%",
                "",
            ],
        };
        let mut table = Table::new([self.panel.varies.as_str(), "protocol"].iter().chain(columns).copied());
        for (setting, variant, record) in self.each() {
            let cells = match self.panel.sweep {
                Sweep::Termination => termination_cells(record),
                Sweep::EarlyLockRelease => self.early_release_cells(setting, variant, record),
                _ => self.latency_cells(setting, record),
            };
            table.push([setting.x.as_str().into(), variant.to_string().into()].into_iter().chain(cells));
        }
        table
    }

    fn latency_cells(&self, setting: &Setting, record: &Record) -> Vec<Cell> {
        let two_pc = self.at(setting, Protocol::TWO_PC.into()).and_then(|two_pc| two_pc.mean_ms);
        let speed_up = two_pc.zip(record.mean_ms).map(|(two_pc, this)| two_pc / this);
        let figures = [record.mean_ms, record.published_ms, speed_up, record.p99_ms].map(|ms| Cell::optional(ms, 2));
        let rates = [Cell::optional(record.throughput, 0), Cell::optional(record.log_writes_per_commit, 2)];
        [&figures[..], &rates, &cpu_cells(record)].concat()
    }

    fn early_release_cells(&self, setting: &Setting, variant: Variant, record: &Record) -> Vec<Cell> {
        let without = self.at(setting, variant.protocol.into()).filter(|_| variant.early_release);
        let gain = without.and_then(|without| Some((record.throughput? / without.throughput? - 1.0) * 100.0));
        let published = PUBLISHED_GAINS.iter().find(|(protocol, _)| *protocol == record.protocol);
        let published = published.filter(|_| variant.early_release && setting.x == "0.99").map(|&(_, gain)| gain);
        let aborts = record.aborted.zip(record.committed).map(|(aborted, committed)| aborted as f64 / committed as f64);
        let whole = [record.throughput, gain, published].map(|figure| Cell::optional(figure, 0));
        [&whole[..], &[Cell::optional(record.mean_ms, 2), Cell::optional(aborts, 2)], &cpu_cells(record)].concat()
    }
}

fn cpu_cells(record: &Record) -> [Cell; 2] {
    let limit = match record.cpu_limit {
        Some(Limit::ThisRun) => "saturated",
        Some(Limit::OtherPrograms) => "other programs",
        None => "",
    };
    [Cell::optional(record.cpu.map(|share| share * 100.0), 0), limit.into()]
}

fn termination_cells(record: &Record) -> Vec<Cell> {
    let times =
        [record.mean_ms, record.mean_low_ms, record.mean_high_ms, record.published_ms].map(|ms| Cell::optional(ms, 2));
    let outcome = match record.blocked_ms {
        Some(ms) => format!("blocked: still in doubt after {:.1} s", ms / 1e3),
        None => "decided without the coordinator".to_owned(),
    };
    [&times[..], &[Cell::count(record.samples), outcome.into()]].concat()
}
