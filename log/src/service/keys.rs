//! Named keys with versions: compare-and-swap for programs that have no use for compute nodes.

use std::sync::Arc;

use bytes::Bytes;
use cornus_net::{Endpoint, env};
use cornus_proto::comparison::Expected;
use cornus_proto::log_call::Call;
use cornus_proto::{
    CompareAndSwap, Cursor, Entry, Failure, GetKey, ListKeys, Listing, ScanKeys, Swap, WriteKeys, Written, keys_call,
    partition_of_range, prefix_end, reply,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{RaftLog, Watch};
use crate::Result;

/// A listing asks this many partitions at a time, and holds a page of each.
const LISTED_AT_ONCE: usize = 16;

/// Each key is linearizable. They are apart from the keys of transactions.
///
/// ```no_run
/// use cornus_log::Keys;
/// use cornus_net::{Cluster, Endpoint};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let keys = Keys::new(&Endpoint::client(Cluster::load("cluster.toml".as_ref())?.into()));
///
/// // Of all who race for a key, one wins, and every one learns which.
/// let winner = keys.once("shop/leader".into(), "me".into()).await?;
///
/// // Hand it on, unless it has changed since.
/// let swap = keys.compare_and_swap(winner.key, winner.version, Some("you".into())).await?;
/// println!("handed on: {}", swap.swapped);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Keys(pub(super) Arc<RaftLog>);

impl Keys {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self::over(Arc::new(RaftLog::new(endpoint)))
    }

    #[doc(hidden)]
    pub fn over(log: Arc<RaftLog>) -> Self {
        Self(log)
    }

    /// Sets the key whatever it holds, and returns its new version.
    pub async fn put(&self, key: Bytes, value: Bytes) -> Result<u64> {
        let written = self.write(WriteKeys::default().put(key, value)).await?;
        written.versions.first().copied().ok_or_else(Failure::unexpected_reply)
    }

    pub async fn delete(&self, key: Bytes) -> Result<()> {
        self.write(WriteKeys::default().delete(key)).await.map(drop)
    }

    /// Makes all the writes if every comparison holds, and otherwise none. All the keys must be in one
    /// partition. After a failure of the kind `Unavailable` it may or may not have happened.
    ///
    /// ```no_run
    /// # async fn example(keys: cornus_log::Keys, version: u64) -> Result<(), Box<dyn std::error::Error>> {
    /// let write = cornus_proto::WriteKeys::default().if_version("{job}/owner", version).put("{job}/state", "done");
    /// let is_done = keys.write(write.delete("{job}/owner")).await?.mismatch.is_none();
    /// # Ok(())
    /// # }
    /// ```
    pub async fn write(&self, mut write: WriteKeys) -> Result<Written> {
        let (partition, may_repeat) = (write.validate(self.0.partitions())?, succeeds_at_most_once(&write));
        if may_repeat {
            write.request_id.get_or_insert_with(env::random);
        }
        let (reply, repeated) = self.0.call_on_keys(partition, keys_call::Call::Write(write), may_repeat).await?;
        match reply!(Written, reply)? {
            Written { mismatch: Some(_), .. } if repeated => {
                Err(Failure::unavailable("a reply was lost, so the write may or may not have happened"))
            }
            written => Ok(written),
        }
    }

    /// One page of keys, in order, across the partitions. Each partition's part is one atomic read.
    pub async fn list(&self, list: ListKeys) -> Result<Listing> {
        let ask = async |partition| {
            let (page, _) = self.0.call_on_keys(partition, keys_call::Call::List(list.clone()), true).await?;
            Result::Ok((partition, reply!(Listing, page)?))
        };
        let mut pages = stream::iter(self.partitions_of(&list.prefix)).map(ask).buffered(LISTED_AT_ONCE);
        let cursor = Cursor { versions: vec![0; self.0.partitions() as usize] };
        let mut all = Listing { cursor, ..Listing::default() };
        while let Some((partition, page)) = pages.try_next().await? {
            all.cursor.versions[partition as usize] = page.cursor.versions.first().copied().unwrap_or(0);
            merge(&mut all, page, list.limit);
        }
        Ok(all)
    }

    /// The changes to keys that begin with `prefix`: after a cursor, or from now on.
    pub async fn watch(&self, prefix: Bytes, after: Option<Cursor>) -> Result<Watch> {
        Watch::begin(self.clone(), prefix, after).await
    }

    /// One, if the prefix has a whole `{tag}`.
    pub(super) fn partitions_of(&self, prefix: &[u8]) -> std::ops::Range<u32> {
        let partitions = self.0.partitions();
        partition_of_range(prefix, &prefix_end(prefix), partitions).map_or(0..partitions, |only| only..only + 1)
    }

    /// Sets the key, or deletes it for `None`, if it is at that version. Version 0 is "absent".
    pub async fn compare_and_swap(&self, key: Bytes, expected_version: u64, value: Option<Bytes>) -> Result<Swap> {
        reply!(Swap, self.0.call(swap(key, expected_version, value)).await?)
    }

    /// Sets the key if it is absent, and returns what it then holds. It is for keys that are never
    /// deleted: it retries after a lost reply, which could bring a deleted one back.
    pub async fn once(&self, key: Bytes, value: Bytes) -> Result<Entry> {
        Ok(reply!(Swap, self.0.call_noting_repeats(swap(key, 0, Some(value)), true).await?.0)?.current)
    }

    pub async fn get(&self, key: Bytes) -> Result<Entry> {
        reply!(Entry, self.0.call(Call::GetKey(GetKey { key })).await?)
    }

    /// The first `limit` keys that begin with `prefix`, in order. It is not one atomic read.
    pub async fn scan(&self, prefix: Bytes, limit: usize) -> Result<Vec<Entry>> {
        let of_group = async |partition| {
            let (mut entries, mut next) = (Vec::new(), Some(prefix.clone()));
            while let Some(from) = next.filter(|_| entries.len() < limit) {
                let page = reply!(
                    KeyPage,
                    self.0.call(Call::ScanKeys(ScanKeys { partition, prefix: prefix.clone(), from })).await?
                )?;
                entries.extend(page.entries);
                next = page.next;
            }
            Result::Ok(entries)
        };
        let mut entries = futures::future::try_join_all((0..self.0.partitions()).map(of_group)).await?.concat();
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        entries.truncate(limit);
        Ok(entries)
    }
}

