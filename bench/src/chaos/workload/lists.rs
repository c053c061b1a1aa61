//! List-append: every read shows the order of all the appends before it.

use std::ops::Range;

use cornus_client::{Op, OpResult};
use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::{Change, Script, number};

const PREFIX: &str = "list/";
const LISTS_IN_USE: usize = 10;
/// Then a fresh list takes its place, which keeps reads short.
const APPENDS_TO_A_LIST: u64 = 32;
const MOST_ACCESSES: usize = 5;
const SCAN_WIDTH: u64 = 3;

/// The lists in use, each with its last element.
pub(in crate::chaos) struct Lists {
    in_use: Vec<(u64, u64)>,
    made: u64,
}

enum Access {
    Append(u64, u64),
    Get(u64),
    Scan(Range<u64>),
}

pub(in crate::chaos) struct ListTxn {
    accesses: Vec<Access>,
    /// How many accesses go in one step.
    stride: usize,
    /// For each access so far, the lists that it found.
    found: Vec<Vec<(u64, Vec<u64>)>>,
    garbled: Option<String>,
}

impl Lists {
    pub(in crate::chaos) fn new() -> Self {
        Self { in_use: (0..LISTS_IN_USE as u64).map(|list| (list, 0)).collect(), made: LISTS_IN_USE as u64 }
    }

    pub(in crate::chaos) fn draw(&mut self, rng: &mut StdRng) -> ListTxn {
        let (count, read_only) = (rng.random_range(1..=MOST_ACCESSES), rng.random_bool(0.25));
        let accesses = (0..count).map(|_| self.access(rng, read_only)).collect();
        ListTxn::new(accesses, if rng.random() { count } else { rng.random_range(1..=2) })
    }

    /// Reads that between them cover every list.
    pub(in crate::chaos) fn all(&self) -> Vec<Range<u64>> {
        const AT_ONCE: u64 = 200;
        (0..self.made).step_by(AT_ONCE as usize).map(|first| first..self.made.min(first + AT_ONCE)).collect()
    }

    fn access(&mut self, rng: &mut StdRng, read_only: bool) -> Access {
        let (list, last) = &mut self.in_use[rng.random_range(0..LISTS_IN_USE)];
        match rng.random_range(0..if read_only { 4 } else { 10 }) {
            0 => Access::Scan(*list..*list + SCAN_WIDTH),
            1..4 => Access::Get(*list),
            _ => {
                if *last == APPENDS_TO_A_LIST {
                    (*list, *last) = (self.made, 0);
                    self.made += 1;
                }
                *last += 1;
                Access::Append(*list, *last)
            }
        }
    }

    pub(in crate::chaos) fn scan(lists: Range<u64>) -> ListTxn {
        ListTxn::new(vec![Access::Scan(lists)], 1)
    }
}

fn key(list: u64) -> String {
    format!("{PREFIX}{list:010}")
}

impl ListTxn {
    fn new(accesses: Vec<Access>, stride: usize) -> Self {
        Self { accesses, stride, found: Vec::new(), garbled: None }
    }

    pub(in crate::chaos) fn found(self) -> impl Iterator<Item = (u64, Vec<u64>)> {
        self.found.into_iter().flatten()
    }

    fn parse(&mut self, key: &[u8], value: &[u8]) -> Option<(u64, Vec<u64>)> {
        let elements = value.split_inclusive(|&byte| byte == b',').map(|element| number(element.strip_suffix(b",")?));
        let parsed = key.strip_prefix(PREFIX.as_bytes()).and_then(number).zip(elements.collect());
        if parsed.is_none() {
            self.garbled = Some(format!("{} holds \"{}\"", key.escape_ascii(), value.escape_ascii()));
        }
        parsed
    }
}

impl Script for ListTxn {
    fn name(&self) -> &'static str {
        "txn"
    }

    /// A scan is a read of every list in its range, absent ones too, so a phantom is an anomaly.
    fn value(&self, committed: bool) -> Value {
        let micro_ops = self.accesses.iter().enumerate().flat_map(|(index, access)| {
            let read = |list: u64| {
                let elements = self
                    .found
                    .get(index)
                    .filter(|_| committed)
                    .map(|found| found.iter().find(|(other, _)| *other == list));
                json!(["r", list, elements.map(|found| found.map_or(&[][..], |(_, elements)| elements))])
            };
            match access {
                Access::Append(list, element) => vec![json!(["append", list, element])],
                Access::Get(list) => vec![read(*list)],
                Access::Scan(lists) => lists.clone().map(read).collect(),
            }
        });
        micro_ops.collect()
    }

    fn step(&mut self) -> (Vec<Op>, bool) {
        let left = self.accesses.get(self.found.len()..).unwrap_or_default();
        let ops = left.iter().take(self.stride).map(|access| match access {
            Access::Append(list, element) => Op::append(key(*list), format!("{element},")),
            Access::Get(list) => Op::get(key(*list)),
            Access::Scan(lists) => Op::scan(key(lists.start), key(lists.end), 0),
        });
        (ops.collect(), left.len() <= self.stride)
    }

    fn hear(&mut self, results: Vec<OpResult>) {
        for OpResult { value, mut rows, .. } in results {
            if let Some(Access::Get(list)) = self.accesses.get(self.found.len()) {
                rows.extend(value.map(|value| (key(*list).into(), value)));
            }
            let found = rows.iter().filter_map(|(key, value)| self.parse(key, value)).collect();
            self.found.push(found);
        }
    }

    fn changes(&self) -> Vec<Change> {
        let change = |access: &Access| match *access {
            Access::Append(list, element) => Some(Change::Append { list, element }),
            _ => None,
        };
        self.accesses.iter().filter_map(change).collect()
    }

    fn misread(&self) -> Option<String> {
        let (asked, got) = (self.accesses.len(), self.found.len());
        self.garbled.clone().or((asked != got).then(|| format!("{asked} operations had {got} results")))
    }
}
