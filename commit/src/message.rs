//! What the machines hear and what they ask for.

use crate::Plan;

pub type Partition = u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Decision {
    Commit,
    Abort,
}

/// What a slot holds once it has been written, and equally what a vote says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SlotState {
    Yes,
    Final(Decision),
    Forgotten,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Event {
    /// The coordinator asks for this participant's vote. When the coordinator writes the votes
    /// itself, the driver passes on the plan that it finds in the participant's slot this way.
    VoteRequest(Plan),
    /// A participant's vote, from the participant or forwarded by its log.
    Vote(Partition, SlotState),
    /// A write that this machine asked for has ended, and the slot holds this.
    Slot(Partition, SlotState),
    /// A write that this machine asked for failed. The slot may hold anything.
    WriteFailed(Partition),
    /// Another node reports the decision.
    Decided(Decision),
    /// The timer ran out, or the driver has another reason to stop waiting.
    Timeout,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Effect {
    RequestVote(Partition),
    /// Tell the coordinator. A yes that was not logged carries the redo data.
    SendVote(SlotState),
    /// `log_once` a complete yes in this partition's slot, under the epoch that granted its locks.
    LogYes(Partition),
    /// `log_once` a commit in the node's own slot, with the redo data that nobody else has logged.
    LogCommit(Partition),
    /// `log_once` an abort. It also serves as a read that leaves no slot empty.
    LogAbort(Partition),
    /// Ask this partition's owner what it knows of the outcome.
    Ask(Partition),
    /// Send the decision to a participant.
    Announce(Partition, Decision),
    /// Answer the client. `None` is the outcome "unknown".
    Answer(Option<Decision>),
    /// Apply or discard the writes, free the locks, and record the decision in the own slot.
    Apply(Decision),
    /// Deliver [`Event::Timeout`] later, in place of any that is pending.
    StartTimer,
}

/// A step's effects, to be carried out in order.
pub type Effects = Vec<Effect>;
