//! The Raft log: each call goes to its partition's leader, which is followed when it moves.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use cornus_net::env::{self, Instant};
use cornus_net::{Endpoint, Link};
use cornus_proto::log_call::Call;
use cornus_proto::{
    Body, ConfigureGroup, Failure, FailureKind, Fence, GroupConfig, KeysCall, ListBlobs, LogCall, LogDecisions,
    LogOnce, Owner, ReadBlob, ReadGroup, ReadOwner, ReadSlot, Record, Renew, ScanSlots, Slot, Trim, TxnId, WriteBlob,
    keys_call, reply,
};

use parking_lot::Mutex;

use super::decisions::in_batches;
use super::replicas::Replicas;
use crate::{Capabilities, Checkpoints, Log, Result};

pub struct RaftLog {
    replicas: Arc<Replicas>,
    /// The replica to try first, by partition.
    leaders: Vec<Mutex<Arc<str>>>,
}

enum Request {
    Log(Call),
    Keys(KeysCall),
}

impl Request {
    fn body(&self, relay: bool) -> Body {
        match self {
            Self::Log(call) if relay => Body::Relay(LogCall { call: Some(call.clone()) }),
            Self::Log(call) => Body::Log(LogCall { call: Some(call.clone()) }),
            Self::Keys(call) => Body::Keys(KeysCall { relay, ..call.clone() }),
        }
    }
}

impl RaftLog {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self::over(Arc::new(Replicas::new(endpoint, Arc::new(|_, _, _| {}))))
    }

    pub(super) fn over(replicas: Arc<Replicas>) -> Self {
        let cluster = replicas.cluster();
        let founding = cluster.founding_roster();
        let preferred = |partition| cluster.leaders(&founding, partition).into_iter().next().unwrap_or_default();
        let leaders = (0..cluster.partitions).map(|partition| Mutex::new(preferred(partition).into())).collect();
        Self { replicas, leaders }
    }

    pub(super) fn partitions(&self) -> u32 {
        self.leaders.len() as u32
    }

    pub(super) fn replicas(&self) -> &Arc<Replicas> {
        &self.replicas
    }

    /// What a partition's group has agreed on.
    pub async fn group_config(&self, partition: u32) -> Result<GroupConfig> {
        reply!(GroupConfig, self.call(Call::ReadGroup(ReadGroup { partition })).await?)
    }

    /// Replaces the configuration that `config` was read as. False if another write came first.
    pub async fn configure_group(&self, partition: u32, mut config: GroupConfig) -> Result<bool> {
        config.revision += 1;
        let call = Call::ConfigureGroup(ConfigureGroup { partition, config: config.clone() });
        Ok(reply!(GroupConfig, self.call(call).await?)? == config)
    }

    /// Makes any call of the service, and returns its reply.
    pub async fn call(&self, call: Call) -> Result<Body> {
        if let Call::LogDecisions(all) = call {
            return in_batches(all, |batch| self.call_noting_repeats(Call::LogDecisions(batch), true)).await;
        }
        let unsure = || Failure::unavailable("a reply was lost, so the swap may or may not have happened");
        // Versions never repeat, but "absent" does: sent again, a create could undo a later delete.
        let may_repeat = !matches!(&call, Call::CompareAndSwap(swap) if swap.expected_version == 0);
        match self.call_noting_repeats(call, may_repeat).await? {
            (Body::Swap(swap), true) if !swap.swapped => Err(unsure()),
            (reply, _) => Ok(reply),
        }
    }

    /// Also says whether an earlier attempt may have taken effect. Unless it `may_repeat`, it gives
    /// up after such an attempt.
    pub(super) async fn call_noting_repeats(&self, call: Call, may_repeat: bool) -> Result<(Body, bool)> {
        self.call_leader(call.validate(self.partitions())?, Request::Log(call), may_repeat).await
    }

    /// [`call_noting_repeats`](Self::call_noting_repeats), for a call on named keys.
    pub(super) async fn call_on_keys(
        &self,
        partition: u32,
        call: keys_call::Call,
        may_repeat: bool,
    ) -> Result<(Body, bool)> {
        let call = KeysCall { partition, relay: false, call: Some(call) };
        call.validate(self.partitions())?;
        self.call_leader(partition, Request::Keys(call), may_repeat).await
    }

    async fn call_leader(&self, partition: u32, call: Request, may_repeat: bool) -> Result<(Body, bool)> {
        if self.replicas.cluster().storage.is_empty() {
            return Err(Failure::invalid("this needs Cornus's own storage nodes, and the cluster file has none"));
        }
        let leader = &self.leaders[partition as usize];
        let mut retries = self.replicas.retries();
        let (mut repeated, mut redirected, mut stranded_since) = (false, false, None);
        loop {
            let tried = leader.lock().clone();
            let failure = match self.replicas.link(&tried) {
                Err(unreachable) => unreachable,
                Ok(link) => match self.attempt(&link, &call, may_repeat, &mut stranded_since).await {
                    Ok(reply) => return Ok((reply, repeated)),
                    Err(failure) => {
                        repeated |= failure.is(FailureKind::Unavailable);
                        failure
                    }
                },
            };
            // It names a node that is short of disk space, which no retry will change.
            if failure.is(FailureKind::Overloaded) && failure.hint.is_some() && !repeated {
                return Err(failure);
            }
            let hinted =
                failure.hint.as_deref().filter(|&hinted| hinted != &*tried && self.replicas.link(hinted).is_ok());
            let hinted = hinted.map(Arc::<str>::from);
            if matches!(failure.kind(), FailureKind::Unavailable | FailureKind::WrongNode) {
                // Of many calls that meet the same failure, only the first moves on.
                let mut leader = leader.lock();
                if *leader == tried {
                    *leader = hinted.clone().unwrap_or_else(|| self.replicas.after(&tried));
                }
            }
            let is_write = matches!(&call, Request::Keys(KeysCall { call: Some(keys_call::Call::Write(_)), .. }));
            if repeated && (!may_repeat || (is_write && !failure.is_transient())) {
                return Err(Failure::unavailable(format_args!("it may or may not have happened: {failure}")));
            }
            if hinted.is_none() || std::mem::replace(&mut redirected, true) {
                retries.after(failure).await?;
            }
        }
    }

    /// Calls one replica. If that follows a leader which cannot be reached from here, it is asked to
    /// pass the call on.
    async fn attempt(
        &self,
        link: &Link,
        call: &Request,
        may_repeat: bool,
        stranded_since: &mut Option<Instant>,
    ) -> Result<Body> {
        let timers = self.replicas.cluster().timers;
        if matches!(call, Request::Keys(_)) && link.revision() == 0 {
            return Err(Failure::invalid(format_args!("this call needs {} to be upgraded first", link.remote().node)));
        }
        let failure = match link.call_within(timers.attempt(), call.body(false)).await {
            Err(failure) if failure.is(FailureKind::WrongNode) => failure,
            answer => return answer,
        };
        let is_stranded = failure.hint.as_deref().is_some_and(|leader| self.replicas.link(leader).is_err());
        // The leader would see the follower's certificate, and that may not change the membership.
        if !is_stranded || link.revision() == 0 || matches!(call, Request::Log(Call::ConfigureGroup(_))) {
            return Err(failure);
        }
        // The leader may be dead. A call that has only one try waits out the election that would show it.
        if !may_repeat && stranded_since.get_or_insert_with(env::now).elapsed() < timers.election().1 * 3 {
            return Err(failure);
        }
        link.call_within(timers.attempt(), call.body(true)).await
    }
}