fn swap(key: Bytes, expected_version: u64, value: Option<Bytes>) -> Call {
    Call::CompareAndSwap(CompareAndSwap { key, expected_version, value, request_id: env::random().max(1) })
}

/// Versions never repeat, but "absent" and values do.
fn succeeds_at_most_once(write: &WriteKeys) -> bool {
    let is_written = |key| write.writes.iter().any(|write| write.key == key);
    let mut versions = write.comparisons.iter().filter(|it| matches!(it.expected, Some(Expected::Version(1..))));
    write.writes.is_empty() || versions.any(|comparison| is_written(&comparison.key))
}

/// The result ends where the first of the two does, since nothing is known of that one's later keys.
fn merge(all: &mut Listing, page: Listing, limit: Option<u32>) {
    all.entries.extend(page.entries);
    all.entries.sort_by(|a, b| a.key.cmp(&b.key));
    all.next = all.next.take().into_iter().chain(page.next).min();
    all.entries.retain(|entry| all.next.as_ref().is_none_or(|next| entry.key < next));
    let mut bytes = 0;
    let fits = |entry: &&Entry| {
        let has_room = bytes < cornus_proto::limits::PAGE_BYTES;
        bytes += entry.key.len() + entry.value.len() + size_of::<Entry>();
        has_room
    };
    let count = all.entries.iter().take(limit.map_or(usize::MAX, |limit| limit as usize)).take_while(fits).count();
    if let Some(first_left_out) = all.entries.drain(count..).next() {
        all.next = Some(first_left_out.key);
    }
}
