//! What the actors say to each other, and how it reads in a trace.

use std::fmt;

use cornus_commit::{Decision, Event, Partition, SlotState};

pub type Epoch = u8;
pub const FIRST_EPOCH: Epoch = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Address {
    /// The transaction's task, on the first owner of the coordinator's partition.
    Coordinator,
    /// Whoever takes itself for the partition's owner.
    Node(Partition),
    Owner(Partition, Epoch),
    Log(Partition),
    /// A client that asks for the outcome, with the node that serves it.
    Client,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Message {
    pub to: Address,
    pub body: Body,
}

/// A `log_once`. With `asker`, a node makes it in order to answer that one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Write {
    pub by: Address,
    pub state: SlotState,
    pub epoch: Epoch,
    pub asker: Option<Address>,
}

/// A slot as a scan shows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Found {
    Nothing,
    Yes,
    /// A commit with its redo data.
    Commit,
    Forgotten,
    /// A checkpoint's floor has passed the transaction, so the slot is not looked at.
    Checkpoint(Decision),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Body {
    /// The client asks the coordinator to commit, or any node for the outcome.
    Begin,
    Timeout,
    VoteRequest,
    Vote(Partition, SlotState),
    Decided(Decision),
    Ask(Address),
    /// A new owner wants its writes back from the coordinator log.
    Recall(Address),

    LogOnce(Write),
    Written {
        slot: Partition,
        state: SlotState,
        asker: Option<Address>,
    },
    WriteFailed(Partition),
    LogDecision(Decision),
    Read,
    Holds(Partition, Option<SlotState>),
    /// Fences earlier epochs, and then scans for this owner.
    Scan(Address, Epoch),
    Scanned(Partition, Found),

    /// The owner's lease runs out.
    Lapse,
    /// The owner of this epoch casts no more votes.
    Lapsed(Epoch),
    CheckpointDue,
    Checkpoint(Epoch, Decision),
    /// This partition's floor has passed the transaction.
    Floor(Partition),
}

impl Body {
    pub fn to(self, to: Address) -> Message {
        Message { to, body: self }
    }

    /// What a machine hears of it.
    pub fn event(self) -> Option<Event> {
        match self {
            Self::Timeout => Some(Event::Timeout),
            Self::Vote(voter, state) => Some(Event::Vote(voter, state)),
            Self::Decided(decision) => Some(Event::Decided(decision)),
            Self::Written { slot, state, .. } | Self::Holds(slot, Some(state)) => Some(Event::Slot(slot, state)),
            Self::WriteFailed(slot) => Some(Event::WriteFailed(slot)),
            _ => None,
        }
    }

    pub fn log_once(by: Address, slot: Partition, state: SlotState, epoch: Epoch) -> Message {
        Self::LogOnce(Write { by, state, epoch, asker: None }).to(Address::Log(slot))
    }

    /// An abort needs no epoch.
    pub fn log_abort(by: Address, slot: Partition, asker: Option<Address>) -> Message {
        Self::LogOnce(Write { by, state: SlotState::Final(Decision::Abort), epoch: 0, asker }).to(Address::Log(slot))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Coordinator => f.write_str("coordinator"),
            Self::Node(partition) => write!(f, "node{partition}"),
            // One mark for each takeover.
            Self::Owner(partition, epoch) => write!(f, "node{partition}{}", "'".repeat((epoch - FIRST_EPOCH).into())),
            Self::Log(partition) => write!(f, "log{partition}"),
            Self::Client => f.write_str("client"),
        }
    }
}

fn word(state: SlotState) -> &'static str {
    match state {
        SlotState::Yes => "yes",
        SlotState::Final(Decision::Commit) => "commit",
        SlotState::Final(Decision::Abort) => "abort",
        SlotState::Forgotten => "forgotten",
    }
}

impl fmt::Display for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decided = |decision| word(SlotState::Final(decision));
        match *self {
            Self::VoteRequest => f.write_str("vote request"),
            Self::Vote(voter, state) => write!(f, "{voter} votes {}", word(state)),
            Self::Decided(decision) => write!(f, "decision: {}", decided(decision)),
            Self::Ask(by) => write!(f, "{by} asks for the outcome"),
            Self::Recall(by) => write!(f, "{by} asks for its writes"),
            Self::LogOnce(write) => write!(f, "log_once({})", word(write.state)),
            Self::Written { slot, state, .. } => write!(f, "slot {slot} holds {}", word(state)),
            Self::Holds(slot, state) => write!(f, "slot {slot} holds {}", state.map_or("nothing", word)),
            Self::WriteFailed(slot) => write!(f, "the write to slot {slot} failed"),
            Self::LogDecision(decision) => write!(f, "log({})", decided(decision)),
            Self::Scan(by, epoch) => write!(f, "scan in epoch {epoch} for {by}"),
            Self::Scanned(_, found) => write!(f, "the scan finds {}", format!("{found:?}").to_lowercase()),
            other => f.write_str(&format!("{other:?}").to_lowercase()),
        }
    }
}
