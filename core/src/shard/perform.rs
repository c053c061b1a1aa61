//! What each operation does to a transaction's changes, whatever keeps others out of its way.

use bytes::{Bytes, BytesMut};
use cornus_proto::op::Action;
use cornus_proto::{BoundedAdd, Failure, Op, OpResult, Patch, Range, Row, Write, limits};

use super::Rows;
use super::changes::{Base, Changes};
use super::operations::Stop;
use super::waiting::shown;

/// One allocation for a request's written keys and patches. They last until a checkpoint, and so
/// must not pin the message that they came in.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Scratch(BytesMut);

impl Scratch {
    pub(super) fn new(ops: &[Op]) -> Self {
        let kept = |op: &Op| match &op.action {
            Some(Action::Patch(Patch { bytes, .. }) | Action::Append(bytes)) => op.key.len() + bytes.len(),
            _ => op.key.len(),
        };
        Self(BytesMut::with_capacity(ops.iter().filter(|op| op.writes()).map(kept).sum()))
    }

    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        self.0.extend_from_slice(bytes);
        self.0.split().freeze()
    }
}

/// Runs them all, within the limits. If one stops them, `results` has those before it.
pub(super) fn all(ops: &[Op], rows: &Rows, results: &mut Vec<OpResult>) -> Result<Changes, Stop> {
    let (mut changes, mut scratch, mut result_bytes) = (Changes::default(), Scratch::new(ops), 0);
    for op in ops {
        op.validate()?;
        let result = match &op.action {
            Some(Action::Scan(range)) => OpResult { value: None, rows: scan(&op.key, range, &changes, rows)? },
            _ => OpResult { value: on_key(op, &mut changes, rows, || None, &mut scratch)?, rows: Vec::new() },
        };
        (rows.spend)(1, result.bytes());
        result_bytes += result.bytes();
        limits::check("what the operations return", result_bytes, limits::TXN_BYTES)?;
        check_size(&changes)?;
        results.push(result);
    }
    Ok(changes)
}

/// Runs those that write, for a transaction that has committed and that no limit can stop any more.
pub(super) fn writes(ops: &[Op], rows: &Rows) -> Result<Changes, Stop> {
    let (mut changes, mut scratch) = (Changes::default(), Scratch::new(ops));
    for op in ops.iter().filter(|op| op.writes()) {
        on_key(op, &mut changes, rows, || None, &mut scratch)?;
        (rows.spend)(1, 0);
    }
    Ok(changes)
}

/// Applies logged operations to the rows, and gives the writes that they came to. `None` if one fails.
pub fn run_logged(ops: &[Op], rows: &mut Rows) -> Option<Vec<Write>> {
    Some(writes(ops, rows).ok()?.commit(rows))
}

/// `passed` gives the value that another open transaction has left, if this one has passed its lock.
pub(super) fn on_key(
    op: &Op,
    changes: &mut Changes,
    rows: &Rows,
    passed: impl Fn() -> Option<Option<Bytes>>,
    scratch: &mut Scratch,
) -> Result<Option<Bytes>, Stop> {
    let current = || changes.get(&op.key, rows).or_else(&passed).unwrap_or_else(|| rows.read(&op.key));
    let (value, sum) = match &op.action {
        Some(Action::Put(value)) => (Some(Bytes::copy_from_slice(value)), None),
        Some(Action::Delete(_)) => (None, None),
        &Some(Action::Add(delta)) => {
            let sum = Some(add(&op.key, current(), BoundedAdd { delta, min: None, max: None })?);
            (sum.clone(), sum)
        }
        Some(Action::BoundedAdd(bounded)) => {
            let sum = Some(add(&op.key, current(), *bounded)?);
            (sum.clone(), sum)
        }
        Some(Action::Expect(expected)) => {
            return expect(&op.key, current().as_ref(), expected.value.as_ref()).map(|()| None);
        }
        Some(action @ (Action::Patch(Patch { bytes, .. }) | Action::Append(bytes))) => {
            let own_length = changes.length(&op.key);
            let base = own_length.is_none().then(passed).flatten().map_or(Base::Row, Base::Value);
            let offset = match action {
                Action::Patch(patch) => patch.offset as usize,
                _ => own_length.unwrap_or_else(|| base.length(&op.key, rows)),
            };
            limits::check("the value", offset + bytes.len(), limits::VALUE_BYTES)?;
            let (key, value) = (scratch.keep(&op.key), Some(scratch.keep(bytes)));
            changes.patch(Write { key, value, offset: Some(offset as u32) }, base, rows);
            return Ok(None);
        }
        _ => return Ok(current()),
    };
    changes.replace(Write { key: scratch.keep(&op.key), value, offset: None });
    Ok(sum)
}

pub(super) fn scan(start: &[u8], range: &Range, changes: &Changes, rows: &Rows) -> Result<Vec<Row>, Failure> {
    let limit = if range.limit == 0 { usize::MAX } else { range.limit as usize };
    let (mut found, mut bytes) = (Vec::new(), 0);
    for (key, value) in changes.range(start, &range.end, rows).take(limit) {
        bytes += size_of::<Row>() + key.len() + value.len();
        limits::check("what the scan returns", bytes, limits::TXN_BYTES)?;
        found.push(Row { key, value });
    }
    Ok(found)
}

pub(super) fn check_size(changes: &Changes) -> Result<(), Failure> {
    limits::check("what the transaction changes in one partition", changes.bytes(), 4 * limits::TXN_BYTES)
}

/// What `add` makes of a value. An absent one is 0.
pub(super) fn number(value: Option<&Bytes>) -> Option<i64> {
    value.map_or(Some(0), |value| std::str::from_utf8(value).ok()?.parse().ok())
}

fn add(key: &[u8], before: Option<Bytes>, BoundedAdd { delta, min, max }: BoundedAdd) -> Result<Bytes, Stop> {
    let wrong = |what| Failure::invalid(format_args!("cannot add to {:?}: {what}", String::from_utf8_lossy(key)));
    let number = number(before.as_ref()).ok_or_else(|| wrong("its value is not a 64-bit integer"))?;
    let sum = i128::from(number) + i128::from(delta);
    let beyond = |side, bound| Err(Stop::Condition(format!("{:?} would be {sum}, {side} of {bound}", shown(key))));
    match (min, max) {
        (Some(min), _) if sum < min.into() => beyond("below its min", min),
        (_, Some(max)) if sum > max.into() => beyond("above its max", max),
        _ => Ok(i64::try_from(sum).map_err(|_| wrong("the sum overflows 64 bits"))?.to_string().into()),
    }
}

fn expect(key: &[u8], found: Option<&Bytes>, expected: Option<&Bytes>) -> Result<(), Stop> {
    let state = match (found, expected) {
        _ if found == expected => return Ok(()),
        (None, _) => "is absent",
        (_, None) => "exists",
        _ => "holds another value",
    };
    Err(Stop::Condition(format!("{:?} {state}", shown(key))))
}
