//! The cluster file, and what derives from it.

mod cluster;
mod duration;
mod error;
mod file;
mod nodes;
mod placement;
mod quality;
mod secret;
mod source;
mod text;
mod timers;
mod tls;
mod topology;

pub use cluster::{Cluster, ComputeNode, Emulation, Engine, Node, StorageNode};
pub use duration::{format_duration, parse_duration};
pub use error::ConfigError;
pub use nodes::check_name;
pub use quality::LinkQuality;
pub use secret::{redact_message, redact_url};
pub use text::{decode_lossy, read_text};
pub use timers::Timers;
pub use tls::Tls;
pub use topology::Topology;

#[cfg(test)]
mod tests;
