//! What clients and coordinators both need to know of an operation.

use crate::op::Action;
use crate::{BoundedAdd, Expect, Failure, Op, limits};

impl Op {
    /// Whether it changes its key.
    pub fn writes(&self) -> bool {
        use Action::{Add, Append, BoundedAdd, Delete, Patch, Put};
        matches!(self.action, Some(Put(_) | Delete(_) | Append(_) | Add(_) | BoundedAdd(_) | Patch(_)))
    }

    /// Whether its result can be other than empty.
    #[doc(hidden)]
    pub fn has_result(&self) -> bool {
        use Action::{Add, BoundedAdd, Get, GetForUpdate, Scan};
        matches!(self.action, Some(Get(_) | GetForUpdate(_) | Scan(_) | Add(_) | BoundedAdd(_)))
    }

    #[doc(hidden)]
    pub fn is_condition(&self) -> bool {
        matches!(self.action, Some(Action::Expect(_) | Action::BoundedAdd(_)))
    }

    /// Checks it against the limits, and returns the bytes that it counts for.
    pub fn validate(&self) -> Result<usize, Failure> {
        limits::check("the key", self.key.len(), limits::KEY_BYTES)?;
        let (sent, value_end) = match &self.action {
            None => return Err(Failure::invalid("an operation has no action, or one that this release lacks")),
            Some(Action::Put(value) | Action::Append(value)) => (value.len(), value.len()),
            Some(Action::Patch(patch)) => (patch.bytes.len(), patch.offset as usize + patch.bytes.len()),
            Some(Action::Scan(range)) => {
                limits::check("the scan's end", range.end.len(), limits::KEY_BYTES)?;
                (range.end.len(), 0)
            }
            Some(Action::Expect(Expect { value: Some(value) })) => (value.len(), value.len()),
            Some(Action::BoundedAdd(BoundedAdd { min: Some(min), max: Some(max), .. })) if min > max => {
                return Err(Failure::invalid(format_args!("an add's min, {min}, is above its max, {max}")));
            }
            Some(_) => (0, 0),
        };
        limits::check("the value", value_end, limits::VALUE_BYTES)?;
        Ok(self.key.len() + sent)
    }
}

/// Counts a transaction's operations and bytes against the limits.
#[derive(Debug, Clone, Copy, Default)]
pub struct TxnSize {
    ops: usize,
    bytes: usize,
}

impl TxnSize {
    pub fn add(&mut self, ops: &[Op]) -> Result<(), Failure> {
        self.ops += ops.len();
        if self.ops > limits::TXN_OPS {
            let (count, limit) = (self.ops, limits::TXN_OPS);
            return Err(Failure::invalid(format_args!(
                "the transaction has {count} operations, and the limit is {limit}"
            )));
        }
        self.bytes += ops.iter().map(Op::validate).sum::<Result<usize, _>>()?;
        limits::check("the transaction", self.bytes, limits::TXN_BYTES)
    }

    pub fn bytes(self) -> usize {
        self.bytes
    }
}

#[doc(hidden)]
impl crate::Footprint {
    /// By the locks that they take. The hashes are stored, so they never change. A scan has none.
    pub fn of(ops: &[Op]) -> Self {
        let hashes = |writes: bool| {
            let locks_alone = |op: &Op| op.writes() || matches!(op.action, Some(Action::GetForUpdate(_)));
            let chosen = ops.iter().filter(|op| locks_alone(op) == writes);
            let mut hashes: Vec<_> = chosen.map(|op| xxhash_rust::xxh3::xxh3_64(&op.key)).collect();
            hashes.sort_unstable();
            hashes.dedup();
            hashes
        };
        Self { reads: hashes(false), writes: hashes(true) }
    }

    /// That of an intent. A damaged one has no keys, and its owner will refuse it.
    pub fn in_record(record: &crate::Record) -> Self {
        prost::Message::decode(&record.data[..]).unwrap_or_default()
    }
}

impl crate::Write {
    /// Refuses one that no transaction can have made, before it sizes an allocation.
    pub fn validate(&self) -> Result<(), Failure> {
        let end = self.offset.unwrap_or(0) as usize + self.value.as_ref().map_or(0, |value| value.len());
        limits::check("a stored value", end, limits::VALUE_BYTES)
    }

    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

impl crate::OpResult {
    /// What it counts for against the limit on a step's results.
    pub fn bytes(&self) -> usize {
        let rows = self.rows.iter().map(|row| size_of::<crate::Row>() + row.key.len() + row.value.len());
        self.value.as_ref().map_or(0, |value| value.len()) + rows.sum::<usize>()
    }
}
