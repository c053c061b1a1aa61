//! What a new owner makes of the instances that a majority showed it.

use std::collections::BTreeMap;

use cornus_proto::{Instance, Record, TxnId};

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Survey {
    acceptors: usize,
    /// The most advanced instance shown, and how many acceptors had the decision.
    seen: BTreeMap<TxnId, (Instance, usize)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Finding {
    /// Committed, and a majority knows.
    Settled(Record),
    /// Committed. The decision must reach a majority before the old epoch is closed.
    Decided(Record),
    /// Paxos must choose, with abort as the default. If it answers with a bare commit, this record
    /// has the data.
    Open(Record),
}

impl Survey {
    /// Takes all of one acceptor's instances.
    pub fn add(&mut self, instances: Vec<Instance>) {
        self.acceptors += 1;
        for instance in instances {
            let rank =
                |instance: &Instance| (instance.decided, instance.accepted, instance.epoch, instance.record.state);
            let (best, decided) = self.seen.entry(instance.txn).or_default();
            *decided += usize::from(instance.decided);
            if rank(&instance) > rank(best) {
                *best = instance;
            }
        }
    }

    /// Call it once a majority has been added.
    pub fn findings(self) -> impl Iterator<Item = (TxnId, Finding)> {
        self.seen.into_iter().map(move |(txn, (instance, decided))| match decided {
            0 => (txn, Finding::Open(instance.record)),
            all if all == self.acceptors => (txn, Finding::Settled(instance.record)),
            _ => (txn, Finding::Decided(instance.record)),
        })
    }
}
