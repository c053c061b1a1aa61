//! Printing that never panics, as `println!` does once the reader has gone.

use std::fmt;
use std::io::{self, Write};

use anyhow::Context;

/// Prints a line of results. Follow it with `?`.
macro_rules! outln {
    ($($argument:tt)*) => {
        $crate::output::line(format!($($argument)*).as_bytes())
    };
}

/// Prints a line for the person, on standard error.
macro_rules! note {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($argument)*);
    }};
}

/// Nobody reads standard output any more, as after `| head`. The command ends quietly.
#[derive(Debug)]
pub struct ReaderGone;

impl fmt::Display for ReaderGone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for ReaderGone {}

/// Writes the bytes and a newline, and flushes.
pub fn line(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(&[bytes, b"\n"].concat()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        written => written.context("cannot write to standard output"),
    }
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    line(&serde_json::to_vec_pretty(value)?)
}

/// A key or a value for JSON, with U+FFFD for whatever is not UTF-8.
pub fn text(bytes: &[u8]) -> serde_json::Value {
    String::from_utf8_lossy(bytes).into()
}
