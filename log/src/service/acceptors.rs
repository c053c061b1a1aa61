//! A partition's set of acceptors: learning which it is, and hearing from a majority of it.

use std::sync::Arc;
use std::time::Duration;

use cornus_consensus::paxos::majority;
use cornus_net::env;
use cornus_proto::acceptor_call::Call;
use cornus_proto::{AcceptorCall, Body, Failure, FailureKind, Member, check_partition};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::RaftLog;
use super::replicas::Replicas;
use crate::Result;

pub(super) struct AcceptorSet {
    replicas: Arc<Replicas>,
    partition: u32,
    number: u64,
    members: Vec<Member>,
}

impl AcceptorSet {
    pub(super) fn size(&self) -> usize {
        self.members.len()
    }

    pub(super) fn check_all_are_linked(&self) -> Result<()> {
        self.members.iter().try_for_each(|member| self.replicas.link_to(member).map(drop))
    }

    /// Sends at once.
    pub(super) fn ask(&self, acceptor: usize, call: Call) -> impl Future<Output = Result<Body>> + use<> {
        let call = AcceptorCall {
            partition: self.partition,
            call: Some(call),
            set: self.number,
            set_size: self.size() as u32,
        };
        let sent = self.replicas.link_to(&self.members[acceptor]).map(|link| link.call(Body::Acceptor(call)));
        async { sent?.await }
    }

    /// Passes each acceptor's answer to `hear` until that has a verdict. Fails once too few are left
    /// to make a majority.
    pub(super) async fn gather<A, V, F: Future<Output = Result<A>>>(
        &self,
        limit: Duration,
        ask: impl Fn(usize) -> F,
        mut hear: impl FnMut(usize, A) -> Option<V>,
    ) -> Result<V> {
        let acceptors = self.members.len();
        let mut answers: FuturesUnordered<_> =
            (0..acceptors).map(|acceptor| ask(acceptor).map(move |answer| (acceptor, answer))).collect();
        let mut failures = Vec::new();
        let listening = async {
            while failures.len() <= acceptors - majority(acceptors) {
                match answers.next().await? {
                    (acceptor, Ok(answer)) => {
                        if let Some(verdict) = hear(acceptor, answer) {
                            return Some(verdict);
                        }
                    }
                    (_, Err(failure)) => failures.push(failure),
                }
            }
            None
        };
        let verdict = self.replicas.endpoint().patiently(limit, listening).await.ok().flatten();
        verdict.ok_or_else(|| match failures.into_iter().min_by_key(Failure::is_transient) {
            Some(refusal) if !refusal.is_transient() || refusal.is(FailureKind::Overloaded) => refusal,
            Some(cause) => Failure::unavailable(format_args!("no majority of the acceptors answers: {cause}")),
            None => Failure::unavailable("no majority of the acceptors answers"),
        })
    }
}

/// Each partition's set, as its Raft group last said. Acceptors refuse a call for a set that has
/// ended, so a stale answer costs a retry and never safety.
pub(super) struct AcceptorSets {
    raft: Arc<RaftLog>,
    known: Vec<Known>,
}

#[derive(Default)]
struct Known {
    set: Mutex<Option<Arc<AcceptorSet>>>,
    asking: tokio::sync::Mutex<()>,
}

impl AcceptorSets {
    pub(super) fn new(raft: Arc<RaftLog>) -> Arc<Self> {
        let sets = Arc::new(Self { known: (0..raft.partitions()).map(|_| Known::default()).collect(), raft });
        // Learnt ahead of need, so that no first commit pays for it or waits for an election.
        let learning = Arc::downgrade(&sets);
        env::spawn(async move {
            for partition in 0.. {
                let Some(sets) = learning.upgrade().filter(|sets| partition < sets.raft.partitions()) else { return };
                let _ = sets.get(partition).await;
            }
        });
        sets
    }

    pub(super) async fn get(&self, partition: u32) -> Result<Arc<AcceptorSet>> {
        check_partition(partition, self.raft.partitions())?;
        let known = &self.known[partition as usize];
        if let Some(set) = known.set.lock().clone() {
            return Ok(set);
        }
        self.learn(partition).boxed().await
    }

    /// After a failure. It does not hold the caller up for long: the set is most likely the same.
    pub(super) async fn refresh(&self, partition: u32) {
        if let Ok(_asking) = self.known[partition as usize].asking.try_lock() {
            let _ = env::timeout(self.raft.replicas().cluster().timers.unit() * 3, self.learn(partition).boxed()).await;
        }
    }

    async fn learn(&self, partition: u32) -> Result<Arc<AcceptorSet>> {
        let replicas = self.raft.replicas().clone();
        let mut retries = replicas.retries();
        let config = loop {
            match self.raft.group_config(partition).await? {
                config if config.acceptors.is_empty() => {
                    retries.after(Failure::unavailable("the cluster is still forming")).await?
                }
                config => break config,
            }
        };
        let learnt = Arc::new(AcceptorSet { replicas, partition, number: config.set, members: config.acceptors });
        let mut known = self.known[partition as usize].set.lock();
        let latest = known.take().filter(|known| known.number > learnt.number).unwrap_or(learnt);
        Ok(known.insert(latest).clone())
    }
}
