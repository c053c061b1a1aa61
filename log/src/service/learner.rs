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
    votes: VoteListener,
    /// By transaction, partition and set of acceptors: the disks heard from.
    tallies: Mutex<BTreeMap<(TxnId, u32, u64), Vec<u64>>>,
}

impl Learner {
    pub(super) fn new(votes: VoteListener) -> Self {
        Self { votes, tallies: Mutex::default() }
    }

    pub(super) fn hear(&self, disk: u64, vote: Forwarded) {
        if !vote.partial || self.completes_majority(disk, &vote) {
            (self.votes)(vote.partition, vote.txn, vote.state());
        }
    }

    fn completes_majority(&self, disk: u64, vote: &Forwarded) -> bool {
        let mut tallies = self.tallies.lock();
        if tallies.len() >= MOST_TALLIES {
            tallies.pop_first();
        }
        let (key, acceptors) = ((vote.txn, vote.partition, vote.set), vote.set_size as usize);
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
