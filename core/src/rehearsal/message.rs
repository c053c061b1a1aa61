//! What the actors say to each other, and how it reads in a trace.

use std::fmt;

use cornus_commit::{Decision, LogKind, Partition};
use cornus_proto::operations::Then;
use cornus_proto::txn_message::Kind;
use cornus_proto::{
    Checkpoint, Decided, Executed, LineMessage, LogOnce, Record, Slot, State, TxnId, TxnMessage, Write, line_message,
};

use crate::inquiry::Question;
use crate::shard::{Caller, Reason};
use crate::wire::Reply;

/// A transaction's place in the cast.
pub type Txn = usize;
pub type Epoch = u64;
pub const FIRST_EPOCH: Epoch = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Address {
    /// The transaction's run, on the first owner of its coordinator's partition.
    Coordinator(Txn),
    /// Whoever takes itself for the partition's owner.
    Node(Partition),
    Owner(Partition, Epoch),
    Log(Partition),
    /// A client that asks for the first transaction's outcome, with the node that serves it.
    Client,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Message {
    pub from: Address,
    pub to: Address,
    pub body: Body,
}

/// The sender of a message to a shard, and which of its calls that was.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sender(pub Address, pub Call);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Call {
    Execute { step: u32 },
    Confirm,
    AwaitRun,
    Other(Txn),
}

impl Caller for Sender {
    type Link = Address;

    fn link(&self) -> Address {
        self.0
    }

    fn came_on(&self, link: &Address) -> bool {
        self.0 == *link
    }

    fn is_open(_: &Address) -> bool {
        true
    }
}

/// Who wants the result of a `log_once`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Writer {
    Shard(Reason<Sender>),
    Run,
    Inquiry(Question),
}

/// A checkpoint, with its rows and the transactions that made them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Saved {
    pub checkpoint: Checkpoint,
    pub rows: Vec<Write>,
    pub committed: Vec<TxnId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Body {
    /// Cues from outside. A client sends its operations, asks to commit, or asks for the outcome.
    Execute,
    Commit,
    Inquire,
    Timeout(Txn),
    /// The owner's lease runs out.
    Lapse,
    /// Every promise to a reader has run out.
    PromisesEnd,
    CheckpointDue,

    Step(TxnMessage),
    Executed {
        partition: Partition,
        step: u32,
        reply: Reply,
    },
    Confirmed(Partition, bool),
    /// The answer to an `Ask`.
    Told(Txn, Partition, Decision),
    /// The answer to an `AwaitRun`.
    HasRun(Partition),
    /// The lease of this owner is over, on every clock that has heard so.
    Lapsed(Partition, Epoch),
    /// A new owner wants its writes from this floor on back.
    Recall(TxnId),

    LogOnce(LogKind, LogOnce, Writer),
    /// `None` if it failed.
    Written(Partition, Option<Record>, Writer),
    Forwarded(Txn, Partition, State),
    Proposed(Txn, Partition, u64),
    Witness(LogOnce),
    Witnessed(Partition, Epoch),
    /// With `true`, its writer waits.
    LogDecision(LogKind, Decided, bool),
    DecisionLogged(Txn),
    Read(Question),
    StoreTicket(Epoch, Partition, String),
    TicketStored(Partition),
    StoreCeiling(Epoch, u64),
    CeilingStored(u64),
    /// Fences earlier epochs, and reads all that a new owner needs.
    Recover(Epoch),
    Recovered {
        saved: Saved,
        slots: Vec<Slot>,
        tickets: Vec<String>,
        ceilings: Vec<String>,
    },
    /// Under this epoch, for another partition's owner that recalls from this floor on.
    ScanFor(Epoch, Address, TxnId),
    Recalled(Partition, Vec<Slot>),
    Checkpoint(Epoch, Saved),
    /// This partition's floor has passed the transactions.
    Floor(Partition),
}

impl Body {
    pub fn cue(self, to: Address) -> Message {
        self.between(to, to)
    }

    pub fn between(self, from: Address, to: Address) -> Message {
        Message { from, to, body: self }
    }
}

impl Message {
    /// What its writer hears if this is a write, and is reported as failed. It may land all the same.
    pub fn failure(&self) -> Option<Self> {
        match &self.body {
            Body::LogOnce(_, write, writer @ (Writer::Run | Writer::Shard(Reason::Machine { .. }))) => {
                Some(Body::Written(write.partition, None, *writer).between(self.to, self.from))
            }
            _ => None,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Coordinator(0) => f.write_str("coordinator"),
            Self::Coordinator(txn) => write!(f, "coordinator{txn}"),
            Self::Node(partition) => write!(f, "node{partition}"),
            // One stroke for each takeover.
            Self::Owner(partition, epoch) => write!(f, "node{partition}{}", "'".repeat((epoch - FIRST_EPOCH) as usize)),
            Self::Log(partition) => write!(f, "log{partition}"),
            Self::Client => f.write_str("client"),
        }
    }
}

