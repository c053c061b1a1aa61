//! Logs, on standard error. `CORNUS_LOG` takes a filter such as `warn` or `info,openraft=info`.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing_subscriber::EnvFilter;

/// openraft logs each lost message as an error, and the nodes report what matters of that.
const NODE_FILTER: &str = "warn,cornus=info,openraft=off";
const COMMAND_FILTER: &str = "warn";

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// A command's last line, in the form of the lines before it.
pub fn fatal(message: &str) {
    if IS_JSON.load(Ordering::Relaxed) && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{message}");
    } else {
        note!("error: {message}");
    }
}

pub fn start(is_node: bool, format: Format) {
    let default = if is_node { NODE_FILTER } else { COMMAND_FILTER };
    let filter = EnvFilter::try_from_env("CORNUS_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false);
    IS_JSON.store(format == Format::Json, Ordering::Relaxed);
    match format {
        Format::Text => logs.init(),
        Format::Json => logs.json().flatten_event(true).with_ansi(false).with_target(true).init(),
    }
}
