//! The logs that Cornus's own storage nodes serve.

mod acceptors;
mod decisions;
mod keys;
mod learner;
mod members;
mod quorum;
mod raft;
mod replicas;
mod watch;

use std::sync::Arc;

use cornus_net::Endpoint;
pub use keys::Keys;
pub use members::{Members, Progress};
pub use raft::RaftLog;
pub use watch::{Watch, WatchError};

use crate::{Logs, VoteListener};

pub(crate) fn open(endpoint: &Endpoint, votes: VoteListener) -> Logs {
    let replicas = Arc::new(replicas::Replicas::new(endpoint, votes));
    let raft = Arc::new(RaftLog::over(replicas));
    Logs::new(raft.clone(), Some(Arc::new(quorum::QuorumLog::new(raft.clone()))), raft)
}
