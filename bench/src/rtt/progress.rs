//! Progress on standard error: a bar on a terminal, and a line for each stage elsewhere.

use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: f64 = 1000.0;

pub(super) struct Progress {
    title: String,
    bar: ProgressBar,
}

impl Progress {
    pub(super) fn new(title: String) -> Self {
        let style = ProgressStyle::with_template("{bar:20} {elapsed:>3}  {wide_msg}").expect("the template is valid");
        Self { title, bar: ProgressBar::new(STEPS as u64).with_style(style).with_finish(ProgressFinish::AndClear) }
    }

    pub(super) fn hidden() -> Self {
        Self { title: String::new(), bar: ProgressBar::hidden() }
    }

    pub(super) fn stage(&self, stage: &str) {
        let line = format!("{}: {stage}", self.title);
        if self.bar.is_hidden() {
            let _ = writeln!(std::io::stderr(), "{line}");
        } else {
            self.bar.set_message(line);
            self.bar.enable_steady_tick(Duration::from_millis(250));
        }
    }

    pub(super) fn set(&self, fraction: f64) {
        self.bar.set_position((fraction * STEPS) as u64);
    }
}
