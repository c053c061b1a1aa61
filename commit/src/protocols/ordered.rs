//! Votes that agree on a place in line, after Skeen's multicast. A yes holds the operations and proposes
//! a time. The votes are the decision, and the highest proposal is the place. Nothing waits for a lock
//! while messages cross a region, so a hot key costs no more than a cold one.
//!
//! ```text
//! coordinator            participant          acceptors          other participant
//!     │ operations, a time ──►│                   │                      │
//!                             │ yes, proposal ───►│ ────────────────────►│
//!                             │◄──────────────────│◄────── yes, proposal │
//!     │◄───────────── results │ runs, in its turn
//! ```
//!
//! `cornus-core` has the line itself, in `shard/line/`.

use crate::{Definition, Execution, Forwarding};

pub const DEFINITION: Definition = Definition {
    code: 15,
    name: "ordered",
    summary: "Votes carry the operations and agree on a place in line, so nothing is locked across the network.",
    forwarding: Forwarding::Everyone,
    execution: Execution::InLine,
    // A yes could promise an `expect` only by keeping writers out, and operations in line run without a pause.
    carries: |shape| shape.is_one_plain_request && !shape.expects && shape.ops <= 1000 && shape.bytes <= 1 << 20,
    ..super::cornus_colocated::DEFINITION
};
