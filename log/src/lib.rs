//! The Log API, and one module for each store behind it.
//!
//! A log holds, for each partition, write-once slots named by transaction id, an owner epoch that
//! fences old writers, and checkpoints. It promises that every caller sees the same winner of a
//! slot. It does not know what the records mean or which protocol wrote them.

mod api;
pub mod external;

pub use api::{Capabilities, Checkpoints, Log, Logs, Result, VoteListener};
