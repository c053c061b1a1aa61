//! The work that every store gets in a comparison of lasting keys: fresh names in no order, and one value.

use std::cell::Cell;

use bytes::Bytes;

use super::noise;

pub(super) const VALUE_BYTES: usize = 1024;

pub(super) struct FreshKeys {
    pub(super) prefix: String,
    pub(super) value: Bytes,
    made: Cell<u64>,
}

impl FreshKeys {
    pub(super) fn new(prefix: &str, value_bytes: usize) -> Self {
        Self { prefix: prefix.to_owned(), value: noise(value_bytes).into(), made: Cell::new(0) }
    }

    pub(super) fn next(&self) -> String {
        // An odd factor gives each number a name of its own.
        let scattered = self.made.replace(self.made.get() + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        format!("{}{scattered:016x}", self.prefix)
    }

    /// Each key begins with one of these, and they share the keys evenly.
    pub(super) fn part_prefixes(&self) -> impl Iterator<Item = String> {
        (0..=u8::MAX).map(|part| format!("{}{part:02x}", self.prefix))
    }
}

#[test]
fn the_parts_share_all_the_keys() {
    let fresh = FreshKeys::new("run/", 0);
    let keys: Vec<_> = (0..2560).map(|_| fresh.next()).collect();
    let in_part = |prefix: String| keys.iter().filter(|key| key.starts_with(&prefix)).count();
    let counts: Vec<_> = fresh.part_prefixes().map(in_part).collect();
    assert_eq!(counts.iter().sum::<usize>(), keys.len());
    assert!(counts.iter().all(|&count| count < 20), "{counts:?}");
}
