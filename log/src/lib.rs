//! The Log API, and one module for each store behind it.
//!
//! A log holds, for each partition, write-once slots named by transaction id, an owner epoch that
//! fences old writers, and checkpoints. It promises that every caller sees the same winner of a
//! slot. It does not know what the records mean or which protocol wrote them.

mod api;
pub mod conformance;
pub mod external;
mod service;

pub use api::{Capabilities, Checkpoints, Log, Logs, Result, VoteListener};
pub use service::{Keys, Members, Progress, RaftLog, Watch, WatchError};

/// The cluster's storage: the external store that its file names, or else its own storage nodes,
/// which pass `votes` what they forward to this node.
pub async fn open(endpoint: &cornus_net::Endpoint, votes: VoteListener) -> Result<Logs> {
    match endpoint.cluster().backend {
        Some(_) => external::open(endpoint).await,
        None => Ok(service::open(endpoint, votes)),
    }
}
