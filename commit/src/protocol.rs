//! A protocol as others see it: a name, and answers that follow from its definition.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use crate::machine::{CoordinatorEffects, CoordinatorMachine, ParticipantMachine, Seat};
use crate::{Decider, Definition, Execution, Forwarding, LogKind, Plan, Shape, Signal, Voting, parts};

/// A commit protocol. Parse one from its name.
#[derive(Clone, Copy)]
pub struct Protocol(&'static Definition);

impl Protocol {
    /// Nodes run only those in [`ALL`](Self::ALL). Any other can be traced and predicted.
    #[doc(hidden)]
    pub const fn define(definition: &'static Definition) -> Self {
        Self(definition)
    }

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

    /// What sets it apart, in a sentence or two.
    pub const fn summary(self) -> &'static str {
        self.0.summary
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

    /// Whether the coordinator's slot is the decision. Otherwise the votes are.
    pub const fn logs_decision(self) -> bool {
        !matches!(self.0.decider, Decider::Votes)
    }

    /// Whether its locks can stay held while the coordinator's partition has no owner.
    pub const fn blocks(self) -> bool {
        matches!(self.0.decider, Decider::Coordinator)
    }

    /// Whether a store with nothing but the Log API can serve it.
    pub fn runs_on_any_store(self) -> bool {
        // Participants in line pass their votes on, and need nothing else of the quorum log.
        self.is_in_line() || (self.log() == LogKind::Shared && self.forwarding() == Forwarding::None)
    }

    /// Early lock release needs participants that hear a vote request and log for themselves.
    pub fn allows_early_release(self) -> bool {
        self.voting() == Voting::Logged
    }
}

#[doc(hidden)]
impl Protocol {
    /// The first that a cluster serves runs what another protocol cannot carry.
    pub const STAND_INS: [Self; 2] = [Self::PAXOS_COMMIT, Self::CORNUS];

    pub fn carries(self, shape: Shape) -> bool {
        (self.0.carries)(shape)
    }

    pub fn carries_everything(self) -> bool {
        self.0.execution == Execution::Locked
    }

    pub fn is_in_line(self) -> bool {
        self.0.execution == Execution::InLine
    }

    pub fn is_witnessed(self) -> bool {
        self.0.execution == Execution::Witnessed
    }

    /// See [`Definition::asks_for_votes`].
    pub const fn asks_for_votes(self) -> bool {
        self.0.asks_for_votes
    }

    /// What it lets a compute node do, beyond its own partition and closing other partitions' slots.
    pub fn extra_rights(self) -> Option<&'static str> {
        match (self.voting(), self.log()) {
            _ if self.is_witnessed() => Some("leave operations for another partition's next owner to run"),
            (Voting::Logged, LogKind::Shared) => None,
            (Voting::Logged, LogKind::Quorum) => Some("read and propose again another partition's record"),
            (Voting::Direct, _) => Some("write another partition's vote"),
            (Voting::WithDecision, _) => Some("keep another partition's writes"),
        }
    }

    pub fn writes_others_votes_on(self, log: LogKind) -> bool {
        (self.voting(), self.log()) == (Voting::Direct, log)
    }

    /// Whether a node of the first release can recover its slots.
    pub fn is_in_first_release(self) -> bool {
        self.code() <= Self::DIRECT_COLOCATED.code()
    }

    pub fn signal(self, name: &str) -> Option<Signal> {
        self.0.signals.iter().copied().find(|signal| signal.0 == name)
    }

    /// With one participant there is nothing to agree on, and every protocol goes the plain way.
    pub fn coordinator(plan: Plan, effects: &mut CoordinatorEffects) -> CoordinatorMachine {
        let start = if plan.is_one_phase() { parts::coordinator } else { plan.protocol.0.coordinator };
        start(plan, effects)
    }

    pub fn participant(seat: Seat) -> ParticipantMachine {
        (seat.protocol.0.participant)(seat)
    }
}

impl PartialEq for Protocol {
    fn eq(&self, other: &Self) -> bool {
        self.code() == other.code()
    }
}

impl Eq for Protocol {}

impl Ord for Protocol {
    fn cmp(&self, other: &Self) -> Ordering {
        self.code().cmp(&other.code())
    }
}

impl PartialOrd for Protocol {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Protocol {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.code().hash(hasher);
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
        let is_called = |name: &&str| name.eq_ignore_ascii_case(text.trim());
        let found =
            Self::ALL.iter().find(|protocol| is_called(&protocol.name()) || protocol.0.aliases.iter().any(is_called));
        found.copied().ok_or_else(|| UnknownProtocol(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_code_and_name_leads_to_its_own_protocol() {
        assert!(Protocol::ALL.is_sorted_by(|a, b| a.code() < b.code()));
        for &protocol in Protocol::ALL {
            for name in protocol.0.aliases.iter().chain([&protocol.name()]) {
                assert_eq!(name.parse(), Ok(protocol));
            }
        }
    }

    /// Recovery could not read the slots of any other.
    #[test]
    fn each_definition_agrees_with_itself() {
        for &protocol in Protocol::ALL {
            let agrees = match protocol.voting() {
                Voting::Logged => protocol.asks_for_votes(),
                Voting::Direct => !protocol.asks_for_votes() && !protocol.logs_decision(),
                Voting::WithDecision => protocol.logs_decision() && protocol.log() == LogKind::Shared,
            };
            assert!(agrees, "{protocol}");
        }
    }
}
