//! What a protocol's file declares.

use crate::machine::{CoordinatorEffects, CoordinatorMachine, ParticipantMachine, Seat};
use crate::{Plan, Signal};

/// All that the rest of Cornus knows of a protocol. Recovery, `outcome` and salvage read its slots by
/// `log`, `voting` and `decider`, so its machines must write them as those say.
#[derive(Debug)]
pub struct Definition {
    /// Stored in slots, so never reused.
    pub code: u32,
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    /// What sets it apart, in a sentence or two for users.
    pub summary: &'static str,
    pub log: LogKind,
    pub voting: Voting,
    /// If not, any answer to operations may be the last word of its participant. It then carries the
    /// writes, and from then on the participant cannot give its locks up alone.
    pub asks_for_votes: bool,
    pub forwarding: Forwarding,
    pub decider: Decider,
    pub execution: Execution,
    /// Whether it can run this transaction. If not, one of [`Protocol::STAND_INS`](crate::Protocol) does.
    pub carries: fn(Shape) -> bool,
    /// The messages of its own, beside vote requests, votes and decisions.
    pub signals: &'static [Signal],
    /// Begins a commit. If it asks for votes, its first effects ask every participant, and the last operations
    /// may ride on those requests. Otherwise every participant holds all its locks by then.
    pub coordinator: fn(Plan, &mut CoordinatorEffects) -> CoordinatorMachine,
    /// For a participant that takes its first lock, or that a new owner has found in the log.
    pub participant: fn(Seat) -> ParticipantMachine,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LogKind {
    /// A store that replicates by itself: the Raft log or an external one.
    Shared,
    /// Paxos acceptors, to which the writer replicates.
    Quorum,
}

/// Who makes a participant's yes durable.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Voting {
    /// The participant, in its own slot.
    Logged,
    /// The coordinator, in its own slot, together with the decision.
    WithDecision,
    /// The coordinator, in the participant's slot.
    Direct,
}

/// Whom the log tells of a vote, beside its writer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Forwarding {
    None,
    Coordinator,
    Everyone,
}

/// Which slots hold the decision, and who may close them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decider {
    /// It has committed once every participant's slot holds a yes. Anyone may close them.
    Votes,
    /// The slot of the coordinator's partition, which anyone may close.
    CoordinatorsSlot,
    /// The same slot, which only that partition's owner closes. Others can only ask, and so may block.
    Coordinator,
}

/// When a participant runs its operations, and what keeps others out of their way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Execution {
    /// Before its vote, under locks.
    Locked,
    /// Likewise. The acceptors keep the operations too, so that its answer can stand for the vote.
    Witnessed,
    /// After the decision, in an order on which the votes agree. Its machines are not used.
    InLine,
}

/// What a transaction's first request shows of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Shape {
    /// It commits, and asks for none of the paper's ways of locking.
    pub is_one_plain_request: bool,
    pub ops: usize,
    /// Of its keys and values.
    pub bytes: usize,
    pub expects: bool,
    pub scans: bool,
}
