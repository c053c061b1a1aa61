//! The protocols, as rows of choices.

use std::fmt;
use std::str::FromStr;

use crate::Partition;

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

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Choices {
    /// Stored in slots, so never reused.
    code: u32,
    name: &'static str,
    log: LogKind,
    voting: Voting,
    forwarding: Forwarding,
    /// The coordinator's slot is the decision. Otherwise the votes are.
    logs_decision: bool,
}

const CORNUS: Choices = Choices {
    code: 2,
    name: "cornus",
    log: LogKind::Shared,
    voting: Voting::Logged,
    forwarding: Forwarding::None,
    logs_decision: false,
};
const TWO_PC: Choices = Choices { code: 1, name: "2pc", logs_decision: true, ..CORNUS };
const COLOCATED: Choices = Choices { code: 6, name: "cornus-colocated", log: LogKind::Quorum, ..CORNUS };

/// A commit protocol. Parse one from its name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Protocol(&'static Choices);

impl Protocol {
    pub const TWO_PC: Self = Self(&TWO_PC);
    pub const CORNUS: Self = Self(&CORNUS);
    pub const CORNUS_FORWARD: Self =
        Self(&Choices { code: 3, name: "cornus-forward", forwarding: Forwarding::Coordinator, ..CORNUS });
    pub const CORNUS_BROADCAST: Self =
        Self(&Choices { code: 4, name: "cornus-broadcast", forwarding: Forwarding::Everyone, ..CORNUS });
    pub const TWO_PC_COLOCATED: Self =
        Self(&Choices { code: 5, name: "2pc-colocated", log: LogKind::Quorum, ..TWO_PC });
    pub const CORNUS_COLOCATED: Self = Self(&COLOCATED);
    pub const PAXOS_COMMIT: Self =
        Self(&Choices { code: 7, name: "paxos-commit", forwarding: Forwarding::Coordinator, ..COLOCATED });
    pub const COORDINATOR_LOG: Self =
        Self(&Choices { code: 8, name: "coordinator-log", voting: Voting::WithDecision, ..TWO_PC });
    pub const DIRECT: Self = Self(&Choices { code: 9, name: "direct", voting: Voting::Direct, ..CORNUS });
    pub const DIRECT_COLOCATED: Self =
        Self(&Choices { code: 10, name: "direct-colocated", voting: Voting::Direct, ..COLOCATED });

    pub const ALL: &[Self] = &[
        Self::TWO_PC,
        Self::CORNUS,
        Self::CORNUS_FORWARD,
        Self::CORNUS_BROADCAST,
        Self::TWO_PC_COLOCATED,
        Self::CORNUS_COLOCATED,
        Self::PAXOS_COMMIT,
        Self::COORDINATOR_LOG,
        Self::DIRECT,
        Self::DIRECT_COLOCATED,
    ];

    pub fn from_code(code: u32) -> Option<Self> {
        Self::ALL.iter().copied().find(|protocol| protocol.code() == code)
    }

    /// The number that stands for it in slots and messages.
    pub const fn code(self) -> u32 {
        self.0.code
    }

    pub const fn name(self) -> &'static str {
        self.0.name
    }

    pub const fn log(self) -> LogKind {
        self.0.log
    }

    pub const fn voting(self) -> Voting {
        self.0.voting
    }

    pub const fn forwarding(self) -> Forwarding {
        self.0.forwarding
    }

    /// Whether the coordinator logs the decision before it answers. Such a protocol blocks while
    /// the coordinator's partition has no owner.
    pub const fn logs_decision(self) -> bool {
        self.0.logs_decision
    }

    /// Whether a store with nothing but the Log API can serve it.
    pub fn runs_on_any_store(self) -> bool {
        self.log() == LogKind::Shared && self.forwarding() == Forwarding::None
    }

    /// Early lock release needs participants that hear a vote request and log for themselves.
    pub fn allows_early_release(self) -> bool {
        self.voting() == Voting::Logged
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnknownProtocol(String);

impl fmt::Display for UnknownProtocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = Protocol::ALL.iter().map(|protocol| protocol.name()).collect();
        write!(f, "unknown protocol {:?}; the protocols are {}", self.0, names.join(", "))
    }
}

impl std::error::Error for UnknownProtocol {}

impl FromStr for Protocol {
    type Err = UnknownProtocol;

    fn from_str(text: &str) -> Result<Self, UnknownProtocol> {
        let name = text.trim();
        if name.eq_ignore_ascii_case("mdcc-classic") {
            return Ok(Self::PAXOS_COMMIT);
        }
        let found = Self::ALL.iter().find(|protocol| protocol.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| UnknownProtocol(text.to_owned()))
    }
}

/// How one transaction commits. Frozen at the commit request, and stored in every yes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Plan {
    pub protocol: Protocol,
    pub coordinator: Partition,
    pub participants: Vec<Partition>,
}

impl Plan {
    /// A lone participant logs the commit itself, whatever the protocol. A direct vote is a single
    /// write already, and saves the trip to the participant.
    pub fn is_one_phase(&self) -> bool {
        self.participants.len() == 1 && self.protocol.voting() != Voting::Direct
    }

    /// Whether the coordinator's slot decides this transaction.
    pub fn logs_decision(&self) -> bool {
        self.protocol.logs_decision() && !self.is_one_phase()
    }

    /// Whether this participant's yes becomes durable only with the decision. That is always so
    /// for the partition of a coordinator that logs the decision: they share one slot.
    pub fn votes_with_decision(&self, participant: Partition) -> bool {
        self.logs_decision() && (participant == self.coordinator || self.protocol.voting() == Voting::WithDecision)
    }

    /// The partitions that the log tells of `voter`'s yes.
    pub fn forward_to(&self, voter: Partition) -> Vec<Partition> {
        let mut told = match self.protocol.forwarding() {
            Forwarding::None => return Vec::new(),
            Forwarding::Coordinator => Vec::new(),
            Forwarding::Everyone => self.participants.clone(),
        };
        if !told.contains(&self.coordinator) {
            told.push(self.coordinator);
        }
        told.retain(|&partition| partition != voter);
        told
    }
}
