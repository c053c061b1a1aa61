//! Replication, and the disk under it.
//!
//! - [`wal`] is a node's one write-ahead log. What it acknowledges has been synced.
//! - [`snapshot`] and [`packs`] are the files that let it be cut.
//! - [`raft`] runs a group on openraft for any [`raft::StateMachine`].
//! - [`paxos`] has the acceptor and the proposer of the quorum log, as state machines with no I/O.
//!
//! None of it knows what a transaction is.

pub mod disk;
mod halt;
pub mod packs;
pub mod paxos;
pub mod raft;
mod slots;
pub mod snapshot;
pub mod wal;

pub use halt::Halt;
pub use slots::{Held, Slots};
