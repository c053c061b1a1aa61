//! A fast quorum beside Paxos Commit, after MDCC's fast ballots and CURP's witnesses. The coordinator sends
//! a partition's operations to its owner and, as an *intent*, to its acceptors. An acceptor keeps an intent
//! unless it conflicts with another. Once every owner has agreed and every acceptor has its intent, nothing
//! can stop the commit: a new owner would run the intent again, with the same results.
//!
//! ```text
//! coordinator            owner              acceptors
//!     │ operations ────────►│ ─────────────────►│
//!     │◄─────────── results │ yes ─────────────►│
//!     │◄─────────────────────────────────  kept │
//!  answer                   │                   │
//!     │◄──────────────────────────────────  yes │
//!     │ decision ──────────►│ apply
//! ```
//!
//! Only the answer comes early, so the machines are those of Paxos Commit. A slot whose intent may be on
//! every acceptor can be closed by its owner alone: see `paxos/intents.rs` in `cornus-consensus`.

use crate::{Definition, Execution};

pub const DEFINITION: Definition = Definition {
    code: 16,
    name: "mdcc-fast",
    aliases: &[],
    summary: "Paxos Commit, whose replicas also get the operations. Unless they see a conflict, one round trip does.",
    execution: Execution::Witnessed,
    // Acceptors know keys by their hashes, and keep intents in memory.
    carries: |shape| shape.is_one_plain_request && !shape.scans && shape.ops <= 256 && shape.bytes <= 64 << 10,
    ..super::paxos_commit::DEFINITION
};
