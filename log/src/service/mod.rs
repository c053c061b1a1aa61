//! The logs that Cornus's own storage nodes serve.

mod keys;
mod learner;
mod quorum;
mod raft;
mod replicas;

use std::sync::Arc;

use cornus_net::Endpoint;
pub use keys::Keys;
pub use raft::RaftLog;

use crate::{Logs, VoteListener};

pub(crate) fn open(endpoint: &Endpoint, votes: VoteListener) -> Logs {
    let replicas = Arc::new(replicas::Replicas::new(endpoint, votes));
    let raft = Arc::new(RaftLog::over(replicas.clone()));
    Logs::new(raft.clone(), Some(Arc::new(quorum::QuorumLog::new(replicas))), raft)
}
