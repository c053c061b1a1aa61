//! The names of a partition's keys.
//!
//! They begin with `cornus:CLUSTER:{PARTITION}:`. The braces keep them on one node of a Redis Cluster.
//!
//! | Key | Holds |
//! |---|---|
//! | `states:SPAN` | A hash of id to slot, without the data |
//! | `data:SPAN` | A hash of batches: the ids that one script wrote, joined, to their data |
//! | `live`, `done` | The spans in order: those that a scan must look at, and the rest |
//! | `marks` | The owner and the watermark |
//! | `blobs` | A hash of name to checkpoint blob |

use std::fmt::Display;

use cornus_proto::TxnId;

use crate::Result;
use crate::external::format::damaged;

/// The ids of about a quarter of a second. Their hashes are small enough to stay in the server's
/// cache, need no index of ids, and are forgotten whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Span(u64);

impl Span {
    pub const FIRST: Self = Self(0);
    pub const PAST_THE_LAST: Self = Self((u64::MAX >> Self::BITS) + 1);
    const BITS: u32 = 18;

    pub fn of(txn: TxnId) -> Self {
        Self(txn.micros >> Self::BITS)
    }

    pub fn parse(name: &str) -> Result<Self> {
        let number = u64::from_str_radix(name, 16).ok().filter(|&number| number < Self::PAST_THE_LAST.0);
        number.map(Self).ok_or_else(damaged)
    }

    /// Names sort as the spans do, and the scripts count on their length.
    pub fn name(self) -> String {
        format!("{:012x}", self.0)
    }
}

pub(super) struct Keys(String);

impl Keys {
    pub fn new(cluster: &str, partition: impl Display) -> Self {
        Self(format!("cornus:{cluster}:{{{partition}}}:"))
    }

    pub fn named(&self, name: &str) -> String {
        [&self.0, name].concat()
    }

    pub fn states(&self, span: Span) -> String {
        [&self.0, "states:", &span.name()].concat()
    }
}
