//! A group's state machine as openraft sees it: applying entries, and taking and installing
//! snapshots. The state is never synced. After a stop it is rebuilt from the snapshot and the log.

use std::io;
use std::sync::Arc;

use cornus_net::env::{self, Slice};
use cornus_proto::{Body, Command, KeysCommand, LogCall, RaftSnapshotHeader, WriteKeys, log_call};
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::codec::{decode_id, decode_membership, encode_id, encode_membership};
use super::{LogId, Membership, Types};
use crate::disk::{Disk, File};
use crate::packs::{self, Pack};
use crate::snapshot::{self, Item, Reader, Version};
use crate::wal::Wal;

pub type Items = Box<dyn Iterator<Item = io::Result<Item>> + Send>;
/// Adds to a snapshot's items the rows that they leave to a shelf.
#[doc(hidden)]
pub type Completion = Arc<dyn Fn(Items) -> Items + Send + Sync>;

/// To skip it would let this replica drift from the others.
fn unknown_command() -> io::Error {
    io::Error::other("the log holds a command from a newer Cornus")
}

pub trait StateMachine: Send + Sized + 'static {
    /// Must give the same state and reply on every replica. An error stops the node.
    fn apply(&mut self, call: log_call::Call) -> io::Result<Body>;

    /// The state as it is now, returned quickly. The items are drawn on a blocking thread while
    /// later calls are applied, but never during [`Group::between_snapshots`](super::Group::between_snapshots).
    fn freeze(&self) -> Items;

    /// The packs that its items would refer to now, in order.
    fn packs(&self) -> Vec<Pack>;

    /// An empty state of the same kind.
    fn empty(&self) -> Self;

    /// Takes back the items of [`freeze`](Self::freeze). It may block.
    fn restore(&mut self, items: &mut Reader) -> io::Result<()>;

    #[doc(hidden)]
    fn write_keys(&mut self, _: WriteKeys) -> io::Result<Body> {
        Err(unknown_command())
    }

    #[doc(hidden)]
    fn apply_command(&mut self, command: Command) -> io::Result<Body> {
        match command {
            Command::Log(LogCall { call: Some(call) }) => self.apply(call),
            Command::Keys(KeysCommand { write: Some(write) }) => self.write_keys(write),
            _ => Err(unknown_command()),
        }
    }

    /// [`freeze`](Self::freeze) for this node's own disk. True if the items leave rows to a shelf.
    #[doc(hidden)]
    fn freeze_for_disk(&mut self) -> (Items, bool) {
        (self.freeze(), false)
    }

    /// Those items have durably taken the place of the last snapshot.
    #[doc(hidden)]
    fn saved(&mut self) {}

    /// For the snapshot that was saved last. It stays right whatever becomes of the state.
    #[doc(hidden)]
    fn completion(&self) -> Option<Completion> {
        None
    }
}

/// A snapshot on its way to or from a peer.
#[derive(Clone)]
pub(super) struct SnapshotFile {
    pub(super) file: Arc<dyn File>,
    pub(super) name: String,
    /// Those that it refers to.
    pub(super) packs: Vec<Pack>,
    /// Only for a transfer, since it keeps the shelf's old files.
    completion: Option<Completion>,
}

impl SnapshotFile {
    pub(super) fn new(file: Arc<dyn File>, name: String, packs: Vec<Pack>) -> Self {
        Self { file, name, packs, completion: None }
    }

    /// The bytes of a file that holds the same and refers to no other. It blocks, as do they.
    pub(super) fn made_whole(self) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + Send + Sync> {
        let mut items: Items = Box::new(packs::unpack(Reader::new(self.file, self.name)?, self.packs));
        if let Some(complete) = self.completion {
            items = complete(items);
        }
        let mut pieces = Mutex::new(snapshot::encode(Version::Whole, items));
        Ok(std::iter::from_fn(move || pieces.get_mut().next()))
    }
}

