//! Turns forwarded messages into votes. A Raft leader's word is final; acceptors count as a
//! majority.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use cornus_consensus::paxos::majority;
use cornus_proto::{Forwarded, Proposed, TxnId};
use parking_lot::Mutex;

use crate::VoteListener;
use crate::api::ProposalListener;

/// While an acceptor is down no tally completes, so the oldest make room. Losing one costs only
/// time: the participant sends its vote as well.
const MOST_TALLIES: usize = 1 << 15;

pub(super) struct Learner {
    votes: VoteListener,
    pub(super) proposals: OnceLock<ProposalListener>,
    /// The disks heard from.
    tallies: Mutex<BTreeMap<Ballot, Vec<u64>>>,
}

/// A transaction, a partition, its set of acceptors, and its epoch where the message says.
type Ballot = (TxnId, u32, u64, u64);

impl Learner {
    pub(super) fn new(votes: VoteListener) -> Self {
        Self { votes, proposals: OnceLock::new(), tallies: Mutex::default() }
    }

    pub(super) fn hear(&self, disk: u64, vote: Forwarded) {
        if !vote.partial || self.completes_majority(disk, &vote, 0) {
            (self.votes)(vote.partition, vote.txn, vote.state());
        }
    }

    pub(super) fn hear_proposal(&self, disk: u64, Proposed { vote, epoch, proposal_us }: Proposed) {
        if let Some(listener) = self.proposals.get().filter(|_| self.completes_majority(disk, &vote, epoch)) {
            listener(vote.partition, vote.txn, proposal_us);
        }
    }

    fn completes_majority(&self, disk: u64, vote: &Forwarded, epoch: u64) -> bool {
        let mut tallies = self.tallies.lock();
        if tallies.len() >= MOST_TALLIES {
            tallies.pop_first();
        }
        let (key, acceptors) = ((vote.txn, vote.partition, vote.set, epoch), vote.set_size as usize);
        let tally = tallies.entry(key).or_default();
        if !tally.contains(&disk) {
            tally.push(disk);
        }
        let heard = tally.len();
        if heard >= acceptors {
            tallies.remove(&key);
        }
        heard == majority(acceptors)
    }
}
