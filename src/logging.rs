//! Logs, on standard error. `CORNUS_LOG` takes a filter such as `warn` or `info,openraft=info`.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

/// openraft logs each lost message as an error, and the nodes report what matters of that.
const NODE_FILTER: &str = "warn,cornus=info,openraft=off";
const COMMAND_FILTER: &str = "warn";

pub fn start(is_node: bool) {
    let default = if is_node { NODE_FILTER } else { COMMAND_FILTER };
    let filter = EnvFilter::try_from_env("CORNUS_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .init();
}