pub(super) type Snapshot = SnapshotOf<Types, SnapshotFile>;
pub(super) type Meta = SnapshotMetaOf<Types>;

pub(super) struct Replica<M>(Arc<Shared<M>>);

impl<M> Clone for Replica<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

struct Shared<M> {
    name: String,
    disk: Arc<dyn Disk>,
    wal: Wal,
    backlog: Arc<Backlog>,
    applied: Mutex<Applied<M>>,
    /// Held while `applied` has part of an entry.
    applying: tokio::sync::Mutex<()>,
    snapshot: Mutex<Option<Snapshot>>,
    /// Held while a snapshot is taken or installed.
    snapshotting: tokio::sync::Mutex<()>,
}

struct Applied<M> {
    state: M,
    meta: Meta,
}

impl<M: StateMachine> Replica<M> {
    /// Loads the group's snapshot, if it has one, into the empty `state`.
    pub(super) async fn open(group: u32, disk: Arc<dyn Disk>, wal: Wal, state: M) -> io::Result<Self> {
        let name = format!("raft-{group}.snap");
        let applied = Mutex::new(Applied { state, meta: Meta::default() });
        let (backlog, applying, snapshot, snapshotting) = Default::default();
        let shared = Shared { name, disk, wal, backlog, applied, applying, snapshot, snapshotting };
        let replica = Self(Arc::new(shared));
        let opening = replica.clone();
        let load = move || match opening.0.disk.open(&opening.0.name)? {
            Some(file) => opening.load(SnapshotFile::new(file, opening.0.name.clone(), Vec::new())),
            None => Ok(()),
        };
        env::blocking(load).await.map(|()| replica)
    }

    pub(super) fn backlog(&self) -> &Arc<Backlog> {
        &self.0.backlog
    }

    pub(super) fn with_state<T>(&self, use_state: impl FnOnce(&mut M) -> T) -> T {
        use_state(&mut self.0.applied.lock().state)
    }

    pub(super) async fn pause_snapshots(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.0.snapshotting.lock().await
    }

    /// The last entry in the snapshot on disk.
    pub(super) fn snapshot_index(&self) -> Option<u64> {
        Some(self.0.snapshot.lock().as_ref()?.meta.last_log_id?.index)
    }

    /// What a new snapshot would free: the last one's file, and the packs that only it holds.
    /// Nothing if no entry has been applied since, for then none can be taken.
    pub(super) fn replaceable_bytes(&self) -> u64 {
        let (applied, snapshot) = (self.0.applied.lock(), self.0.snapshot.lock());
        let Some(Snapshot { snapshot, .. }) = snapshot.as_ref().filter(|last| last.meta != applied.meta) else {
            return 0;
        };
        let in_use = applied.state.packs();
        let unused =
            snapshot.packs.iter().filter(|pack| in_use.binary_search_by_key(&pack.number(), Pack::number).is_err());
        snapshot.file.size().unwrap_or(0) + unused.map(Pack::bytes).sum::<u64>()
    }

    /// An entry can hold a thousand calls that each read a large value, so other tasks run between them.
    async fn apply_calls(&self, commands: Vec<Command>, slice: &mut Slice) -> io::Result<Vec<Body>> {
        let mut replies = Vec::with_capacity(commands.len());
        for command in commands {
            slice.pause().await;
            replies.push(self.with_state(|state| state.apply_command(command))?);
        }
        Ok(replies)
    }

    /// Makes a file the state and the current snapshot. It blocks.
    fn load(&self, source: SnapshotFile) -> io::Result<()> {
        let Shared { name, disk, .. } = &*self.0;
        let (meta, mut items) = read_meta(&**disk, &source)?;
        let mut state = self.with_state(|state| state.empty());
        state.restore(&mut items)?;
        if source.name != *name {
            source.file.sync()?;
            snapshot::publish(&**disk, &source.name, name)?;
        }
        let snapshot = SnapshotFile::new(source.file, name.clone(), state.packs());
        let mut applied = self.0.applied.lock();
        let old_snapshot = self.0.snapshot.lock().replace(Snapshot { meta: meta.clone(), snapshot });
        let old_state = std::mem::replace(&mut *applied, Applied { state, meta });
        // Freeing them takes a while.
        drop((applied, old_state, old_snapshot));
        Ok(())
    }
}

