//! The values that the scripts read and write.

use bytes::{Buf, Bytes};
use cornus_proto::{Failure, Owner, Position, Record, State, TxnId};
use prost::Message;
use redis::Value;

use crate::Result;
use crate::external::format::{self, VERSION, damaged};

/// The scripts compare everything as two big-endian numbers.
type Pair = [u8; 16];

fn pair(high: u64, low: u64) -> Pair {
    (u128::from(high) << 64 | u128::from(low)).to_be_bytes()
}

fn parse_pair(bytes: &[u8]) -> Result<(u64, u64)> {
    let both = u128::from_be_bytes(bytes.try_into().map_err(|_| damaged())?);
    Ok(((both >> 64) as u64, both as u64))
}

pub(super) fn number(number: u64) -> Pair {
    pair(0, number)
}

pub(super) fn position(position: Position) -> Pair {
    pair(position.epoch, position.sequence)
}

pub(super) fn id(txn: TxnId) -> Pair {
    pair(txn.micros, txn.nonce)
}

pub(super) fn parse_id(bytes: &[u8]) -> Result<TxnId> {
    parse_pair(bytes).map(|(micros, nonce)| TxnId { micros, nonce })
}

/// Appends a slot: the format, the state, the position past which a trim may free its data, and
/// the record as first written. A decision changes the state's byte alone.
pub(super) fn put_slot(record: &Record, slot: &mut Vec<u8>) {
    let never_or_at_once = if record.data.is_empty() { pair(0, 0) } else { pair(u64::MAX, u64::MAX) };
    slot.extend([VERSION, record.state() as u8]);
    slot.extend(record.position.map_or(never_or_at_once, position));
    slot.extend(record.without_data().encode_to_vec());
}

pub(super) fn record(slot: &Bytes) -> Result<Record> {
    let slot = format::unseal(slot)?;
    let (head, first_written) = slot.split_at_checked(1 + size_of::<Pair>()).ok_or_else(damaged)?;
    let mut record = Record::decode(first_written).map_err(|_| damaged())?;
    match State::try_from(i32::from(head[0])) {
        Ok(State::Yes) if record.state() == State::Yes => {}
        Ok(state @ (State::Commit | State::Abort)) if state == record.state() => {}
        Ok(state @ (State::Commit | State::Abort)) => record.decide(state == State::Commit),
        _ => return Err(damaged()),
    }
    Ok(record)
}

/// Appends one slot's part of a batch: the length of its data, and the data.
pub(super) fn put_piece(data: &[u8], piece: &mut Vec<u8>) {
    piece.extend((data.len() as u32).to_le_bytes());
    piece.extend_from_slice(data);
}

/// Each id in a batch's name, with its data. The value is the format and then the pieces.
pub(super) fn batch(name: &[u8], value: &Bytes) -> Result<Vec<(TxnId, Bytes)>> {
    let mut rest = format::unseal(value)?;
    let piece = |id| {
        let length = rest.try_get_u32_le().ok().filter(|&length| length as usize <= rest.len());
        Ok((parse_id(id)?, rest.split_to(length.ok_or_else(damaged)? as usize)))
    };
    let pieces = name.chunks(size_of::<Pair>()).map(piece).collect::<Result<_>>()?;
    if rest.is_empty() { Ok(pieces) } else { Err(damaged()) }
}

/// What a script says of a slot that it did not write.
pub(super) fn answer(value: Value) -> Result<Record> {
    match value {
        Value::Nil => Ok(Record::bare(State::Empty)),
        Value::Int(-1) => Ok(Record::bare(State::Forgotten)),
        Value::BulkString(slot) => record(&slot.into()),
        Value::Array(items) => match &items[..] {
            [Value::BulkString(epoch)] => Err(Failure::fenced(parse_pair(epoch)?.1)),
            _ => Err(Failure::unexpected_reply()),
        },
        _ => Err(Failure::unexpected_reply()),
    }
}

pub(super) fn owner((epoch, claim, lease): (Option<Bytes>, Option<Bytes>, Option<Bytes>)) -> Result<Owner> {
    let number = |field: Option<Bytes>| field.map_or(Ok(0), |bytes| parse_pair(&bytes).map(|(_, low)| low));
    let lease = lease.as_ref().map(format::decode).transpose()?.unwrap_or_default();
    Ok(Owner { epoch: number(epoch)?, claim: number(claim)?, lease })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_read_whole_or_refused() {
        let (ids, mut value) = ([1, 2].map(TxnId::first_at), vec![VERSION]);
        [&b"data"[..], b""].iter().for_each(|data| put_piece(data, &mut value));
        let (name, value) = (ids.map(id).concat(), Bytes::from(value));
        assert_eq!(batch(&name, &value), Ok(vec![(ids[0], "data".into()), (ids[1], Bytes::new())]));
        assert!((0..value.len()).all(|kept| batch(&name, &value.slice(..kept)).is_err()));
        assert!((0..name.len()).all(|kept| batch(&name[..kept], &value).is_err()));
    }
}
