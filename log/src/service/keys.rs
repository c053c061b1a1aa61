//! Named keys with versions: compare-and-swap for programs that have no use for compute nodes.

use bytes::Bytes;
use cornus_net::{Endpoint, env};
use cornus_proto::log_call::Call;
use cornus_proto::{CompareAndSwap, Entry, GetKey, ScanKeys, Swap, reply};

use super::RaftLog;
use crate::Result;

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
pub struct Keys(RaftLog);

impl Keys {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self(RaftLog::new(endpoint))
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
