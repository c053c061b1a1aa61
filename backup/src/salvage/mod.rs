//! Writes a backup from the data folders of stopped storage nodes, however few.

mod evidence;
mod settle;

use std::collections::{BTreeSet, HashSet};
use std::io::Write as Out;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use cornus_commit::LogKind;
use cornus_compute_node::stored::{self, IDS, MANIFESTS, SEGMENTS};
use cornus_net::{Cluster, ConfigError};
use cornus_proto::{BackupBlock, BackupEnd, Checkpoint, CommittedIds, Position, Segment, TxnId, Write, limits};
use cornus_storage_node::remains::{RaftCopy, Remains, Seen};
use evidence::{Base, Evidence, Partition, leaves_holes};
use settle::{Delays, Settled};

use crate::file::{NewFile, Summary, Writer};

/// What was written, and what may be missing from it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Salvaged {
    pub summary: Summary,
    /// By partition. `None` for one that no folder holds.
    pub sources: Vec<Option<Source>>,
    /// Transactions that may have committed, and of which nothing was written.
    pub left_out: Vec<TxnId>,
    /// Damage that was passed over, and each reason why a transaction may be there in part.
    pub warnings: Vec<String>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Source {
    /// The node whose copy goes furthest.
    pub node: String,
    /// How many of the partition's replicas the folders are, and how many it had.
    pub copies: usize,
    pub replicas: usize,
    /// They are an undamaged majority, and so have every commit made before they stopped.
    pub is_whole: bool,
    /// When the last transaction in it began, in microseconds since the Unix epoch.
    pub latest_us: Option<u64>,
}

/// It blocks, and changes nothing in the folders. Unless it may `allow_partial`, it fails where it
/// would have to write part of a transaction.
pub fn salvage(cluster: &Cluster, folders: &[PathBuf], path: &Path, allow_partial: bool) -> Result<Salvaged> {
    let file = NewFile::create(path)?;
    let remains = read_folders(cluster, folders)?;
    let best: Vec<_> = (0..cluster.partitions).map(|partition| furthest(&remains, partition)).collect();
    let mut evidence = Evidence {
        may_have_holes: leaves_holes(cluster.protocol),
        lifetime_us: micros(cluster.timers.txn_lifetime),
        ..Evidence::default()
    };
    let (mut sources, mut hazards) = (Vec::new(), Vec::new());
    for (partition, best) in (0..).zip(&best) {
        let source = best.map(|(node, copy)| describe(&remains, node, copy));
        let bases = match best {
            Some((_, copy)) => bases(cluster, &remains, partition, copy, &mut hazards)?,
            None => {
                hazards.push(format!("no folder holds partition {partition}"));
                vec![Base::default()]
            }
        };
        let is_whole = source.as_ref().is_some_and(|source| source.is_whole);
        let dated_us = best.map_or(Ok(0), |(_, copy)| copy.dated_us())?;
        evidence.partitions.push(Partition {
            bases,
            is_held: best.is_some(),
            is_whole,
            dated_us,
            ..Partition::default()
        });
        sources.push(source);
    }
    // Without compute nodes, slots hold other programs' data and no rows.
    for (partition, best) in (0..).zip(&best).filter(|_| !cluster.compute.is_empty()) {
        let raft = best.iter().flat_map(|(_, copy)| &copy.sightings).map(|sighting| (LogKind::Shared, sighting));
        let quorum = remains.iter().flat_map(|node| &node.partitions[partition as usize].acceptor);
        for (log, sighting) in raft.chain(quorum.map(|sighting| (LogKind::Quorum, sighting))) {
            evidence.hear(partition, log, sighting).with_context(|| format!("in partition {partition}"))?;
        }
    }
    if hazards.is_empty() && !cluster.compute.is_empty() {
        hazards.extend(far_behind(&remains, &evidence));
    }

    let delays =
        Delays { voting_us: micros(cluster.timers.lock_wait()), settling_us: micros(cluster.timers.commit_step()) };
    let whole = Settled::wholly(&evidence, delays);
    if let (Err(partition), true) = (&whole, hazards.is_empty()) {
        hazards.push(format!("every checkpoint of partition {partition} may hold writes whose other half is lost"));
    }
    if let Some(hazard) = hazards.first().filter(|_| !allow_partial) {
        bail!("{hazard}, so transactions could be there in part; give more folders, or --allow-partial");
    }
    let settled = whole.ok().filter(|_| hazards.is_empty()).unwrap_or_else(|| Settled::at_any_price(&evidence, delays));

    let mut out = file.writer()?;
    for (partition, best) in (0..).zip(&best) {
        let Some((_, copy)) = best else { continue };
        copy_partition(copy, &settled, partition, &mut out)
            .with_context(|| format!("cannot salvage partition {partition}"))?;
    }
    for (source, partition) in sources.iter_mut().zip(&evidence.partitions) {
        if let Some(source) = source {
            source.latest_us = Some(partition.latest_vote_us).filter(|&latest_us| latest_us > 0);
        }
    }
    let taken_at_us = evidence.partitions.iter().map(Partition::reach_us).max().unwrap_or(0);
    let summary =
        out.end(BackupEnd { cluster: cluster.name.clone(), taken_at_us }).with_context(|| file.unwritable())?;
    file.publish()?;
    let damage = remains
        .iter()
        .filter_map(|node| node.damage.as_ref())
        .map(|damage| format!("{damage}; nothing after that was read"));
    let warnings = damage
        .chain(hazards.into_iter().map(|hazard| format!("{hazard}, so transactions may be there in part")))
        .collect();
    Ok(Salvaged { summary, sources, left_out: settled.left_out.into_iter().collect(), warnings })
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}

