//! The cluster file, and what derives from it.

mod cluster;
mod duration;
mod file;
mod timers;
mod topology;

pub use cluster::{Cluster, ComputeNode, Emulation, Node, StorageNode};
pub use duration::{format_duration, parse_duration};
pub use timers::Timers;
pub use topology::Topology;

/// A wrong file or value, in one line that names the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub fn new(message: impl std::fmt::Display) -> Self {
        Self(message.to_string())
    }
}
