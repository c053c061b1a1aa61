//! The compute node: one partition's rows and locks in memory, with no disk.
//!
//! It is the host of `cornus-core`, which decides what happens to each transaction. This crate does the
//! I/O: links, logs, timers, the lease, checkpoints and recovery. It promises strict serializability, and
//! that a node killed at any instant can be replaced from storage alone. It never learns which store is
//! underneath.
//!
//! Imports run one way, from `node` down through `service` and `tenure`.

mod access;
mod api;
mod caller;
mod checkpoint;
mod coordinator;
mod decisions;
#[cfg(test)]
mod imports;
mod metrics;
mod node;
mod observed;
mod ownership;
mod participant;
mod readiness;
mod recall;
mod recovery;
mod retry;
mod routes;
mod seniority;
mod service;
mod sessions;
mod tenure;
mod tuning;

use std::io;
use std::sync::Arc;

use cornus_net::stream::grpc;
use cornus_net::{Cluster, Endpoint, observe};
pub use node::ComputeNode;
pub use tuning::Tuning;

/// What a partition keeps in storage, for reading it without a node.
#[doc(hidden)]
pub mod stored {
    pub use crate::checkpoint::format::{IDS, MANIFESTS, SEGMENTS, decode, name};
    pub use cornus_core::shard::{Rows, run_logged};
    pub use cornus_core::wire::{logged_ops, plan, redo_part};
}

/// Runs one node until it fails, or until `shutdown` resolves and it has drained and given its
/// lease up.
pub async fn run(cluster: Arc<Cluster>, name: &str, shutdown: impl Future<Output = ()>) -> io::Result<()> {
    let node = ComputeNode::new(Endpoint::node(cluster, name)?, Tuning::default())?;
    let listener = grpc::bind(node.address()).await?;
    tokio::select! {
        biased;
        served = observe::serve(listener, node.server(), api::routes(&node), node.service()) => served,
        ended = node.run(shutdown) => ended,
    }
}