fn word(state: State) -> String {
    if state == State::Empty { "nothing".to_owned() } else { state.as_str_name().to_lowercase() }
}

/// From the first transaction's start.
fn time(time_us: u64) -> String {
    time_us.checked_sub(super::stage::START_US).map_or("nothing".to_owned(), |since| format!("time {since}"))
}

fn decision(commit: bool) -> String {
    word(State::decided(commit))
}

impl fmt::Display for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Step(TxnMessage { from, kind: Some(kind), .. }) => match kind {
                Kind::Operations(request) => f.write_str(match request.then {
                    Some(Then::Vote(_)) => "operations, vote request",
                    Some(Then::Promise(_)) => "operations, for a promise",
                    Some(Then::End(_)) | None => "operations",
                }),
                Kind::GiveWay(_) => f.write_str("give way"),
                Kind::Confirm(_) => f.write_str("have the locks lasted?"),
                Kind::VoteRequest(_) => f.write_str("vote request"),
                Kind::Vote(vote) => write!(f, "{from} votes {}", word(vote.state())),
                Kind::Decision(commit) => write!(f, "decision: {}", decision(*commit)),
                Kind::Release(_) => f.write_str("release"),
                Kind::Signal(signal) => f.write_str(&signal.name),
                Kind::Ask(_) => f.write_str("what is the outcome?"),
                Kind::Line(LineMessage { kind: Some(line) }) => match line {
                    line_message::Kind::Vote(vote) => write!(f, "{from} proposes {}", time(vote.proposal_us)),
                    line_message::Kind::Standing(standing) => {
                        write!(f, "{from} has closed {}", time(standing.closed_us))?;
                        if standing.wants_us > 0 {
                            write!(f, ", and wants {}", time(standing.wants_us))
                        } else {
                            Ok(())
                        }
                    }
                    line_message::Kind::ResultBytes(bytes) => write!(f, "{from} returns {bytes} bytes"),
                    line_message::Kind::AwaitRun(_) => f.write_str("has it run?"),
                },
                other => write!(f, "{other:?}"),
            },
            Self::Executed { reply, .. } => match reply {
                Reply::Executed(Executed { redo: Some(_), .. }) => f.write_str("results, writes"),
                Reply::Executed(_) => f.write_str("results"),
                Reply::Refused(failure) | Reply::Failed(failure) => write!(f, "refusal: {failure}"),
            },
            Self::Told(_, _, told) => write!(f, "decision: {}", decision(*told == Decision::Commit)),
            Self::Recall(_) => f.write_str("recall"),
            Self::LogOnce(_, write, _) => write!(f, "log_once({})", word(write.record.state())),
            Self::Written(slot, Some(record), _) => write!(f, "slot {slot} holds {}", word(record.state())),
            Self::Written(slot, None, _) => write!(f, "the write to slot {slot} failed"),
            Self::Forwarded(_, voter, state) => write!(f, "{voter} votes {}", word(*state)),
            Self::Proposed(_, voter, time_us) => write!(f, "{voter} proposes {}", time(*time_us)),
            Self::Witness(_) => f.write_str("intent"),
            Self::Witnessed(..) => f.write_str("all acceptors have it"),
            Self::StoreCeiling(..) => f.write_str("store a ceiling"),
            Self::LogDecision(_, decided, _) => write!(f, "log({})", decision(decided.commit)),
            Self::DecisionLogged(_) => f.write_str("logged"),
            Self::Recover(epoch) => write!(f, "scan in epoch {epoch}"),
            Self::ScanFor(epoch, owner, _) => write!(f, "scan in epoch {epoch} for {owner}"),
            Self::Recovered { slots, .. } | Self::Recalled(_, slots) => {
                let found: Vec<_> = slots.iter().map(|slot| word(slot.record.state())).collect();
                write!(f, "the scan finds {}", if found.is_empty() { "nothing".to_owned() } else { found.join(", ") })
            }
            Self::Read(_) => f.write_str("read"),
            Self::StoreTicket(..) => f.write_str("store a ticket"),
            Self::TicketStored(_) | Self::CeilingStored(_) => f.write_str("stored"),
            Self::Checkpoint(..) => f.write_str("checkpoint"),
            Self::Timeout(0) => f.write_str("timeout"),
            other => f.write_str(&format!("{other:?}").to_lowercase()),
        }
    }
}
