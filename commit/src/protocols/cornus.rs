//! Cornus (Guo et al., 2022). Votes lie in storage that outlives their voters, so nobody need log a
//! decision, and whoever misses a vote closes that voter's slot.
//!
//! ```text
//! coordinator   participant   log
//!     │ vote request ─►│       │
//!     │                │ yes ─►│
//!     │◄─ vote ────────│◄──────│
//!  answer; decision ──►│ apply
//! ```

use crate::{Decider, Definition, Execution, Forwarding, LogKind, Voting, parts};

pub const DEFINITION: Definition = Definition {
    code: 2,
    name: "cornus",
    aliases: &[],
    summary: "Each participant logs its vote, and the votes are the decision.",
    log: LogKind::Shared,
    voting: Voting::Logged,
    asks_for_votes: true,
    forwarding: Forwarding::None,
    decider: Decider::Votes,
    execution: Execution::Locked,
    carries: |_| true,
    signals: &[],
    coordinator: parts::coordinator,
    participant: parts::participant,
};
