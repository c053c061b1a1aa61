//! Who wants which keys, in order. For the locks that waiting transactions want, the order is their age:
//! nobody younger takes one of them, so all take turns. The [line](super::line) keeps its places in one too.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use cornus_proto::op::Action;
use cornus_proto::{Op, TxnId};

use super::key::Key;
use super::locks::Mode;
use super::rows::span;
use super::waiting::lock_of;

/// The same at every partition. The lower is the older.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Age {
    pub(super) since_us: u64,
    pub(super) id: TxnId,
}

impl Age {
    /// Behind every other.
    pub(super) const LAST: Self = Self { since_us: u64::MAX, id: TxnId { micros: u64::MAX, nonce: u64::MAX } };
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Claims {
    keys: BTreeMap<Key, Line>,
    ranges: BTreeMap<Age, Vec<(Key, Key)>>,
    keys_of: BTreeMap<Age, Vec<Key>>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Line {
    readers: BTreeSet<Age>,
    writers: BTreeSet<Age>,
}

fn last_before(line: &BTreeSet<Age>, age: Age) -> Option<Age> {
    line.range(..age).next_back().copied()
}

/// The whole range of a scan, whatever its limit.
pub(super) fn scanned(op: &Op) -> Option<(&[u8], &[u8])> {
    if let Some(Action::Scan(range)) = &op.action { Some((&op.key, &range.end)) } else { None }
}

impl Claims {
    /// The youngest of those who are older and want the key in a way that conflicts.
    pub(super) fn ahead_of(&self, age: Age, key: &[u8], mode: Mode) -> Option<Age> {
        let line = self.keys.get(key);
        let writer = line.and_then(|line| last_before(&line.writers, age));
        if mode == Mode::Shared {
            return writer;
        }
        let covers = |(start, end): &(Key, Key)| RangeBounds::<[u8]>::contains(&span(start, end), key);
        let scanner =
            self.ranges.range(..age).rev().find(|(_, ranges)| ranges.iter().any(covers)).map(|(&scanner, _)| scanner);
        writer.max(scanner).max(line.and_then(|line| last_before(&line.readers, age)))
    }

    pub(super) fn ahead_of_scan(&self, age: Age, start: &[u8], end: &[u8]) -> Option<Age> {
        self.keys.range::<[u8], _>(span(start, end)).filter_map(|(_, line)| last_before(&line.writers, age)).max()
    }

    pub(super) fn ahead_of_ops(&self, age: Age, ops: &[Op]) -> Option<Age> {
        let ahead = |op: &Op| match scanned(op) {
            Some((start, end)) => self.ahead_of_scan(age, start, end),
            None => lock_of(op).and_then(|(key, mode)| self.ahead_of(age, key, mode)),
        };
        ops.iter().filter_map(ahead).max()
    }

    /// The last first.
    pub(super) fn writers_of(&self, key: &[u8]) -> impl Iterator<Item = Age> + use<'_> {
        self.keys.get(key).into_iter().flat_map(|line| line.writers.iter().rev().copied())
    }

    pub(super) fn readers_of(&self, key: &[u8]) -> impl Iterator<Item = Age> + use<'_> {
        self.keys.get(key).into_iter().flat_map(|line| line.readers.iter().copied())
    }

    /// All their keys and ranges.
    pub(super) fn claim_ops(&mut self, age: Age, ops: &[Op]) {
        self.claim(age, ops.iter().filter_map(lock_of));
        let ranges: Vec<_> =
            ops.iter().filter_map(scanned).map(|(start, end)| (Key::new(start), Key::new(end))).collect();
        self.ranges.extend((!ranges.is_empty()).then_some((age, ranges)));
    }

    /// Only a transaction's first call counts, until it withdraws.
    pub(super) fn claim<'a>(&mut self, age: Age, wanted: impl Iterator<Item = (&'a [u8], Mode)>) {
        if self.keys_of.contains_key(&age) {
            return;
        }
        let mut keys = Vec::new();
        for (key, mode) in wanted {
            let key = Key::new(key);
            let line = self.keys.entry(key.clone()).or_default();
            match mode {
                Mode::Shared => line.readers.insert(age),
                Mode::Exclusive => line.writers.insert(age),
            };
            keys.push(key);
        }
        self.keys_of.insert(age, keys);
    }

    /// The scan at which it has stopped, in place of an earlier one.
    pub(super) fn claim_range(&mut self, age: Age, start: &[u8], end: &[u8]) {
        self.ranges.insert(age, vec![(Key::new(start), Key::new(end))]);
    }

    pub(super) fn withdraw(&mut self, age: Age) {
        self.ranges.remove(&age);
        for key in self.keys_of.remove(&age).unwrap_or_default() {
            let Some(line) = self.keys.get_mut(&key) else { continue };
            line.readers.remove(&age);
            line.writers.remove(&age);
            if *line == Line::default() {
                self.keys.remove(&key);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stands_behind_the_youngest_older_claim_that_conflicts() {
        let [writer, scanner, reader, late] = [1, 2, 3, 4].map(|since_us| Age { since_us, id: TxnId::default() });
        let mut claims = Claims::default();
        claims.claim(reader, [(&b"k"[..], Mode::Shared)].into_iter());
        claims.claim(writer, [(&b"k"[..], Mode::Shared), (b"k", Mode::Exclusive)].into_iter());
        claims.claim_range(scanner, b"a", b"m");
        assert_eq!(claims.ahead_of(writer, b"k", Mode::Exclusive), None);
        assert_eq!(claims.ahead_of(late, b"k", Mode::Shared), Some(writer));
        assert_eq!(claims.ahead_of(late, b"k", Mode::Exclusive), Some(reader));
        assert_eq!([b"b", b"m"].map(|key| claims.ahead_of(late, key, Mode::Exclusive)), [Some(scanner), None]);
        assert_eq!([b"k", b"l"].map(|start| claims.ahead_of_scan(scanner, start, b"")), [Some(writer), None]);
        [writer, scanner, reader].into_iter().for_each(|age| claims.withdraw(age));
        assert_eq!(claims, Claims::default());
    }
}
