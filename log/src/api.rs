//! The Log API.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cornus_proto::{
    Failure, Fence, LogDecisions, LogOnce, Owner, Record, Renew, ScanSlots, Slot, State, Trim, TxnId, WriteBlob,
};

/// `Unavailable` says nothing about whether a write happened. `Fenced` and `Invalid` mean that this
/// call wrote nothing, though an earlier attempt may have.
pub type Result<T> = std::result::Result<T, Failure>;

/// Write-once slots and the ownership of partitions. Every call retries what is worth retrying, ends
/// in bounded time, and is linearizable, except that a decision may show on and off until `log`
/// returns. `conformance` checks all that is promised here.
#[async_trait]
pub trait Log: Send + Sync {
    fn capabilities(&self) -> Capabilities;

    /// What the store has lately answered in place of serving, for a caller that gave up before a
    /// call could say.
    #[doc(hidden)]
    fn trouble(&self) -> Option<Failure> {
        None
    }

    /// Leaves an intent with every acceptor. Gives the latest epoch that any of them knew of by then.
    #[doc(hidden)]
    async fn witness(&self, _intent: LogOnce) -> Result<u64> {
        Err(Failure::invalid("only the quorum log keeps intents"))
    }

    /// Has the proposals that the log forwards passed to this listener, if it forwards any.
    #[doc(hidden)]
    fn forward_proposals(&self, _listener: ProposalListener) {}

    /// Writes the slot if it is empty, and returns what it then holds, without the data.
    ///
    /// A yes or a commit under an ended epoch is `Fenced`, unless the slot is taken already. Below
    /// the watermark nothing is written and the state is `Forgotten`. On a shared log, an abort that
    /// makes up a position gets it back only if it won the slot. On the quorum log, an abort leaves a slot
    /// `Empty` if a transaction under `mdcc-fast` may have been answered, unless it is the `first_writer`'s.
    async fn log_once(&self, write: LogOnce) -> Result<Record>;

    /// Records decisions, in any epoch. Each replaces a yes, keeping the rest of the record, or
    /// fills an empty slot. A final or forgotten slot stays as it is.
    async fn log(&self, decisions: LogDecisions) -> Result<()>;

    /// What the slot holds, without the data.
    async fn read(&self, partition: u32, txn: TxnId) -> Result<Record>;

    /// For the owner: in id order, every slot from `from` on that holds a yes or holds data, with
    /// the data. After a fence it misses no yes or commit that an earlier epoch wrote.
    async fn scan(&self, scan: ScanSlots) -> Result<Vec<Slot>>;

    /// All zeros if the partition never had an owner.
    async fn owner(&self, partition: u32) -> Result<Owner>;

    /// Starts an epoch as [`Owner::fence`] does, and returns the owner record as it then is.
    async fn fence(&self, fence: Fence) -> Result<Owner>;

    /// Records a renewal as [`Owner::renew`] does. One that succeeds is seen by every later fence.
    async fn renew(&self, renew: Renew) -> Result<()>;

    /// Publishes a watermark, which never goes back, and then frees what lies below it. It may also
    /// drop the data of decided slots below `covered`, so their decisions must have been logged.
    async fn trim(&self, trim: Trim) -> Result<()>;
}

/// Named blobs of one partition, each up to [`cornus_proto::limits::RECORD_BYTES`]. Names are made
/// of ASCII letters, digits, `-` and `/`.
#[async_trait]
pub trait Checkpoints: Send + Sync {
    /// Stores or deletes a blob, whole or not at all. Under an ended epoch it is `Fenced`.
    async fn write(&self, write: WriteBlob) -> Result<()>;

    async fn read(&self, partition: u32, name: &str) -> Result<Option<Bytes>>;

    /// The full names that begin with `prefix`, sorted.
    async fn list(&self, partition: u32, prefix: &str) -> Result<Vec<String>>;
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Zero if the store checks the epoch and writes in one step. Otherwise it does not check, and
    /// this is the longest that a write can take to land after its call began: writers then call
    /// only inside the lease, and a takeover waits out the lease and this before it scans.
    pub fence_grace: Duration,
    /// A commit written by `log_once` must be repeated through `log` before a trim covers it.
    pub confirms_commits: bool,
}

/// Hears the votes that a log forwards to this node.
pub type VoteListener = Arc<dyn Fn(u32, TxnId, State) + Send + Sync>;

/// Hears a partition's proposal for a transaction, once its yes is durable.
#[doc(hidden)]
pub type ProposalListener = Arc<dyn Fn(u32, TxnId, u64) + Send + Sync>;

/// All the storage of one cluster.
#[derive(Clone)]
#[non_exhaustive]
pub struct Logs {
    /// The Raft log or an external store.
    pub shared: Arc<dyn Log>,
    /// Present on Cornus's own storage nodes.
    pub quorum: Option<Arc<dyn Log>>,
    /// Fenced together with `shared`.
    pub checkpoints: Arc<dyn Checkpoints>,
}

impl Logs {
    pub fn new(shared: Arc<dyn Log>, quorum: Option<Arc<dyn Log>>, checkpoints: Arc<dyn Checkpoints>) -> Self {
        Self { shared, quorum, checkpoints }
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<dyn Log>> {
        self.quorum.iter().chain([&self.shared])
    }
}
