//! Deliberate faults, each of which breaks one safety rule, to show that the checks can fail.
//!
//! A debug build turns on the one named by `CORNUS_PLANTED_BUG`. In a release build [`planted`] is
//! the constant `false`, and the faulty code is compiled out.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bug {
    /// Rule 2: a yes leaves out the other participants.
    YesOmitsParticipants,
    /// Rule 3: a terminator writes its abort over whatever the slot holds.
    AbortOverwrites,
    /// Rule 4: termination leaves out the coordinator's own partition.
    TerminationSkipsCoordinator,
    /// Rule 5: a failed write is taken for an empty slot.
    ErrorMeansAbort,
    /// Rule 6: participants that only read are released without a vote.
    ReadersDoNotVote,
    /// Rule 7: storage takes a yes from an ended epoch.
    StaleEpochAccepted,
    /// Rule 7: an owner answers reads after its lease has lapsed.
    LeaseIgnored,
    /// Rule 8: a takeover does not close the old epoch.
    EpochLeftOpen,
    /// Rule 9: an owner trims without waiting for the other partitions.
    TrimIgnoresPeers,
    /// Rule 10: a transaction reads past the locks of one that has voted.
    ReadsPassVotedLocks,
    /// Rule 11: a dependant votes before its predecessors have committed.
    DependantVotesEarly,
    /// Rule 12: the write-ahead log acknowledges without a sync.
    AckWithoutSync,
    /// Rule 7: a Raft leader takes a late acknowledgement for a fresh one, and reads on the strength of it.
    LateAckCountsAsFresh,
    /// Rule 16: a participant runs an id again, and believes any node about it.
    CopiesAreBelieved,
    /// Rule 16: a coordinator says "aborted" of a step whose copy may still commit.
    AbortIgnoresCopies,
    /// Rule 17: floors follow one node's wall clock, and never come down.
    FloorFollowsOwnClock,
    /// Rule 18: an acceptor that missed a change of members cannot join the current set.
    AcceptorStaysLeftOut,
    /// Rule 19: an owner is ready on its lease alone, while its Raft log takes no writes.
    ReadyWithoutLog,
    /// Rule 6: a participant promises to keep a reader's locks, and frees them at once.
    ReadPromiseBroken,
    /// Rule 7: a yes that rode with its operations leaves out its read locks, so a new owner lacks them.
    YesOmitsReadLocks,
    /// Rule 15: an older transaction waits for a younger that may be waiting for it.
    YoungerNeverGivesWay,
    /// Rule 11: a yes in line promises its adds by the rows alone, whatever else stands in line.
    EscrowIgnoresLine,
    /// Rule 10: a transaction in line runs before the other partitions have closed its time.
    RunsBeforeOthersKnow,
    /// Rule 10: it waits only for its own participants, and not for those of the transactions ahead of it.
    OnlyParticipantsAsked,
    /// Rule 10: a transaction of one partition passes an earlier one whose place is not known yet.
    LoneTakesStampAtOnce,
    /// Rule 7: a new owner proposes times that an earlier one had closed.
    SuccessorForgetsClosedTime,
    /// Rule 9: a checkpoint holds rows that logged operations changed after its cut.
    OperationsReplayedTwice,
    /// Rule 9: a decision replaces a yes whose proposal another participant may still need.
    ProposalDroppedEarly,
    /// Rule 10: an inquiry reports a commit that has not run anywhere, and can still be passed.
    CommitToldBeforeItRuns,
    /// Rule 15: a transaction that locks waits for one in line that may be waiting for it.
    LineNeverGivesWay,
    /// Rule 15: transactions join a line past an older one that waits for its lock, and starve it.
    LinePassesClaims,
    /// Rule 12: owners hear of a commit, and free its locks, before their votes are durable.
    FastAnswerFreesLocks,
    /// Rule 1: a coordinator acts on a refusal that the next owner may overturn.
    RefusalNotDurable,
    /// Rule 3: anyone may close a slot whose transaction may have been answered already.
    TerminatorIgnoresIntents,
    /// Rule 7: a new owner refuses the intents that its predecessor may have agreed to.
    SuccessorDropsIntents,
    /// Rule 2: acceptors hold intents that conflict, so a new owner cannot tell which came first.
    IntentsMayConflict,
    /// Rule 12: an intent counts as safe once a majority of the acceptors has it.
    FastQuorumIsMajority,
    /// Rule 8: an intent counts though it came during a takeover, which may have closed its slot.
    IntentIgnoresTakeover,
    /// Rule 12: a lasting shelf takes rows that no snapshot holds yet.
    ShelfRunsAhead,
    /// Rule 12: a snapshot leaves out the deletion of rows that its shelf still has.
    SnapshotOmitsDeletes,
    /// Rule 16: a watch from too long ago goes on with what is left, and says nothing.
    WatchSkipsWhatIsGone,
}

