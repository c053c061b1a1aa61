//! Atomic commit protocols as state machines: events in, effects out.
//!
//! A transaction has one *slot* in the log of each partition. A slot is written once, with a yes, a
//! commit or an abort, and only the transaction's decision replaces a yes. Anyone may write an abort
//! into an empty slot, which *closes* it. All that these protocols promise rests on that: whoever
//! decides, decides alike, whatever is lost, repeated or delayed.
//!
//! Each protocol is one file in `protocols/`. It says how its slots are to be read, and gives two
//! machines, one for the coordinator and one for each participant. Most are made of the `parts`. The
//! machines know nothing of clocks, networks, rows or locks: `cornus-core` drives them.
//!
//! Programs need only [`Protocol`], which `cornus-client` exports too.

mod definition;
#[doc(hidden)]
pub mod machine;
mod message;
#[doc(hidden)]
pub mod parts;
mod plan;
mod protocol;
mod protocols;
mod standalone;

#[doc(hidden)]
pub use definition::{Decider, Definition, Execution, Shape};
pub use definition::{Forwarding, LogKind, Voting};
pub use message::{Decision, Event, Partition, SlotState};
#[doc(hidden)]
pub use message::{Party, Signal};
pub use plan::Plan;
pub use protocol::{Protocol, UnknownProtocol};
pub use standalone::{Coordinator, Effect, Effects, Participant, Terminator, answer_for_stranger};
