//! One attempt, at one ballot, to get a slot's value chosen or to learn it.

use std::collections::BTreeSet;

use cornus_planted::{Bug, planted};
use cornus_proto::acceptor_call::Call;
use cornus_proto::{Accept, AcceptorReply, Ballot, Failure, LogOnce, Prepare, Record, State, Witnessed};

use super::majority;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Proposer {
    /// A record in the state `Empty` proposes nothing of its own: the attempt is a read.
    write: LogOnce,
    acceptors: usize,
    ballot: Ballot,
    granted: BTreeSet<usize>,
    /// Those that hold the transaction's intent, and its protocol.
    witnesses: (BTreeSet<usize>, u32),
    phase: Phase,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Phase {
    Preparing {
        /// The record accepted at the highest ballot, with that ballot and its epoch.
        highest: Option<(Ballot, u64, Record)>,
        epoch: u64,
        closed: u64,
    },
    Accepting(Record),
}

/// What to do after a reply. All but `Wait` and `Send` end the attempt.
#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Wait,
    /// Send this to every acceptor, and pass on only the replies to it.
    Send(Call),
    /// The slot's value, or `Empty` for a read that found none or an abort that only the owner may choose. `decided` is set if an acceptor
    /// had the transaction's decision.
    Chosen {
        record: Record,
        decided: bool,
    },
    /// Start again at a round above this one.
    Preempted {
        round: u64,
    },
    Refused(Failure),
}

impl Proposer {
    /// Starts an attempt, and gives the call for every acceptor.
    ///
    /// Round 0 skips phase 1, so only the slot's first writer may write at it. A read at round 0
    /// only looks, and is preempted if it finds an undecided record. Above round 0 no two attempts
    /// may share a ballot.
    pub fn start(write: LogOnce, ballot: Ballot, acceptors: usize) -> (Self, Call) {
        let phase = Phase::Preparing { highest: None, epoch: 0, closed: 0 };
        let mut proposer =
            Self { write, acceptors, ballot, granted: BTreeSet::new(), witnesses: Default::default(), phase };
        let call = if ballot.round == 0 && proposer.write.record.state() != State::Empty {
            proposer.propose(proposer.write.record.clone())
        } else {
            Call::Prepare(Prepare { txn: proposer.write.txn, ballot })
        };
        (proposer, call)
    }

    /// Like [`step`](Self::step), for an acceptor that holds the transaction's intent.
    #[doc(hidden)]
    pub fn step_witnessed(&mut self, acceptor: usize, Witnessed { reply, protocol }: Witnessed) -> Step {
        self.witnesses.0.insert(acceptor);
        self.witnesses.1 = protocol;
        self.step(acceptor, reply)
    }

    /// Takes one acceptor's reply to the latest call.
    pub fn step(&mut self, acceptor: usize, reply: AcceptorReply) -> Step {
        let instance = reply.instance;
        if instance.decided {
            return Step::Chosen { record: instance.record, decided: true };
        }
        if !reply.granted {
            return Step::Preempted { round: instance.promised.round.max(self.ballot.round) };
        }
        self.granted.insert(acceptor);
        let enough = self.granted.len() >= majority(self.acceptors);
        match &mut self.phase {
            Phase::Accepting(record) if enough => Step::Chosen { record: record.clone(), decided: false },
            Phase::Accepting(_) => Step::Wait,
            Phase::Preparing { highest, epoch, closed } => {
                (*epoch, *closed) = (reply.epoch.max(*epoch), reply.closed.max(*closed));
                let rank = (instance.accepted, instance.epoch);
                let higher = highest.as_ref().is_none_or(|&(ballot, epoch, _)| rank > (ballot, epoch));
                if (instance.record.state() != State::Empty || instance.accepted.round > 0) && higher {
                    *highest = Some((instance.accepted, instance.epoch, instance.record));
                }
                if !enough {
                    return Step::Wait;
                }
                // A look holds no promises, so it may have missed the ballot that kept a closed record alive.
                let only_looks = self.ballot.round == 0;
                let found =
                    highest.take().filter(|(ballot, epoch, _)| only_looks || ballot.round > 0 || epoch >= closed);
                let epoch = *epoch;
                self.choose(found.map(|(.., record)| record).filter(|record| record.state() != State::Empty), epoch)
            }
        }
    }

    /// The end of phase 1: adopt what was found, or else propose the own record.
    fn choose(&mut self, found: Option<Record>, partition_epoch: u64) -> Step {
        let own = self.write.record.clone();
        assert!(self.granted.len() >= majority(self.acceptors), "a minority cannot show what may have been chosen");
        let found = found.filter(|_| !(planted(Bug::AbortOverwrites) && own.state() == State::Abort));
        match (found, own.state()) {
            (Some(_), _) if self.ballot.round == 0 => Step::Preempted { round: 0 },
            (Some(found), _) => Step::Send(self.propose(found)),
            (None, State::Empty) => Step::Chosen { record: own, decided: false },
            (None, State::Yes | State::Commit) if self.write.epoch < partition_epoch => {
                Step::Refused(Failure::fenced(partition_epoch))
            }
            (None, State::Abort) if self.is_for_the_owner(partition_epoch) => {
                Step::Send(self.propose(Record { protocol: self.witnesses.1, ..Record::default() }))
            }
            (None, _) => Step::Send(self.propose(own)),
        }
    }

    /// Whether a client may have been told of a commit, and this is not the one party that would know.
    fn is_for_the_owner(&self, partition_epoch: u64) -> bool {
        let is_owner = self.write.first_writer && self.write.epoch >= partition_epoch;
        self.granted.is_subset(&self.witnesses.0) && !is_owner && !planted(Bug::TerminatorIgnoresIntents)
    }

    fn propose(&mut self, record: Record) -> Call {
        self.granted.clear();
        self.phase = Phase::Accepting(record.clone());
        let LogOnce { txn, epoch, .. } = self.write;
        let forward_to = if self.ballot.round == 0 { self.write.forward_to.clone() } else { Vec::new() };
        Call::Accept(Accept { txn, ballot: self.ballot, record, epoch, forward_to })
    }
}
