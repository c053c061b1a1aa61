//! Takes in the snapshots that leaders send: one at a time, and each chunk in its order.

use std::io;
use std::sync::Arc;

use cornus_net::{Reply, env};
use cornus_proto::{Body, Failure, RaftReply, RaftSnapshotChunk};
use openraft::Snapshot;
use tokio::sync::mpsc;

use super::codec::encode_vote;
use super::machine::{Meta, SnapshotFile, read_meta};
use super::{Raft, StateMachine, Vote};
use crate::Halt;
use crate::disk::Disk;
use crate::snapshot::{Item, UNFINISHED};

pub(super) type Arrival = (Vote, RaftSnapshotChunk, Reply);

pub(super) struct Receiver<M: StateMachine> {
    pub(super) group: u32,
    pub(super) raft: Raft<M>,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) halt: Halt,
}

/// The latest transfer, by its id. It outlasts the link on which it began.
enum Latest {
    None,
    UnderWay(u64, SnapshotFile),
    Installed(u64),
}

impl<M: StateMachine> Receiver<M> {
    pub(super) async fn run(self, mut arrivals: mpsc::Receiver<Arrival>) {
        let mut latest = Latest::None;
        while let Some((vote, chunk, reply)) = arrivals.recv().await {
            reply.send_result(self.receive(&mut latest, vote, chunk).await.map(Body::RaftReply));
        }
    }

    async fn receive(&self, latest: &mut Latest, vote: Vote, chunk: RaftSnapshotChunk) -> Result<RaftReply, Failure> {
        let (transfer, last) = (chunk.transfer, chunk.last);
        let known = match &*latest {
            Latest::UnderWay(id, source) if *id == transfer => Some(source.clone()),
            // The leader missed the answer.
            Latest::Installed(id) if *id == transfer && last => {
                let vote = self.raft.with_raft_state(|state| *state.vote_ref()).await;
                return vote.map(installed).map_err(Failure::unavailable);
            }
            _ if chunk.offset == 0 => None,
            _ => return Err(Failure::unavailable("the start of the snapshot is not here")),
        };
        let source = self.write(known, chunk).await.inspect_err(|error| self.halt.raise(error));
        let source = source.map_err(Failure::unavailable)?;
        if !last {
            *latest = Latest::UnderWay(transfer, source);
            return Ok(RaftReply::default());
        }
        *latest = Latest::None;
        // Damage in transit, or at the leader, is no reason for this node to stop.
        let (disk, checked) = (self.disk.clone(), source.clone());
        let meta = env::blocking(move || check(&*disk, &checked)).await.map_err(Failure::unavailable)?;
        let response = self.raft.install_full_snapshot(vote, Snapshot { meta, snapshot: source }).await;
        let vote = response.map_err(Failure::unavailable)?.vote;
        *latest = Latest::Installed(transfer);
        Ok(installed(vote))
    }

    async fn write(&self, known: Option<SnapshotFile>, chunk: RaftSnapshotChunk) -> io::Result<SnapshotFile> {
        let (disk, name) = (self.disk.clone(), format!("raft-{}.incoming{UNFINISHED}", self.group));
        env::blocking(move || {
            let source = match known {
                Some(source) => source,
                None => SnapshotFile::new(disk.create(&name)?, name, Vec::new()),
            };
            source.file.write_at(&chunk.bytes, chunk.offset)?;
            source.file.sync().map(|()| source)
        })
        .await
    }
}

fn installed(vote: Vote) -> RaftReply {
    RaftReply { accepted: true, log_id: None, vote: Some(encode_vote(&vote)) }
}

/// It blocks.
fn check(disk: &dyn Disk, source: &SnapshotFile) -> io::Result<Meta> {
    let (meta, mut items) = read_meta(disk, source)?;
    while let Some(item) = items.next().transpose()? {
        if items.rests_on_shelf() || matches!(item, Item::Packed(_)) {
            return Err(items.damaged("it refers to another node's files"));
        }
    }
    Ok(meta)
}