fn read_folders(cluster: &Cluster, folders: &[PathBuf]) -> Result<Vec<Remains>> {
    let wrong = |message: String| anyhow::Error::from(ConfigError::new(message));
    ensure!(cluster.backend.is_none(), wrong("this cluster's data is in an external store, not in folders".to_owned()));
    let mut all = Vec::<Remains>::new();
    for folder in folders {
        let (remains, folder) = (Remains::read(folder)?, folder.display());
        let (name, partitions, id) =
            (&remains.identity.cluster, remains.identity.partitions, remains.identity.roster.cluster_id);
        ensure!(
            *name == cluster.name,
            wrong(format!("{folder} belongs to the cluster {name:?}, not {:?}", cluster.name))
        );
        ensure!(
            partitions == cluster.partitions,
            wrong(format!("{folder} holds {partitions} partitions, and the cluster file has {}", cluster.partitions))
        );
        ensure!(id != 0, wrong(format!("{folder} never joined the cluster, and holds no data")));
        let is_of_another = all.first().is_some_and(|first| first.identity.roster.cluster_id != id);
        ensure!(
            !is_of_another,
            wrong(format!("{folder} and {} are of different clusters, both named {name:?}", folders[0].display()))
        );
        all.push(remains);
    }
    Ok(all)
}

/// With its node's name.
fn furthest(remains: &[Remains], partition: u32) -> Option<(&str, &RaftCopy)> {
    let copies = remains
        .iter()
        .filter_map(|node| Some((&*node.identity.node, node.partitions[partition as usize].raft.as_ref()?)));
    copies.max_by_key(|(_, copy)| copy.last_entry)
}

fn describe(remains: &[Remains], node: &str, copy: &RaftCopy) -> Source {
    let given = |disk: &&u64| remains.iter().any(|node| node.identity.disk == **disk);
    let sound = |disk: &&u64| remains.iter().any(|node| node.identity.disk == **disk && node.damage.is_none());
    let is_whole = !copy.voters.is_empty()
        && copy.voters.iter().all(|voters| voters.iter().filter(sound).count() > voters.len() / 2);
    let voters = copy.voters.last().map_or(&[][..], Vec::as_slice);
    Source {
        node: node.to_owned(),
        copies: voters.iter().filter(given).count(),
        replicas: voters.len(),
        is_whole,
        latest_us: None,
    }
}

/// The checkpoints after which no folder has dropped a record, oldest first. There is always one.
fn bases(
    cluster: &Cluster,
    remains: &[Remains],
    partition: u32,
    copy: &RaftCopy,
    hazards: &mut Vec<String>,
) -> Result<Vec<Base>> {
    let mut bases = checkpoints(cluster, copy).with_context(|| format!("in partition {partition}"))?;
    let held = remains.iter().map(|node| &node.partitions[partition as usize]);
    let has_dropped = held.filter(|held| held.acceptor.iter().any(|sighting| matches!(sighting.seen, Seen::Trimmed)));
    let dropped_below: Position = has_dropped.map(|held| held.acceptor_covered).max().unwrap_or_default();
    let usable = bases.iter().position(|base| base.checkpoint.horizon >= dropped_below).unwrap_or_else(|| {
        hazards.push(format!("the checkpoints of partition {partition} are older than what its quorum log has kept"));
        bases.len() - 1
    });
    Ok(bases.split_off(usable))
}

