//! A partition's committed rows.

use std::collections::BTreeSet;
use std::ops::Bound;

use bytes::{Bytes, BytesMut};
use cornus_proto::Write;
use foldhash::HashMap;

use super::key::Key;

/// One table would stop the node for seconds whenever it grew.
const TABLES: usize = 256;

/// Most operations name one key that exists, and a hash finds it in a few cache misses however many
/// rows there are. The ordered index is touched only by scans, inserts and deletes.
pub(crate) struct Rows {
    tables: Vec<HashMap<Key, Bytes>>,
    order: BTreeSet<Key>,
    /// What writing them all would weigh.
    bytes: usize,
}

impl Default for Rows {
    fn default() -> Self {
        Self { tables: vec![HashMap::default(); TABLES], order: BTreeSet::new(), bytes: 0 }
    }
}

fn table_of(key: &[u8]) -> usize {
    key.iter().fold(0, |sum: usize, &byte| sum.wrapping_mul(31).wrapping_add(byte.into())) % TABLES
}

/// A value after a write.
pub(crate) fn written(before: Option<&Bytes>, write: &Write) -> Option<Bytes> {
    let (Some(patch), Some(offset)) = (&write.value, write.offset) else { return write.value.clone() };
    let (start, end) = (offset as usize, offset as usize + patch.len());
    let before = before.map_or(&[][..], |before| before);
    let mut after = Vec::with_capacity(before.len().max(end));
    after.extend_from_slice(before);
    after.resize(before.len().max(end), 0);
    after[start..end].copy_from_slice(patch);
    Some(after.into())
}

/// From `start` up to `end`, where an empty `end` is no end.
pub(crate) fn span<'a>(start: &'a [u8], end: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(start), if end.is_empty() { Bound::Unbounded } else { Bound::Excluded(end.max(start)) })
}

impl Rows {
    pub(crate) fn get(&self, key: &[u8]) -> Option<&Bytes> {
        self.tables[table_of(key)].get(key)
    }

    pub(crate) fn range<'a>(&'a self, start: &'a [u8], end: &'a [u8]) -> impl Iterator<Item = (Bytes, &'a Bytes)> {
        self.order
            .range::<[u8], _>(span(start, end))
            .filter_map(|key| Some((Bytes::copy_from_slice(key), self.get(key)?)))
    }

    pub(crate) fn set(&mut self, key: &[u8], value: Option<Bytes>) {
        let (table, overhead) = (&mut self.tables[table_of(key)], size_of::<Write>() + key.len());
        self.bytes += value.as_ref().map_or(0, |value| overhead + value.len());
        let before = match (table.get_mut(key), value) {
            (Some(row), Some(value)) => Some(std::mem::replace(row, value)),
            (None, Some(value)) => {
                let key = Key::new(key);
                self.order.insert(key.clone());
                table.insert(key, value)
            }
            (_, None) => {
                self.order.remove(key);
                table.remove(key)
            }
        };
        self.bytes -= before.map_or(0, |before| overhead + before.len());
    }

    pub(crate) fn apply(&mut self, write: &Write) {
        if let (Some(patch), Some(offset)) = (&write.value, write.offset)
            && let Some(row) = self.tables[table_of(&write.key)].get_mut(&*write.key)
            && offset as usize + patch.len() <= row.len()
        {
            // This copies the row only if a reader or the journal still holds it.
            let mut patched = BytesMut::from(std::mem::take(row));
            patched[offset as usize..][..patch.len()].copy_from_slice(patch);
            *row = patched.freeze();
            return;
        }
        let before = write.offset.and_then(|_| self.get(&write.key));
        self.set(&write.key, written(before, write));
    }

    pub(crate) fn count(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    pub(in crate::shard) fn write() -> impl Strategy<Value = Write> {
        (prop::option::of(prop::collection::vec(1..9u8, 0..4)), prop::option::of(0..6u32)).prop_map(
            |(value, offset)| Write {
                key: "k".into(),
                offset: offset.filter(|_| value.is_some()),
                value: value.map(Bytes::from),
            },
        )
    }

    #[test]
    fn a_patch_leaves_a_value_that_was_read_as_it_was() {
        let mut rows = Rows::default();
        rows.set(b"k", Some(b"abc".to_vec().into()));
        let read = rows.get(b"k").cloned();
        rows.apply(&Write { key: "k".into(), value: Some("X".into()), offset: Some(1) });
        assert_eq!((read, rows.get(b"k").cloned()), (Some("abc".into()), Some("aXc".into())));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// Checkpoints rest on this: a row may be saved later than the point that replay starts from.
        #[test]
        fn replay_over_a_later_row_ends_the_same(writes in prop::collection::vec(write(), 1..8), a: prop::sample::Index, b: prop::sample::Index) {
            let [a, b] = [a, b].map(|index| index.index(writes.len() + 1));
            let (replay_from, saved_at) = (a.min(b), a.max(b));
            let (mut straight, mut replayed) = (Rows::default(), Rows::default());
            writes.iter().for_each(|write| straight.apply(write));
            writes[..saved_at].iter().chain(&writes[replay_from..]).for_each(|write| replayed.apply(write));
            prop_assert_eq!((straight.get(b"k"), straight.bytes()), (replayed.get(b"k"), replayed.bytes()));
        }
    }
}
