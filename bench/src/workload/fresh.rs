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
}