/// Oldest first, from an empty one if the log goes back that far.
fn checkpoints(cluster: &Cluster, copy: &RaftCopy) -> Result<Vec<Base>> {
    let mut bases = Vec::<Base>::new();
    if !copy.blobs.iter().any(|(name, stored_us)| name.starts_with(MANIFESTS) && stored_us.is_none()) {
        bases.push(Base::default());
    }
    let (mut added, mut seen) = (None::<Vec<u64>>, BTreeSet::new());
    // A write that was tried again is in the log twice.
    for (name, stored_us) in copy.blobs.iter().filter(|(name, _)| seen.insert(name)) {
        let what = format!("the blob {name}");
        if name.starts_with(MANIFESTS) {
            let checkpoint: Checkpoint = stored::decode(&what, copy.blob(name)?.as_deref())?;
            // No floor rises past the transactions that may still begin.
            let begun_us = checkpoint.floor.micros.saturating_add(micros(cluster.timers.txn_lifetime));
            bases.push(Base { checkpoint, begun_us, stored_us: stored_us.unwrap_or(begun_us), added: added.take() });
        } else if name.starts_with(IDS) {
            let ids: CommittedIds = stored::decode(&what, copy.blob(name)?.as_deref())?;
            let listed: Vec<_> = ids.spans.into_iter().flat_map(|span| span.fingerprints).collect();
            match (stored_us, bases.last_mut()) {
                // A snapshot does not say which lists go with its checkpoint. The last one does, or with the next.
                (None, Some(base)) => (base.added, added) = (Some(listed.clone()), Some(listed)),
                _ => added.get_or_insert_default().extend(listed),
            }
        }
    }
    Ok(bases)
}

/// A transaction is forgotten only once every partition has a checkpoint with a floor above it. A
/// copy with no such checkpoint may lack its part.
fn far_behind(remains: &[Remains], evidence: &Evidence) -> Option<String> {
    let held = remains.iter().flat_map(|node| &node.partitions);
    let watermarks =
        held.flat_map(|held| held.raft.iter().map(|copy| copy.forgotten_below).chain([held.acceptor_watermark]));
    let forgotten_below = watermarks.max()?;
    let is_behind = |partition: &Partition| partition.bases.iter().all(|base| base.checkpoint.floor < forgotten_below);
    Some(format!(
        "the copy of partition {} ends long before the others",
        evidence.partitions.iter().position(is_behind)?
    ))
}

fn copy_partition(copy: &RaftCopy, settled: &Settled, partition: u32, out: &mut Writer<impl Out>) -> Result<()> {
    let mut next = Some(Bytes::new());
    while let Some(from) = next {
        let page = copy.named_keys(from)?;
        out.push(&BackupBlock { named_keys: page.entries, ..BackupBlock::default() })
            .context("cannot write the backup")?;
        next = page.next;
    }
    // Operations need the values of their keys, and only those are kept in memory.
    let replay: Vec<_> = settled.replay(partition).collect();
    let needed: HashSet<_> = replay.iter().filter_map(|(_, ops)| *ops).flatten().map(|op| &op.key).collect();
    let mut rows = stored::Rows::default();
    let keep = |rows: &mut stored::Rows, writes: &[Write]| {
        writes
            .iter()
            .filter(|write| needed.contains(&write.key))
            .try_for_each(|write| write.validate().map(|()| rows.apply(write)))
    };
    for run in &settled.base(partition).checkpoint.segments {
        for name in (run.first..=run.last).map(|number| stored::name(SEGMENTS, run.epoch, number)) {
            let segment: Segment = stored::decode(&format!("the blob {name}"), copy.blob(&name)?.as_deref())?;
            keep(&mut rows, &segment.rows)?;
            push_writes(segment.rows, out)?;
        }
    }
    let mut writes = Vec::new();
    for (part, ops) in replay {
        match ops {
            Some(ops) => {
                writes.extend(stored::run_logged(ops, &mut rows).context("logged operations fail on the rows")?)
            }
            None => keep(&mut rows, &part.writes).map(|()| writes.extend(part.writes.iter().cloned()))?,
        }
    }
    push_writes(writes, out)
}

fn push_writes(writes: impl IntoIterator<Item = Write>, out: &mut Writer<impl Out>) -> Result<()> {
    let mut writes = writes.into_iter().peekable();
    while writes.peek().is_some() {
        let (mut block, mut bytes) = (BackupBlock::default(), 0);
        while let Some(write) = writes.next_if(|_| bytes < limits::PAGE_BYTES) {
            bytes += write.weight();
            block.writes.push(write);
        }
        out.push(&block).context("cannot write the backup")?;
    }
    Ok(())
}
