//! What the clients did and saw, as Jepsen writes it: a JSON object for each operation.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use adya::{Opts, Valid, Workload};
use serde_json::{Value, json};

/// For each cluster of cycles. A sound history has none.
const CYCLE_SEARCH: Duration = Duration::from_secs(10);

pub(super) struct History {
    start: Instant,
    /// How many lines, and their text.
    lines: RefCell<(u64, String)>,
}

pub(super) struct Verdict {
    /// `None` if the checker could not tell.
    pub(super) valid: Option<bool>,
    pub(super) kinds: Vec<String>,
    pub(super) explanation: String,
}

impl History {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), lines: RefCell::default() }
    }

    /// Adds the `index` and the `time`, in nanoseconds.
    pub(super) fn push(&self, mut operation: Value) {
        let (count, text) = &mut *self.lines.borrow_mut();
        operation["index"] = json!(count);
        operation["time"] = json!(self.start.elapsed().as_nanos() as u64);
        *count += 1;
        text.extend([operation.to_string().as_str(), "\n"]);
    }

    pub(super) fn fault(&self, name: &str, what: &str) {
        self.push(json!({"type": "info", "process": "nemesis", "f": name, "value": what}));
    }

    pub(super) fn into_text(self) -> String {
        self.lines.into_inner().1
    }
}

/// Whether the list-append transactions of a history are strictly serializable.
pub(super) fn check(text: &str) -> anyhow::Result<Verdict> {
    let options = Opts { models: vec!["strict-serializable".to_owned()], timeout: CYCLE_SEARCH, ..Opts::default() };
    let report = adya::check(&adya::History::from_json(text)?, Workload::ListAppend, &options);
    let valid = (report.valid != Valid::Unknown).then_some(report.valid == Valid::True);
    let explanations =
        report.anomalies.values().flatten().map(|found| format!("{}\n{}\n\n", found.kind, found.explanation));
    Ok(Verdict { valid, explanation: explanations.collect(), kinds: report.anomaly_types })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of transactions that ran one after another, each in a process of its own.
    fn verdict(transactions: &[Value]) -> Option<bool> {
        let history = History::new();
        for (process, value) in transactions.iter().enumerate() {
            history.fault("kill", "s1");
            for kind in ["invoke", "ok"] {
                history.push(json!({"type": kind, "process": process, "f": "txn", "value": value}));
            }
        }
        check(&history.into_text()).unwrap().valid
    }

    #[test]
    fn a_stale_read_fails_though_it_is_serializable() {
        let (append, read) = (|n: u64| json!([["append", 0, n]]), |list: &[u64]| json!([["r", 0, list]]));
        assert_eq!(verdict(&[append(1), append(2), read(&[1, 2]), read(&[1, 2])]), Some(true));
        assert_eq!(verdict(&[append(1), append(2), read(&[1]), read(&[1, 2])]), Some(false));
    }

    #[test]
    fn a_history_with_nothing_to_check_does_not_pass() {
        assert_ne!(verdict(&[]), Some(true));
    }
}
