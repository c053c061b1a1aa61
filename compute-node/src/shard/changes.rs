//! What an open transaction has written: its redo, and each key as it would leave it.

use std::collections::BTreeMap;

use bytes::Bytes;
use cornus_proto::Write;

use super::key::Key;
use super::rows::{self, Rows};

#[derive(Default)]
pub(super) struct Changes {
    pub(super) redo: Vec<Write>,
    staged: BTreeMap<Key, Staged>,
    bytes: usize,
}

enum Staged {
    Whole(Option<Bytes>),
    /// The committed row under the write at this place in the redo. Few patches are read back, so
    /// the row is not copied for them.
    Patched {
        place: usize,
        length: usize,
    },
}

impl Staged {
    fn length(&self) -> usize {
        match self {
            Self::Whole(value) => value.as_ref().map_or(0, Bytes::len),
            Self::Patched { length, .. } => *length,
        }
    }
}

impl Changes {
    /// From a log. It can be applied, and not read.
    pub(super) fn recovered(redo: Vec<Write>) -> Self {
        Self { redo, ..Self::default() }
    }

    /// Roughly the memory that they take, or would if they were all read back.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn has(&self, key: &[u8]) -> bool {
        self.staged.contains_key(key)
    }

    /// `None` if the key was not written.
    pub(super) fn get(&self, key: &[u8], rows: &Rows) -> Option<Option<Bytes>> {
        self.staged.get(key).map(|staged| self.value(staged, key, rows))
    }

    /// The written keys in a range that are left with a value.
    pub(super) fn range(&self, start: &[u8], end: &[u8], rows: &Rows) -> impl Iterator<Item = (Bytes, Bytes)> {
        let written = self.staged.range::<[u8], _>(rows::span(start, end));
        written.filter_map(|(key, staged)| Some((Bytes::copy_from_slice(key), self.value(staged, key, rows)?)))
    }

    fn value(&self, staged: &Staged, key: &[u8], rows: &Rows) -> Option<Bytes> {
        match staged {
            Staged::Whole(value) => value.clone(),
            Staged::Patched { place, .. } => rows::written(rows.get(key), &self.redo[*place]),
        }
    }

    /// A write, with the value that it leaves.
    pub(super) fn push(&mut self, write: Write, after: Option<Bytes>) {
        self.stage(write, Staged::Whole(after));
    }

    /// A patch of a row that neither this transaction nor any other open one has written.
    pub(super) fn push_patch(&mut self, write: Write, row_length: usize) {
        let end = write.offset.unwrap_or(0) as usize + write.value.as_ref().map_or(0, Bytes::len);
        self.stage(write, Staged::Patched { place: self.redo.len(), length: row_length.max(end) });
    }

    fn stage(&mut self, write: Write, staged: Staged) {
        // A whole value is shared with what is staged.
        let shared = write.value.as_ref().filter(|_| write.offset.is_none()).map_or(0, Bytes::len);
        let (key, weight) = (Key::new(&write.key), write.weight() - shared);
        self.redo.push(write);
        self.bytes += weight + staged.length();
        let replaced = self.staged.insert(key, staged);
        self.bytes -= replaced.map_or(0, |replaced| replaced.length());
    }

    /// Writes them to the rows, and gives the redo up.
    pub(super) fn commit(&mut self, rows: &mut Rows) -> Vec<Write> {
        let redo = std::mem::take(&mut self.redo);
        if self.staged.is_empty() {
            redo.iter().for_each(|write| rows.apply(write));
        }
        for (key, staged) in std::mem::take(&mut self.staged) {
            match staged {
                Staged::Whole(value) => rows.set(&key, value),
                Staged::Patched { place, .. } => rows.apply(&redo[place]),
            }
        }
        redo
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::shard::rows::tests::write;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn what_is_read_back_and_committed_is_what_the_redo_gives(before in write(), writes in prop::collection::vec(write(), 1..4)) {
            let (mut rows, mut replayed, mut changes) = (Rows::default(), Rows::default(), Changes::default());
            rows.apply(&before);
            replayed.apply(&before);
            let committed = rows.get(b"k").cloned();
            for write in writes {
                replayed.apply(&write);
                match changes.get(b"k", &rows) {
                    None if write.offset.is_some() => changes.push_patch(write, committed.as_ref().map_or(0, Bytes::len)),
                    staged => changes.push(write.clone(), rows::written(staged.flatten().as_ref(), &write)),
                }
                prop_assert_eq!(changes.get(b"k", &rows), Some(replayed.get(b"k").cloned()));
                prop_assert_eq!(changes.range(b"", b"", &rows).next().map(|(_, value)| value), replayed.get(b"k").cloned());
                prop_assert_eq!(rows.get(b"k"), committed.as_ref());
                prop_assert_eq!(changes.staged[&b"k"[..]].length(), replayed.get(b"k").map_or(0, Bytes::len));
            }
            changes.commit(&mut rows);
            prop_assert_eq!((rows.get(b"k"), rows.bytes()), (replayed.get(b"k"), replayed.bytes()));
        }
    }
}
