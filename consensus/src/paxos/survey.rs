//! What a new owner makes of the instances that a majority showed it.

use std::collections::BTreeMap;

use cornus_proto::{Instance, Record, State, TxnId};

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Survey {
    acceptors: usize,
    /// The most advanced instance that holds more than a state, and how many acceptors had the decision.
    seen: BTreeMap<TxnId, (Instance, usize)>,
    /// Each with how many acceptors hold it.
    intents: BTreeMap<TxnId, (Record, usize)>,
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
        self.add_more(instances);
    }

    /// Takes further instances of the acceptor that was added last.
    #[doc(hidden)]
    pub fn add_more(&mut self, instances: Vec<Instance>) {
        for instance in instances {
            if instance.record.is_intent() {
                self.seen.entry(instance.txn).or_default();
                self.intents.entry(instance.txn).or_insert((instance.record, 0)).1 += 1;
                continue;
            }
            let rank = |instance: &Instance| {
                (!is_bare(&instance.record), instance.decided, instance.accepted, instance.epoch, instance.record.state)
            };
            let (best, decided) = self.seen.entry(instance.txn).or_default();
            *decided += usize::from(instance.decided);
            if rank(&instance) > rank(best) {
                *best = instance;
            }
        }
    }

    /// The intents that may be on every acceptor. Each has a finding too.
    #[doc(hidden)]
    pub fn intents_on_all(&self) -> BTreeMap<TxnId, Record> {
        let on_all = self.intents.iter().filter(|(_, (_, holders))| *holders == self.acceptors);
        on_all.map(|(&txn, (record, _))| (txn, record.clone())).collect()
    }

    /// Call it once a majority has been added.
    pub fn findings(self) -> impl Iterator<Item = (TxnId, Finding)> {
        let committed = |record| Record { state: State::Commit.into(), ..record };
        self.seen.into_iter().map(move |(txn, (instance, decided))| match decided {
            0 => (txn, Finding::Open(instance.record)),
            all if all == self.acceptors => (txn, Finding::Settled(committed(instance.record))),
            _ => (txn, Finding::Decided(committed(instance.record))),
        })
    }

    /// Whether a slot was settled as a commit whose record no acceptor has shown yet.
    pub fn lacks_record(settled: &Record) -> bool {
        settled.state() == State::Commit && is_bare(settled)
    }

    /// Gives such a commit its record. A survey that began after the commit was known has it,
    /// unless a checkpoint does.
    pub fn complete(&self, txn: TxnId, settled: &mut Record) {
        if let Some((instance, _)) = self.seen.get(&txn).filter(|_| Self::lacks_record(settled)) {
            *settled = Record { state: settled.state, ..instance.record.clone() };
        }
    }
}

fn is_bare(record: &Record) -> bool {
    *record == Record::bare(record.state())
}
