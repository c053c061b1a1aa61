//! Atomic commit protocols as state machines: events in, effects out.
//!
//! Each machine follows one transaction at one node. A [`Coordinator`] gathers votes and answers
//! the client; a [`Participant`] votes and learns the decision; a [`Terminator`] settles the
//! transaction from the logs when either has waited too long. A [`Protocol`] is a row of choices
//! that these three consult, so protocols differ by a field and never by a copy.
//!
//! The machines promise that all who decide, decide alike, whatever is lost, repeated or delayed,
//! provided that each slot is written once. They know nothing of clocks, networks, rows or the
//! kind of log underneath: the driver owns those, and reports to them through [`Event`].

mod coordinator;
mod message;
mod participant;
mod protocol;
mod terminator;

pub use coordinator::Coordinator;
pub use message::{Decision, Effect, Effects, Event, Partition, SlotState};
pub use participant::{Participant, answer_for_stranger};
pub use protocol::{Forwarding, LogKind, Plan, Protocol, UnknownProtocol, Voting};
pub use terminator::Terminator;