#[async_trait]
impl Log for RaftLog {
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    async fn log_once(&self, write: LogOnce) -> Result<Record> {
        reply!(Record, self.call(Call::LogOnce(write)).await?)
    }

    async fn log(&self, decisions: LogDecisions) -> Result<()> {
        self.call(Call::LogDecisions(decisions)).await.map(drop)
    }

    async fn read(&self, partition: u32, txn: TxnId) -> Result<Record> {
        reply!(Record, self.call(Call::ReadSlot(ReadSlot { partition, txn })).await?)
    }

    async fn scan(&self, mut scan: ScanSlots) -> Result<Vec<Slot>> {
        let mut slots = Vec::new();
        loop {
            let page = reply!(SlotPage, self.call(Call::ScanSlots(scan)).await?)?;
            slots.extend(page.slots);
            let Some(next) = page.next else { return Ok(slots) };
            scan.from = next;
        }
    }

    async fn owner(&self, partition: u32) -> Result<Owner> {
        reply!(Owner, self.call(Call::ReadOwner(ReadOwner { partition })).await?)
    }

    async fn fence(&self, fence: Fence) -> Result<Owner> {
        reply!(Owner, self.call(Call::Fence(fence)).await?)
    }

    async fn renew(&self, renew: Renew) -> Result<()> {
        self.call(Call::Renew(renew)).await.map(drop)
    }

    async fn trim(&self, trim: Trim) -> Result<()> {
        self.call(Call::Trim(trim)).await.map(drop)
    }
}

#[async_trait]
impl Checkpoints for RaftLog {
    async fn write(&self, write: WriteBlob) -> Result<()> {
        self.call(Call::WriteBlob(write)).await.map(drop)
    }

    async fn read(&self, partition: u32, name: &str) -> Result<Option<Bytes>> {
        Ok(reply!(Blob, self.call(Call::ReadBlob(ReadBlob { partition, name: name.to_owned() })).await?)?.value)
    }

    async fn list(&self, partition: u32, prefix: &str) -> Result<Vec<String>> {
        Ok(reply!(BlobNames, self.call(Call::ListBlobs(ListBlobs { partition, prefix: prefix.to_owned() })).await?)?
            .names)
    }
}
