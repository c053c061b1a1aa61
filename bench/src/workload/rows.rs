//! Loads, reads and removes rows in bulk, outside the measurement.

use bytes::Bytes;
use cornus_client::{Client, Error, Op};
use futures::{StreamExt, TryStreamExt, stream};

use super::keys::Key;

/// Small enough for one item of any store.
const BATCH_BYTES: usize = 256 * 1024;
const BATCH_ROWS: usize = 2_000;
/// Enough to hide a long round trip.
const BATCHES_AT_ONCE: usize = 16;

pub(super) type Row = (Key, Vec<u8>);

pub(super) async fn put_all(client: &Client, mut rows: impl Iterator<Item = Row>) -> Result<(), Error> {
    let batches = std::iter::from_fn(|| {
        let (mut ops, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && ops.len() < BATCH_ROWS
            && let Some((key, value)) = rows.next()
        {
            bytes += key.as_ref().len() + value.len();
            ops.push(Op::put(key, value));
        }
        (!ops.is_empty()).then_some(ops)
    });
    stream::iter(batches).map(Ok).try_for_each_concurrent(BATCHES_AT_ONCE, |ops| apply(client, ops)).await
}

async fn apply(client: &Client, ops: Vec<Op>) -> Result<(), Error> {
    client.transact(async |txn| txn.execute(ops.iter().cloned()).await.map(drop)).await
}

/// Reads a prefix a page at a time, so it sees one state only while nothing else writes there.
pub(super) struct Pages<'a> {
    client: &'a Client,
    start: Vec<u8>,
    end: Vec<u8>,
    rows_a_page: u32,
}

impl<'a> Pages<'a> {
    /// No row is larger than `row_bytes`.
    pub(super) fn new(client: &'a Client, prefix: Key, row_bytes: usize) -> Self {
        let rows_a_page = (cornus_proto::limits::VALUE_BYTES / row_bytes.max(1)).clamp(1, BATCH_ROWS) as u32;
        Self { client, start: prefix.as_ref().to_vec(), end: prefix.end(), rows_a_page }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Vec<(Bytes, Bytes)>>, Error> {
        let scan = Op::scan(&self.start, &self.end, self.rows_a_page);
        let mut results = self.client.transact(async |txn| txn.execute([scan.clone()]).await).await?;
        let rows = results.pop().unwrap_or_default().rows;
        let Some((last, _)) = rows.last() else { return Ok(None) };
        self.start = [last, &b"\0"[..]].concat();
        Ok(Some(rows))
    }

    pub(super) async fn delete_all(mut self) -> Result<(), Error> {
        while let Some(rows) = self.next().await? {
            apply(self.client, rows.into_iter().map(|(key, _)| Op::delete(key)).collect()).await?;
        }
        Ok(())
    }
}
