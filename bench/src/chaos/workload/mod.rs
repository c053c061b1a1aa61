//! The two workloads, and what the data must be once the fate of each transaction is known.

mod bank;
mod lists;

use std::collections::BTreeMap;

pub(super) use bank::Bank;
use cornus_client::{Op, OpResult};
pub(super) use lists::Lists;
use serde_json::Value;

/// One transaction of either workload.
pub(super) trait Script {
    /// The history's `f`.
    fn name(&self) -> &'static str;

    /// The history's `value`. It has the reads only once it is known to have committed: the checker
    /// believes any read, and an aborted transaction's may show appends of its own.
    fn value(&self, committed: bool) -> Value;

    /// The next operations, and whether they are the last.
    fn step(&mut self) -> (Vec<Op>, bool);

    /// Takes the results of the latest step.
    fn hear(&mut self, results: Vec<OpResult>);

    /// What it changes if it commits.
    fn changes(&self) -> Vec<Change>;

    /// What is wrong with its reads, given that it has committed.
    fn misread(&self) -> Option<String>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Append { list: u64, element: u64 },
    Add { account: usize, amount: i64 },
}

/// Both workloads' data. The order within a list is the history checker's to judge.
#[derive(Debug, Default)]
pub(super) struct Data {
    pub(super) lists: BTreeMap<u64, Vec<u64>>,
    pub(super) balances: BTreeMap<usize, i64>,
}

impl Data {
    pub(super) fn apply(&mut self, changes: &[Change]) {
        for &change in changes {
            match change {
                Change::Append { list, element } => self.lists.entry(list).or_default().push(element),
                Change::Add { account, amount } => *self.balances.entry(account).or_default() += amount,
            }
        }
    }

    /// Each way in which what was `found` differs from this, the sum of the committed transactions.
    pub(super) fn differences(&self, found: &Self) -> Vec<String> {
        let mut counts = BTreeMap::<_, (u32, u32)>::new();
        self.elements().for_each(|element| counts.entry(element).or_default().0 += 1);
        found.elements().for_each(|element| counts.entry(element).or_default().1 += 1);
        let lists = counts.into_iter().filter_map(|((list, element), counts)| match counts {
            (1, 1) => None,
            (_, 0) => Some(format!("list {list} has lost {element}, whose append committed")),
            (0, _) => Some(format!("list {list} holds {element}, whose append did not commit")),
            (_, times) => Some(format!("list {list} holds {element} {times} times")),
        });
        let balances = self.balances.iter().filter_map(|(account, due)| {
            let held = found.balances.get(account).unwrap_or(&0);
            (held != due).then(|| format!("account {account} holds {held}, and the committed transfers leave {due}"))
        });
        lists.chain(balances).collect()
    }

    fn elements(&self) -> impl Iterator<Item = (u64, u64)> {
        self.lists.iter().flat_map(|(&list, elements)| elements.iter().map(move |&element| (list, element)))
    }
}

fn number<T: std::str::FromStr>(bytes: &[u8]) -> Option<T> {
    std::str::from_utf8(bytes).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data(elements: &[u64], amount: i64) -> Data {
        Data { lists: [(7, elements.to_vec())].into(), balances: [(0, amount)].into() }
    }

    #[test]
    fn lost_stray_and_doubled_writes_are_each_named() {
        let due = data(&[1, 2], 5);
        assert_eq!(due.differences(&data(&[2, 1], 5)), [""; 0]);
        assert_eq!(due.differences(&data(&[1], 5)), ["list 7 has lost 2, whose append committed"]);
        assert_eq!(due.differences(&data(&[1, 2, 3], 5)), ["list 7 holds 3, whose append did not commit"]);
        assert_eq!(due.differences(&data(&[1, 2, 2], 5)), ["list 7 holds 2 2 times"]);
        assert_eq!(due.differences(&data(&[1, 2], 6)), ["account 0 holds 6, and the committed transfers leave 5"]);
    }
}
