//! Whether writes succeed in any order, whichever of them commit.
//!
//! Only two things can stop one: an add that meets no number or leaves its bounds, and a value that grows too
//! long. So each key has the range in which its number can lie, and the most that its length can reach.

use std::collections::BTreeMap;

use bytes::Bytes;
use cornus_proto::op::Action;
use cornus_proto::{BoundedAdd, Op, limits};

use crate::shard::Rows;
use crate::shard::key::Key;
use crate::shard::perform::number;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Escrow(BTreeMap<Key, Prospect>);

/// The writes in line for one key. Its extremes stay until the last has left, which errs on the safe side.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Prospect {
    writes: isize,
    adds: isize,
    /// Writes that may leave something other than a number.
    texts: isize,
    falls: i128,
    rises: i128,
    appended: isize,
    /// The bounds that every sum must keep.
    least: i64,
    most: i64,
    /// Of the numbers that are put.
    lowest: i64,
    highest: i64,
    longest: usize,
}

impl Prospect {
    const NONE: Self = Self {
        writes: 0,
        adds: 0,
        texts: 0,
        falls: 0,
        rises: 0,
        appended: 0,
        least: i64::MIN,
        most: i64::MAX,
        lowest: i64::MAX,
        highest: i64::MIN,
        longest: 0,
    };

    /// `sign` is 1 for a write that comes, and -1 for one that leaves.
    fn count(&mut self, op: &Op, sign: isize) {
        self.writes += sign;
        match &op.action {
            &Some(Action::Add(delta)) => self.count_add(BoundedAdd { delta, min: None, max: None }, sign),
            &Some(Action::BoundedAdd(add)) => self.count_add(add, sign),
            Some(Action::Put(value)) => self.count_put(Some(value), sign),
            Some(Action::Append(bytes)) => {
                self.texts += sign;
                self.appended += sign * bytes.len() as isize;
            }
            Some(Action::Patch(patch)) => {
                self.texts += sign;
                self.longest = self.longest.max(patch.offset as usize + patch.bytes.len());
            }
            _ => self.count_put(None, sign),
        }
    }

    fn count_add(&mut self, BoundedAdd { delta, min, max }: BoundedAdd, sign: isize) {
        self.adds += sign;
        *if delta < 0 { &mut self.falls } else { &mut self.rises } += sign as i128 * i128::from(delta);
        (self.least, self.most) = (self.least.max(min.unwrap_or(i64::MIN)), self.most.min(max.unwrap_or(i64::MAX)));
    }

    fn count_put(&mut self, value: Option<&Bytes>, sign: isize) {
        self.longest = self.longest.max(value.map_or(0, Bytes::len));
        match number(value) {
            Some(number) => (self.lowest, self.highest) = (self.lowest.min(number), self.highest.max(number)),
            None => self.texts += sign,
        }
    }

    fn is_sure(&self, row: Option<&Bytes>) -> bool {
        let keeps_bounds = |now: i64| {
            i128::from(now.min(self.lowest)) + self.falls >= self.least.into()
                && i128::from(now.max(self.highest)) + self.rises <= self.most.into()
        };
        let longest = row.map_or(0, Bytes::len).max(self.longest) + self.appended as usize;
        longest <= limits::VALUE_BYTES && (self.adds == 0 || (self.texts == 0 && number(row).is_some_and(keeps_bounds)))
    }
}

impl Escrow {
    /// A key on which these operations and those in line might not all succeed. One that nobody else writes
    /// is never in doubt, since a trial shows what happens there.
    pub(super) fn key_in_doubt<'a>(&self, ops: &'a [Op], rows: &Rows) -> Option<&'a Bytes> {
        let mut shared = BTreeMap::new();
        for op in ops.iter().filter(|op| op.writes()) {
            if let Some(&prospect) = self.0.get(&op.key[..]) {
                shared.entry(&op.key).or_insert(prospect).count(op, 1);
            }
        }
        shared.into_iter().find(|(key, prospect)| !prospect.is_sure(rows.get(key))).map(|(key, _)| key)
    }

    pub(super) fn add(&mut self, ops: &[Op]) {
        for op in ops.iter().filter(|op| op.writes()) {
            self.0.entry(Key::new(&op.key)).or_insert(Prospect::NONE).count(op, 1);
        }
    }

    pub(super) fn remove(&mut self, ops: &[Op]) {
        for op in ops.iter().filter(|op| op.writes()) {
            let prospect = self.0.get_mut(&op.key[..]).expect("each write in line is counted");
            prospect.count(op, -1);
            if prospect.writes == 0 {
                self.0.remove(&op.key[..]);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use cornus_proto::Empty;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::shard::perform;

    fn op(action: Action) -> Op {
        Op { key: "k".into(), action: Some(action) }
    }

    fn any_write() -> impl Strategy<Value = Op> {
        let bound = || prop::option::of(-6..7i64);
        let bounded = |(delta, min, max): (_, Option<i64>, Option<i64>)| {
            Action::BoundedAdd(BoundedAdd { delta, min, max: max.filter(|max| min.is_none_or(|min| min <= *max)) })
        };
        let actions = prop_oneof![
            6 => (-3..4i64, bound(), bound()).prop_map(bounded),
            2 => prop_oneof![-3..4i64, Just(i64::MAX)].prop_map(Action::Add),
            2 => (-6..7i64).prop_map(|number| Action::Put(number.to_string().into())),
            1 => Just(Action::Delete(Empty {})),
            1 => Just(Action::Append("x".into())),
        ];
        actions.prop_map(op)
    }

    #[test]
    fn as_many_may_sell_at_once_as_there_are_items() {
        let (mut escrow, mut rows) = (Escrow::default(), Rows::default());
        rows.set(b"k", Some("3".into()));
        let sell = [op(Action::BoundedAdd(BoundedAdd { delta: -1, min: Some(0), max: None }))];
        for _ in 0..3 {
            assert_eq!(escrow.key_in_doubt(&sell, &rows), None);
            escrow.add(&sell);
        }
        assert!(escrow.key_in_doubt(&sell, &rows).is_some());
        escrow.remove(&sell);
        assert_eq!(escrow.key_in_doubt(&sell, &rows), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        /// At each step one asks to join, and then perhaps any one in line commits or aborts.
        #[test]
        fn what_has_joined_succeeds_in_any_order(
            steps in prop::collection::vec((prop::collection::vec(any_write(), 1..3), 0..4u8, any::<prop::sample::Index>()), 1..16),
        ) {
            let (mut escrow, mut rows, mut line) = (Escrow::default(), Rows::default(), Vec::new());
            for (ops, fate, which) in steps {
                if escrow.key_in_doubt(&ops, &rows).is_none() {
                    let passes = perform::writes(&ops, &rows).is_ok();
                    prop_assert!(passes || line.is_empty(), "a failure must not depend on those in line");
                    if passes {
                        escrow.add(&ops);
                        line.push(ops);
                    }
                }
                prop_assert!(line.iter().all(|ops| perform::writes(ops, &rows).is_ok()));
                if fate < 2 && !line.is_empty() {
                    let ops = line.swap_remove(which.index(line.len()));
                    escrow.remove(&ops);
                    if let (0, Ok(mut changes)) = (fate, perform::writes(&ops, &rows)) {
                        changes.commit(&mut rows);
                    }
                }
            }
        }
    }
}
