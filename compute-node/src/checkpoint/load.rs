//! Reads the latest checkpoint back.

use std::collections::{BTreeSet, VecDeque};

use cornus_log::Logs;
use cornus_net::{Cluster, env};
use cornus_proto::{Checkpoint, Failure, Segment, Write};
use futures::{StreamExt, stream};

use super::format::{self, MANIFESTS, SEGMENTS};
use super::{Checkpointer, Stored};
use crate::shard::Rows;
use crate::term::until_stored;

const READS_AT_ONCE: usize = 32;

impl Checkpointer {
    /// Call it only as the partition's sole owner.
    pub(crate) async fn load(
        logs: &Logs,
        cluster: &Cluster,
        partition: u32,
        epoch: u64,
    ) -> Result<(Self, Rows), Failure> {
        let (store, timers) = (&logs.checkpoints, cluster.timers);
        let what = |name: &str| format!("the blob {name} of partition {partition}");
        // A blob that has gone may have been deleted by a later owner, and that is no damage.
        let read = |name: String| async move {
            let blob = until_stored(timers, || store.read(partition, &name)).await?;
            if blob.is_none() {
                until_stored(timers, || logs.shared.owner(partition)).await?.admit(epoch)?;
            }
            Ok::<_, Failure>((name, blob))
        };
        let mut garbage = until_stored(timers, || store.list(partition, MANIFESTS)).await?;
        let manifest = garbage.pop();
        let last = match manifest.clone() {
            None => Checkpoint { partitions: cluster.partitions, ..Checkpoint::default() },
            Some(name) => read(name).await.and_then(|(name, blob)| format::decode(&what(&name), blob.as_deref()))?,
        };
        if last.partitions != cluster.partitions {
            return Err(Failure::invalid(format_args!(
                "the stored data has {} partitions, and the cluster file has {}; the count cannot be changed in place",
                last.partitions, cluster.partitions
            )));
        }

        let mut unused: BTreeSet<_> =
            until_stored(timers, || store.list(partition, SEGMENTS)).await?.into_iter().collect();
        let (mut rows, mut segments) = (Rows::default(), VecDeque::new());
        let wanted = last
            .segments
            .clone()
            .into_iter()
            .flat_map(|run| (run.first..=run.last).map(move |number| (run.epoch, number)));
        let fetch = |(epoch, number)| {
            let blob = read(format::name(SEGMENTS, epoch, number));
            async move { blob.await.map(|blob| (epoch, number, blob)) }
        };
        let mut blobs = stream::iter(wanted).map(fetch).buffered(READS_AT_ONCE).boxed();
        while let Some(fetched) = blobs.next().await {
            let (epoch, number, (name, blob)) = fetched?;
            let segment: Segment = format::decode(&what(&name), blob.as_deref())?;
            segment.rows.iter().try_for_each(Write::validate)?;
            segment.rows.iter().for_each(|write| rows.apply(write));
            unused.remove(&name);
            segments.push_back(Stored {
                epoch,
                number,
                weight: segment.rows.iter().map(Write::weight).sum(),
                written_at: segment.written_at,
            });
            // The lease is renewed on this thread.
            env::yield_now().await;
        }
        garbage.extend(unused);
        Ok((Self { last, segments, garbage, manifest, manifests_written: 0, segments_written: 0 }, rows))
    }
}