impl Bug {
    pub const ALL: &[Self] = &[
        Self::YesOmitsParticipants,
        Self::AbortOverwrites,
        Self::TerminationSkipsCoordinator,
        Self::ErrorMeansAbort,
        Self::ReadersDoNotVote,
        Self::StaleEpochAccepted,
        Self::LeaseIgnored,
        Self::EpochLeftOpen,
        Self::TrimIgnoresPeers,
        Self::ReadsPassVotedLocks,
        Self::DependantVotesEarly,
        Self::AckWithoutSync,
        Self::LateAckCountsAsFresh,
        Self::CopiesAreBelieved,
        Self::AbortIgnoresCopies,
        Self::FloorFollowsOwnClock,
        Self::AcceptorStaysLeftOut,
        Self::ReadyWithoutLog,
        Self::ReadPromiseBroken,
        Self::YesOmitsReadLocks,
        Self::YoungerNeverGivesWay,
        Self::EscrowIgnoresLine,
        Self::RunsBeforeOthersKnow,
        Self::OnlyParticipantsAsked,
        Self::LoneTakesStampAtOnce,
        Self::SuccessorForgetsClosedTime,
        Self::OperationsReplayedTwice,
        Self::ProposalDroppedEarly,
        Self::CommitToldBeforeItRuns,
        Self::LineNeverGivesWay,
        Self::LinePassesClaims,
        Self::FastAnswerFreesLocks,
        Self::RefusalNotDurable,
        Self::TerminatorIgnoresIntents,
        Self::SuccessorDropsIntents,
        Self::IntentsMayConflict,
        Self::FastQuorumIsMajority,
        Self::IntentIgnoresTakeover,
        Self::ShelfRunsAhead,
        Self::SnapshotOmitsDeletes,
        Self::WatchSkipsWhatIsGone,
    ];

    /// The number of the rule that it breaks.
    pub const fn rule(self) -> u32 {
        match self {
            Self::RefusalNotDurable => 1,
            Self::YesOmitsParticipants | Self::IntentsMayConflict => 2,
            Self::AbortOverwrites | Self::TerminatorIgnoresIntents => 3,
            Self::TerminationSkipsCoordinator => 4,
            Self::ErrorMeansAbort => 5,
            Self::ReadersDoNotVote | Self::ReadPromiseBroken => 6,
            Self::StaleEpochAccepted
            | Self::LeaseIgnored
            | Self::LateAckCountsAsFresh
            | Self::YesOmitsReadLocks
            | Self::SuccessorForgetsClosedTime
            | Self::SuccessorDropsIntents => 7,
            Self::EpochLeftOpen | Self::IntentIgnoresTakeover => 8,
            Self::TrimIgnoresPeers | Self::OperationsReplayedTwice | Self::ProposalDroppedEarly => 9,
            Self::ReadsPassVotedLocks
            | Self::RunsBeforeOthersKnow
            | Self::OnlyParticipantsAsked
            | Self::LoneTakesStampAtOnce
            | Self::CommitToldBeforeItRuns => 10,
            Self::DependantVotesEarly | Self::EscrowIgnoresLine => 11,
            Self::AckWithoutSync
            | Self::FastAnswerFreesLocks
            | Self::FastQuorumIsMajority
            | Self::ShelfRunsAhead
            | Self::SnapshotOmitsDeletes => 12,
            Self::YoungerNeverGivesWay | Self::LineNeverGivesWay | Self::LinePassesClaims => 15,
            Self::CopiesAreBelieved | Self::AbortIgnoresCopies | Self::WatchSkipsWhatIsGone => 16,
            Self::FloorFollowsOwnClock => 17,
            Self::AcceptorStaysLeftOut => 18,
            Self::ReadyWithoutLog => 19,
        }
    }
}

/// The environment variable that names the bug.
pub const VARIABLE: &str = "CORNUS_PLANTED_BUG";

/// Whether this run is to misbehave in the given way.
#[cfg(debug_assertions)]
pub fn planted(bug: Bug) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> = std::sync::LazyLock::new(|| std::env::var(VARIABLE).ok());
    CHOSEN.as_ref().is_some_and(|chosen| *chosen == format!("{bug:?}"))
}

/// Whether this run is to misbehave in the given way: never, in a release build.
#[cfg(not(debug_assertions))]
#[inline(always)]
pub const fn planted(_: Bug) -> bool {
    false
}
