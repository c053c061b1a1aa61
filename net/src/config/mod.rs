//! The cluster file, and what derives from it.

mod cluster;
mod duration;
mod error;
mod file;
mod timers;
mod topology;

pub use cluster::{Cluster, ComputeNode, Emulation, Node, StorageNode};
pub use duration::{format_duration, parse_duration};
pub use error::ConfigError;
pub use timers::Timers;
pub use topology::Topology;
