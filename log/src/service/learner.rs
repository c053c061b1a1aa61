//! Turns forwarded messages into votes. A Raft leader's word is final; acceptors count as a
//! majority.

use std::collections::BTreeMap;

use cornus_consensus::paxos::majority;
use cornus_proto::{Forwarded, TxnId};
use parking_lot::Mutex;

use crate::VoteListener;

/// While an acceptor is down no tally completes, so the oldest make room. Losing one costs only
/// time: the participant sends its vote as well.
const MOST_TALLIES: usize = 1 << 15;

pub(super) struct Learner {
    acceptors: usize,
    votes: VoteListener,
    /// A bit for each acceptor heard from.
    tallies: Mutex<BTreeMap<(TxnId, u32), u64>>,
}

impl Learner {
    pub(super) fn new(acceptors: usize, votes: VoteListener) -> Self {
        Self { acceptors, votes, tallies: Mutex::default() }
    }

    pub(super) fn hear(&self, acceptor: usize, vote: Forwarded) {
        if !vote.partial || self.completes_majority(acceptor, &vote) {
            (self.votes)(vote.partition, vote.txn, vote.state());
        }
    }

    fn completes_majority(&self, acceptor: usize, vote: &Forwarded) -> bool {
        let mut tallies = self.tallies.lock();
        if tallies.len() >= MOST_TALLIES {
            tallies.pop_first();
        }
        let tally = tallies.entry((vote.txn, vote.partition)).or_default();
        *tally |= 1 << acceptor;
        let heard = tally.count_ones() as usize;
        if heard == self.acceptors {
            tallies.remove(&(vote.txn, vote.partition));
        }
        heard == majority(self.acceptors)
    }
}
