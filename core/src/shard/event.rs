//! What a shard hears, and what it asks its host for.

use std::fmt::Debug;
use std::hash::Hash;
use std::time::Duration;

use cornus_commit::{Decision, Partition, Protocol};
use cornus_proto::{BackupStep, Body, Decided, Failure, LogOnce, Position, Record, State, TxnId, TxnMessage};

/// The sender of one message, who may wait for an answer.
pub trait Caller {
    /// A connection. What is sent on one arrives in order, or not at all.
    type Link: Clone + Eq + Hash + Debug;

    fn link(&self) -> Self::Link;
    fn came_on(&self, link: &Self::Link) -> bool;
    fn is_open(link: &Self::Link) -> bool;
}

pub enum Event<C: Caller> {
    /// From a compute node, which the host knows to speak for the partition that it names.
    Message(TxnMessage, C),
    Backup(BackupStep, C),
    /// A vote from the log itself.
    Forwarded {
        txn: TxnId,
        voter: Partition,
        state: State,
    },
    /// Likewise, one that proposes a place in line.
    Proposed {
        txn: TxnId,
        voter: Partition,
        time_us: u64,
    },
    /// Follows [`Effect::StoreCeiling`], if that succeeds.
    CeilingStored(u64),
    /// Follows [`Effect::LogOnce`].
    Written(Reason<C>, Result<Record, Failure>),
    /// Follows [`Effect::LogDecision`], if that succeeds.
    DecisionLogged(TxnId),
    /// Follows [`Effect::Ask`], if someone knows.
    Answered(TxnId, Decision),
    /// Follows [`Effect::StoreTicket`], if that succeeds.
    TicketStored(Partition),
    /// Follows [`Effect::Yield`].
    Turn,
    /// The transaction has been settled elsewhere, or nobody should wait for it any longer.
    Hurry(TxnId),
    LinkClosed(C::Link),
    /// Some time has passed.
    Tick,
}

pub enum Effect<C: Caller> {
    Answer(C, Body),
    /// To a transaction's coordinator.
    Send(C::Link, TxnMessage),
    /// To the owner of a partition. It may be lost.
    Tell(Partition, TxnMessage),
    /// A call to every node that may own the partition.
    Ask(Partition, TxnMessage),
    /// What came on it breaks the protocol.
    Close(C::Link),
    LogOnce(Protocol, LogOnce, Reason<C>),
    /// Write a decision to the own slot now.
    LogDecision(Protocol, Decided),
    /// Likewise with others, some time before the next checkpoint.
    RecordDecision(Protocol, Decided),
    /// Store a blob of this name with the partition's checkpoints.
    StoreTicket {
        coordinator: Partition,
        name: String,
    },
    /// Likewise one with the [name](super::Ceilings::name) of this time.
    StoreCeiling(u64),
    CheckpointDue,
    /// Let the node's other work have a turn.
    Yield,
    /// For the operator: termination has ended.
    Settled {
        txn: TxnId,
        decision: Decision,
        waited: Duration,
    },
}

/// Why a slot is written. It comes back with the result.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reason<C: Caller> {
    /// The transaction's machine asked for it.
    Machine { txn: TxnId, slot: Partition, had_data: bool },
    /// To find out whether the slot holds the yes, with this position, of a run that has aborted.
    Aborted(TxnId, Protocol, Option<Position>),
    /// To tell the caller the outcome.
    Question(TxnId, C),
    /// To vote on a transaction whose locks the shard does not hold.
    StrangersVote(TxnId, C::Link),
}