/// Reads a snapshot's header, and leaves the reader at the state. It blocks.
pub(super) fn read_meta(disk: &dyn Disk, source: &SnapshotFile) -> io::Result<(Meta, Reader)> {
    let mut items = Reader::new(source.file.clone(), disk.path(&source.name))?;
    let Some(Item::Raft(header)) = items.next().transpose()? else {
        return Err(items.damaged("it is not a Raft group's snapshot"));
    };
    let last_membership = Membership::new(header.membership_id.map(decode_id), decode_membership(header.membership)?);
    Ok((Meta { last_log_id: header.applied.map(decode_id), last_membership }, items))
}

impl<M: StateMachine> RaftStateMachine<Types> for Replica<M> {
    type SnapshotData = SnapshotFile;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, Membership)> {
        let meta = self.0.applied.lock().meta.clone();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut slice = Slice::begin();
        while let Some((entry, responder)) = entries.try_next().await? {
            let _whole_entry = self.0.applying.lock().await;
            let mut replies = Vec::new();
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Membership(membership) => {
                    self.0.applied.lock().meta.last_membership = Membership::new(Some(entry.log_id), membership);
                }
                EntryPayload::Normal(payload) => {
                    replies = self.apply_calls(Command::all_in(payload.0)?, &mut slice).await?;
                }
            }
            self.0.applied.lock().meta.last_log_id = Some(entry.log_id);
            if let Some(responder) = responder {
                responder.send(replies);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &Meta, source: SnapshotFile) -> io::Result<()> {
        self.0.backlog.release(meta.last_log_id.map_or(0, |id| id.index));
        let _exclusive = self.pause_snapshots().await;
        let replica = self.clone();
        env::blocking(move || replica.load(source)).await
    }

    /// openraft asks anew after every failure, and a transfer can go on only with the same one.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.0.backlog.snapshot_under_way().or_else(|| {
            let applied = self.0.applied.lock();
            let mut current = self.0.snapshot.lock().clone()?;
            current.snapshot.completion = applied.state.completion();
            Some(current)
        }))
    }
}

impl<M: StateMachine> RaftSnapshotBuilder<Types> for Replica<M> {
    type SnapshotData = SnapshotFile;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let _exclusive = self.pause_snapshots().await;
        let (meta, (items, has_shelf), packs) = {
            let _between_entries = self.0.applying.lock().await;
            let mut applied = self.0.applied.lock();
            (applied.meta.clone(), applied.state.freeze_for_disk(), applied.state.packs())
        };
        // A snapshot must never be ahead of this replica's own log on disk.
        self.0.wal.durable().await?;
        let header = Item::Raft(RaftSnapshotHeader {
            applied: meta.last_log_id.as_ref().map(encode_id),
            membership_id: meta.last_membership.log_id().as_ref().map(encode_id),
            membership: encode_membership(meta.last_membership.membership()),
        });
        let shared = self.0.clone();
        let version = match (has_shelf, packs.is_empty()) {
            (true, _) => Version::WithShelf,
            (false, false) => Version::WithPacks,
            (false, true) => Version::Whole,
        };
        let items = std::iter::once(Ok(header)).chain(items);
        let write = move || snapshot::write_as(version, &*shared.disk, &shared.name, items);
        let file = env::blocking(write).await?;
        let snapshot = Snapshot { meta, snapshot: SnapshotFile::new(file, self.0.name.clone(), packs) };
        let replaced = self.0.snapshot.lock().replace(snapshot.clone());
        self.with_state(M::saved);
        // Closing the last handle on a large file frees its blocks, which takes a while.
        env::blocking(move || drop(replaced)).await;
        Ok(snapshot)
    }
}
