//! Data that is kept apart from the value that names it: too large for it, or for fewer eyes.
//!
//! The parts go first, under a name of their own, so that whoever sees the value finds them all and
//! a loser's parts never replace a winner's.

use bytes::Bytes;
use cornus_net::env::{self, Instant};
use cornus_proto::limits;

use super::requests::several;
use super::{Expect, Key, KvLog, Put};
use crate::Result;
use crate::external::format;

/// More than any record needs, at the smallest size of value.
const MOST_PARTS: u32 = (limits::RECORD_BYTES / (64 * 1024)) as u32;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Parts {
    /// What each part's name begins with.
    #[prost(string, tag = 1)]
    pub stem: String,
    #[prost(uint32, tag = 2)]
    count: u32,
}

impl Parts {
    /// From the name of one part.
    pub fn stem_and_label(name: &str) -> Option<(&str, &str)> {
        let stem = name.rsplit_once('-')?.0;
        Some((stem, stem.rsplit_once('-')?.0))
    }

    pub fn keys(&self, folder: &str) -> Vec<Key> {
        (0..self.count.min(MOST_PARTS)).map(|index| Key::new(folder, format_args!("{}-{index}", self.stem))).collect()
    }
}

impl KvLog {
    /// Cuts the data up under names that begin with `label`.
    pub(super) fn split(&self, folder: &str, label: &str, data: &[u8]) -> (Parts, Vec<(Key, Bytes)>) {
        let pieces = data.chunks(self.traits.value_bytes);
        let parts = Parts { stem: format!("{label}-{:016x}", env::random()), count: pieces.len() as u32 };
        let values = parts.keys(folder).into_iter().zip(pieces.map(format::seal)).collect();
        (parts, values)
    }

    pub(super) async fn put_parts(&self, deadline: Instant, values: Vec<(Key, Bytes)>) -> Result<()> {
        let put = |(key, value)| async move {
            // With no condition, a refusal can only be a passing conflict.
            let put = Put::new(key, value, Expect::Anything);
            let refused = || cornus_proto::Failure::unavailable("it refused a write");
            self.link.request(deadline, || async { self.store.put(&put).await?.ok_or_else(refused) }).await
        };
        several(values.into_iter().map(put).collect()).await.map(drop)
    }

    /// `None` if a part is gone.
    pub(super) async fn join(&self, folder: &str, parts: &Parts) -> Result<Option<Bytes>> {
        let get = |key| async move { self.get(self.link.bulk_deadline(), &key).await };
        let mut data = Vec::new();
        for item in several(parts.keys(folder).into_iter().map(get).collect()).await? {
            let Some(item) = item else { return Ok(None) };
            data.extend_from_slice(&format::unseal(&item.value)?);
        }
        Ok(Some(data.into()))
    }
}
