//! Raft groups on openraft, pipelined, over the node's shared write-ahead log and streams.
//!
//! A [`Group`] replicates calls of the Log API to a [`StateMachine`]. Writes that arrive together
//! share one entry. A majority confirms the leader for each read, which never rests on a clock.

mod backlog;
mod codec;
mod group;
mod incoming;
mod leadership;
mod log_store;
mod machine;
mod network;
mod outdated;
mod outgoing;
mod pace;
mod peers;
mod reads;
mod runtime;
mod service;
#[cfg(test)]
mod suite;
mod voters;

use std::fmt;

use bytes::Bytes;
use cornus_proto::Body;
pub use group::{Context, Group};
pub use log_store::RaftLog;
#[doc(hidden)]
pub use machine::Completion;
pub use machine::{Items, StateMachine};
#[doc(hidden)]
pub use outdated::refuse_outdated;
pub use peers::Peers;

/// An encoded `cornus_proto::Commands`. Only the state machine looks inside.
#[derive(Debug, Clone, Default)]
struct Payload(Bytes);

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes of commands", self.0.len())
    }
}

openraft::declare_raft_types!(
    /// A node's id is its disk's, and `Node` is its name.
    Types: D = Payload, R = Vec<Body>, Node = String, AsyncRuntime = runtime::Runtime
);

type Entry = openraft::type_config::alias::EntryOf<Types>;
type LogId = openraft::type_config::alias::LogIdOf<Types>;
type Vote = openraft::type_config::alias::VoteOf<Types>;
type Membership = openraft::type_config::alias::StoredMembershipOf<Types>;
type Raft<M> = openraft::Raft<Types, machine::Replica<M>>;
