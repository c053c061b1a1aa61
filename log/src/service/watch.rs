//! Following the changes to named keys, through any change of leader.

use bytes::Bytes;
use cornus_proto::keys_call::Call;
use cornus_proto::{ChangePage, Changes, Cursor, Failure, ReadChanges, limits, reply};
use futures::StreamExt;
use futures::future::{BoxFuture, try_join_all};
use futures::stream::FuturesUnordered;

use super::Keys;
use crate::Result;

/// Gives every change once, and each partition's in order.
///
/// ```no_run
/// # async fn example(keys: cornus_log::Keys) -> Result<(), Box<dyn std::error::Error>> {
/// let mut watch = keys.watch("shop/".into(), None).await?;
/// loop {
///     let next = watch.next().await?;
///     next.changes.iter().for_each(|change| println!("{:?} is now {:?}", change.key, change.value));
///     // Store `next.cursor`, to go on from there after a restart.
/// }
/// # }
/// ```
pub struct Watch {
    keys: Keys,
    prefix: Bytes,
    cursor: Cursor,
    /// One for each partition that is watched.
    asked: FuturesUnordered<BoxFuture<'static, (u32, Result<ChangePage>)>>,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum WatchError {
    /// List the keys again, and watch from the listing's cursor.
    #[error("the cursor is too old: partition {partition} keeps only the changes after version {kept_after}")]
    #[non_exhaustive]
    TooOld { partition: u32, kept_after: u64 },
    /// Nothing has been missed. If it is transient, call [`Watch::next`] again.
    #[error(transparent)]
    Failed(#[from] Failure),
}

async fn read(keys: &Keys, partition: u32, prefix: Bytes, after: Option<u64>) -> Result<ChangePage> {
    reply!(ChangePage, keys.0.call_on_keys(partition, Call::Changes(ReadChanges { prefix, after }), true).await?.0)
}

impl Watch {
    pub(super) async fn begin(keys: Keys, prefix: Bytes, after: Option<Cursor>) -> Result<Self> {
        limits::check("the prefix", prefix.len(), limits::KEY_BYTES)?;
        let (watched, partitions) = (keys.partitions_of(&prefix), keys.0.partitions() as usize);
        let cursor = match after {
            Some(Cursor { versions }) if versions.len() != partitions => {
                let count = versions.len();
                let message =
                    format_args!("a cursor has a version for each of the {partitions} partitions, not {count}");
                return Err(Failure::invalid(message));
            }
            Some(cursor) => cursor,
            None => {
                let now = try_join_all(watched.clone().map(|partition| read(&keys, partition, prefix.clone(), None)));
                let mut versions = vec![0; partitions];
                watched
                    .clone()
                    .zip(now.await?)
                    .for_each(|(partition, page)| versions[partition as usize] = page.reached);
                Cursor { versions }
            }
        };
        let watch = Self { keys, prefix, cursor, asked: FuturesUnordered::new() };
        watched.for_each(|partition| watch.ask(partition));
        Ok(watch)
    }

    /// After all that it has given.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Waits for changes. There may be none, if only the cursor has moved. To drop the call loses nothing.
    pub async fn next(&mut self) -> std::result::Result<Changes, WatchError> {
        while let Some((partition, page)) = self.asked.next().await {
            let place = &mut self.cursor.versions[partition as usize];
            let before = *place;
            *place = page.as_ref().ok().filter(|page| !page.is_too_old).map_or(before, |page| page.reached);
            self.ask(partition);
            let ChangePage { changes, reached, is_too_old } = page?;
            if is_too_old {
                return Err(WatchError::TooOld { partition, kept_after: reached });
            } else if reached != before {
                return Ok(Changes { changes, cursor: self.cursor.clone() });
            }
        }
        Err(Failure::invalid("the cluster has no partition").into())
    }

    fn ask(&self, partition: u32) {
        let (keys, prefix, after) = (self.keys.clone(), self.prefix.clone(), self.cursor.versions[partition as usize]);
        self.asked.push(Box::pin(async move { (partition, read(&keys, partition, prefix, Some(after)).await) }));
    }
}
