//! What a run hears, and what it asks its host for.

use cornus_commit::{Decision, Partition};
use cornus_proto::{Decided, Failure, LogOnce, OpResult, Position, Record, State, TxnId, TxnMessage};

use super::Shares;
use crate::wire::Reply;

pub enum Event {
    /// The client's next operations. It must have been answered "open" since its last.
    Step { shares: Shares, commits: bool },
    /// The client has left, or rolls back. A commit that has begun goes on.
    Abandon,
    /// Follows [`Effect::Execute`]. Nodes of the first release cannot send only new writes.
    Executed { partition: Partition, reply: Reply, can_continue: bool },
    /// Follows [`Effect::Confirm`].
    Confirmed(Result<(), Failure>),
    /// From the owner of the partition that it names.
    Message(TxnMessage),
    /// A vote from the log itself.
    Forwarded { voter: Partition, state: State },
    /// Follows [`Effect::LogOnce`].
    Written(Partition, Result<Record, Failure>),
    /// Follows [`Effect::Witness`], if that succeeds under one epoch, whose takeover had ended before it began.
    Witnessed(Partition, u64),
    /// Follows [`Effect::Ask`], if someone knows.
    Answered(Decision),
    /// Follows [`Effect::LogDecision`], if that succeeds.
    DecisionLogged,
    /// With `may_be_slow`, every participant can still be reached, and congestion may explain the wait.
    Timeout { may_be_slow: bool },
}

/// A message for a partition goes to the node that its first operations went to.
pub enum Effect {
    /// A call. The first for a partition finds its owner.
    Execute(Partition, TxnMessage),
    /// A call.
    Confirm(Partition, TxnMessage),
    Send(Partition, TxnMessage),
    /// A call to every node that may own the partition.
    Ask(Partition, TxnMessage),
    LogOnce(LogOnce),
    /// Leave this intent with every acceptor.
    Witness(LogOnce),
    /// Write a decision to the own slot now.
    LogDecision(Decided),
    /// Likewise with others, some time before the next checkpoint.
    RecordDecision(Decided),
    /// Until the run ends, it may put these partitions' writes in the own log. A recall must wait.
    MayLogFor(Vec<Partition>),
    /// Deliver [`Event::Timeout`] after a commit step, in place of any that is pending.
    StartTimer,
    /// One for each step.
    Answer(Answer),
}

#[derive(Debug)]
pub enum Answer {
    Open(Vec<OpResult>),
    Committed(Vec<OpResult>),
    /// If it `is_in_a_slot`, it binds every run of the id under this protocol. Otherwise only this one.
    Aborted {
        cause: Failure,
        is_in_a_slot: bool,
    },
    Unknown(Failure),
}

/// The coordinator's own partition, in whose slot some protocols log the commit.
pub trait OwnLog {
    /// Keeps checkpoints from passing the commit. `own` is the place of its writes in this partition,
    /// if it has any. Gives the epoch, and the record's place.
    fn begin_logging(&mut self, txn: TxnId, own: Option<Position>) -> (u64, Position);
    fn end_logging(&mut self, txn: TxnId);
}
