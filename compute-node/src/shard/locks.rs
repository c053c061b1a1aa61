//! The lock table: shared and exclusive locks on keys, and shared locks on ranges against phantoms.
//! It only says who is in the way. What to do about that is the caller's business.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::RangeBounds;

use bytes::Bytes;
use cornus_proto::TxnId;
use smallvec::SmallVec;

use super::rows::span;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Shared,
    Exclusive,
}

pub(super) type Holders = SmallVec<[TxnId; 2]>;

#[derive(Default)]
pub(super) struct Locks {
    keys: BTreeMap<Bytes, SmallVec<[(TxnId, Mode); 1]>>,
    ranges: Vec<(TxnId, Bytes, Bytes)>,
}

impl Locks {
    /// The key's latest writer comes after every other writer, whatever else those have locked.
    pub(super) fn in_the_way(&self, txn: TxnId, key: &[u8], mode: Mode) -> Holders {
        let on_key = self.keys.get(key).into_iter().flatten().filter(|(_, held)| mode.max(*held) == Mode::Exclusive);
        let ranges = if mode == Mode::Exclusive { &self.ranges[..] } else { &[] };
        let on_range = ranges.iter().filter(|(_, start, end)| RangeBounds::<[u8]>::contains(&span(start, end), key));
        let holders = on_range.map(|(holder, ..)| *holder).chain(on_key.map(|(holder, _)| *holder));
        holders.filter(|holder| *holder != txn).collect()
    }

    pub(super) fn in_the_way_of_range(&self, txn: TxnId, start: &[u8], end: &[u8]) -> Holders {
        let holders = self.keys.range::<[u8], _>(span(start, end)).flat_map(|(_, holders)| holders);
        holders.filter(|&&(holder, mode)| holder != txn && mode == Mode::Exclusive).map(|(holder, _)| *holder).collect()
    }

    /// Grants it whoever is in the way. True if the transaction had no lock on the key before.
    pub(super) fn grant(&mut self, txn: TxnId, key: &Bytes, mode: Mode) -> bool {
        let holders = self.keys.entry(key.clone()).or_default();
        let before = holders.iter().position(|(holder, _)| *holder == txn).map(|index| holders.remove(index).1);
        holders.push((txn, before.map_or(mode, |before| before.max(mode))));
        before.is_none()
    }

    pub(super) fn grant_range(&mut self, txn: TxnId, start: Bytes, end: Bytes) {
        self.ranges.push((txn, start, end));
    }

    pub(super) fn release(&mut self, txn: TxnId, keys: Vec<Bytes>) {
        for key in keys {
            if let Entry::Occupied(mut holders) = self.keys.entry(key) {
                holders.get_mut().retain(|(holder, _)| *holder != txn);
                if holders.get().is_empty() {
                    holders.remove();
                }
            }
        }
        self.ranges.retain(|(holder, ..)| *holder != txn);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A transaction that passes released locks reads the last writer's value.
    #[test]
    fn an_earlier_writers_range_lock_does_not_put_it_last() {
        let (mut locks, key) = (Locks::default(), Bytes::from("k"));
        let [first, second, third] = [1, 2, 3].map(TxnId::first_at);
        locks.grant_range(first, Bytes::new(), Bytes::new());
        locks.grant(first, &key, Mode::Exclusive);
        locks.grant(second, &key, Mode::Exclusive);
        assert_eq!(locks.in_the_way(third, &key, Mode::Exclusive).last(), Some(&second));
    }
}
