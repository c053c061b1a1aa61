//! A partition's committed rows.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use cornus_proto::Write;

#[derive(Default)]
pub(crate) struct Rows {
    rows: BTreeMap<Bytes, Bytes>,
    /// What writing them all would weigh.
    bytes: usize,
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
        self.rows.get(key)
    }

    pub(crate) fn range<'a>(&'a self, start: &'a [u8], end: &'a [u8]) -> impl Iterator<Item = (&'a Bytes, &'a Bytes)> {
        self.rows.range::<[u8], _>(span(start, end))
    }

    pub(crate) fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        let overhead = size_of::<Write>() + key.len();
        self.bytes += value.as_ref().map_or(0, |value| overhead + value.len());
        let before = match value {
            Some(value) => self.rows.insert(key, value),
            None => self.rows.remove(&key),
        };
        self.bytes -= before.map_or(0, |before| overhead + before.len());
    }

    pub(crate) fn apply(&mut self, write: &Write) {
        let before = write.offset.and_then(|_| self.get(&write.key));
        self.set(write.key.clone(), written(before, write));
    }

    pub(crate) fn count(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn write() -> impl Strategy<Value = Write> {
        (prop::option::of(prop::collection::vec(1..9u8, 0..4)), prop::option::of(0..6u32)).prop_map(
            |(value, offset)| Write {
                key: "k".into(),
                offset: offset.filter(|_| value.is_some()),
                value: value.map(Bytes::from),
            },
        )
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
