//! The quorum log: the caller replicates to Paxos acceptors itself. `cornus_consensus::paxos` has
//! the rules; this file sends the messages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cornus_consensus::paxos::{Finding, Proposer, Step, Survey, majority};
use cornus_net::env::{self, Slice};
use cornus_planted::{Bug, planted};
use cornus_proto::acceptor_call::Call;
use cornus_proto::{
    Accept, Ballot, Body, Decided, Failure, FailureKind, Fence, Instance, LogDecisions, LogOnce, Owner, ReadOwner,
    Record, Renew, ScanSlots, Slot, State, Trim, TxnId, Witnessed, reply,
};
use futures::stream::{self, FuturesUnordered};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::RaftLog;
use super::acceptors::{AcceptorSet, AcceptorSets};
use super::decisions::in_batches;
use super::replicas::Replicas;
use crate::api::ProposalListener;
use crate::{Capabilities, Log, Result};

/// Slots that a takeover settles at once.
const SETTLING_AT_ONCE: usize = 256;

pub(super) struct QuorumLog {
    replicas: Arc<Replicas>,
    sets: Arc<AcceptorSets>,
}

impl QuorumLog {
    pub(super) fn new(raft: Arc<RaftLog>) -> Self {
        Self { replicas: raft.replicas().clone(), sets: AcceptorSets::new(raft) }
    }

    /// The answers of a majority of one set, with retries.
    async fn majority_of<A, F: Future<Output = Result<A>>>(
        &self,
        partition: u32,
        limit: Duration,
        ask: impl Fn(Arc<AcceptorSet>, usize) -> F,
    ) -> Result<Vec<A>> {
        let mut retries = self.replicas.retries();
        loop {
            let (set, mut answers) = (self.sets.get(partition).await?, Vec::new());
            let hear = |_, answer| {
                answers.push(answer);
                (answers.len() >= majority(set.size())).then_some(())
            };
            match set.gather(limit, |acceptor| ask(set.clone(), acceptor), hear).await {
                Ok(()) => return Ok(answers),
                Err(failure) => retries.after(failure).await?,
            }
            self.sets.refresh(partition).await;
        }
    }

    async fn tell(&self, partition: u32, call: Call) -> Result<Vec<Body>> {
        let limit = self.replicas.cluster().timers.attempt();
        self.majority_of(partition, limit, |set, acceptor| set.ask(acceptor, call.clone())).await
    }

    /// Runs Paxos from this round up until the slot has a value. A write of `Empty` is a read.
    async fn choose(&self, write: LogOnce, mut round: u64) -> Result<Record> {
        let (partition, txn) = (write.partition, write.txn);
        let mut retries = self.replicas.retries();
        loop {
            let (set, started) = (self.sets.get(partition).await?, env::now());
            let ballot = Ballot { round, proposer: if round == 0 { 0 } else { env::random() } };
            let first_try = round == 0;
            round = round.saturating_add(1);
            match self.attempt(&set, write.clone(), ballot).await {
                Ok(Step::Chosen { record, decided }) => {
                    let decide =
                        |commit| Call::Decide(LogDecisions { partition, decisions: vec![Decided { txn, commit }] });
                    match (record.state(), decided) {
                        // One acceptor may be alone with the decision, and the next caller must not
                        // be told what the slot held before it.
                        (State::Commit, true) => drop(self.tell(partition, decide(true)).await?),
                        (State::Abort, true) => drop(self.tell(partition, decide(false)).await?),
                        // An abort is final. Saying so spares every later takeover this slot.
                        (State::Abort, false) => {
                            (0..set.size()).for_each(|acceptor| drop(set.ask(acceptor, decide(false))))
                        }
                        _ => {}
                    }
                    return Ok(record);
                }
                Ok(Step::Preempted { round: rival }) => {
                    round = round.max(rival.saturating_add(1));
                    if !first_try {
                        retries.yield_to_rival(started.elapsed());
                        retries.after(Failure::unavailable("rival proposers keep preempting each other")).await?;
                    }
                }
                // A higher ballot is always given room, since termination must go on in a full log.
                Err(full) if first_try && full.is(FailureKind::Overloaded) => return Err(full),
                Ok(Step::Refused(failure)) | Err(failure) => {
                    retries.after(failure).await?;
                    self.sets.refresh(partition).await;
                }
                Ok(Step::Wait | Step::Send(_)) => retries.after(Failure::unexpected_reply()).await?,
            }
        }
    }

    async fn attempt(&self, set: &AcceptorSet, write: LogOnce, ballot: Ballot) -> Result<Step> {
        let (mut proposer, mut call) = Proposer::start(write, ballot, set.size());
        loop {
            let with_intent = |answer| match answer? {
                Body::Witnessed(Witnessed { reply, protocol }) => Ok((reply, Some(protocol))),
                plain => Ok((reply!(AcceptorReply, plain)?, None)),
            };
            let ask = |acceptor| set.ask(acceptor, call.clone()).map(with_intent);
            let hear = |acceptor, (reply, intent)| {
                let step = match intent {
                    Some(protocol) => proposer.step_witnessed(acceptor, Witnessed { reply, protocol }),
                    None => proposer.step(acceptor, reply),
                };
                Some(step).filter(|step| *step != Step::Wait)
            };
            match set.gather(self.replicas.cluster().timers.attempt(), ask, hear).await? {
                Step::Send(next) => call = next,
                end => return Ok(end),
            }
        }
    }

    async fn instances(
        &self,
        set: Arc<AcceptorSet>,
        acceptor: usize,
        epoch: u64,
        close: bool,
    ) -> Result<Vec<Vec<Instance>>> {
        let (mut pages, mut next) = (Vec::new(), Some(TxnId::default()));
        while let Some(from) = next {
            let asked = set.ask(acceptor, Call::Survey(cornus_proto::Survey { epoch, close, from }));
            let answer = self.replicas.endpoint().patiently(self.replicas.cluster().timers.attempt() * 2, asked).await;
            let page = reply!(InstancePage, answer.map_err(Failure::unavailable)??)?;
            pages.push(page.instances);
            next = page.next;
        }
        Ok(pages)
    }

    async fn survey(&self, partition: u32, epoch: u64, close: bool) -> Result<Survey> {
        let mut survey = Survey::default();
        // Each page has its own time limit.
        let answers =
            self.majority_of(partition, Duration::MAX, |set, acceptor| self.instances(set, acceptor, epoch, close));
        for pages in answers.await? {
            let mut slice = Slice::begin();
            survey.add(Vec::new());
            for page in pages {
                env::spend(page.len(), 0);
                survey.add_more(page);
                slice.pause().await;
            }
        }
        Ok(survey)
    }

    /// Surveys a majority, and adds to `settled` every slot that it lacks.
    async fn settle(
        &self,
        partition: u32,
        epoch: u64,
        close: bool,
        settled: &mut BTreeMap<TxnId, Record>,
    ) -> Result<()> {
        let survey = self.survey(partition, epoch, close).await?;
        // An earlier owner can have agreed only to what every acceptor had before the first survey fenced it.
        let mut intents =
            if close || planted(Bug::SuccessorDropsIntents) { BTreeMap::new() } else { survey.intents_on_all() };
        let (mut findings, mut slice) = (Vec::new(), Slice::begin());
        for (txn, finding) in survey.findings() {
            if !settled.contains_key(&txn) {
                findings.push((txn, finding));
            }
            slice.pause().await;
        }
        let mut found = stream::iter(findings)
            .map(|(txn, finding)| self.resolve(partition, epoch, txn, finding, intents.remove(&txn)))
            .buffered(SETTLING_AT_ONCE);
        let mut decisions = Vec::new();
        while let Some((Slot { txn, record }, known_to_majority)) = found.try_next().await? {
            if record.state() == State::Commit && !known_to_majority {
                decisions.push(Decided { txn, commit: true });
            }
            settled.insert(txn, record);
            env::spend(1, 0);
            slice.pause().await;
        }
        if decisions.is_empty() { Ok(()) } else { self.log(LogDecisions { partition, decisions }).await }
    }

    /// A slot that is left empty gives its intent.
    async fn resolve(
        &self,
        partition: u32,
        epoch: u64,
        txn: TxnId,
        finding: Finding,
        intent: Option<Record>,
    ) -> Result<(Slot, bool)> {
        let close = LogOnce { epoch, first_writer: intent.is_none(), ..LogOnce::abort(partition, txn) };
        let (record, known_to_majority) = match finding {
            Finding::Settled(record) => (record, true),
            Finding::Decided(record) => (record, false),
            Finding::Open(seen) => match self.choose(close, 1).await? {
                empty if empty.state() == State::Empty => (intent.ok_or_else(|| Failure::fenced(epoch + 1))?, false),
                bare if bare.state() == State::Commit && bare.data.is_empty() => {
                    (Record { state: bare.state, ..seen }, false)
                }
                chosen => (chosen, false),
            },
        };
        Ok((Slot { txn, record }, known_to_majority))
    }
}

#[async_trait]
impl Log for QuorumLog {
    fn capabilities(&self) -> Capabilities {
        Capabilities { confirms_commits: true, ..Capabilities::default() }
    }

    async fn witness(&self, LogOnce { partition, txn, record, .. }: LogOnce) -> Result<u64> {
        let set = self.sets.get(partition).await?;
        set.check_all_are_linked()?;
        let call = Call::Accept(Accept { txn, record, ..Accept::default() });
        let mut answers: FuturesUnordered<_> =
            (0..set.size()).map(|acceptor| set.ask(acceptor, call.clone())).collect();
        let (needed, mut epoch) =
            (if planted(Bug::FastQuorumIsMajority) { majority(set.size()) } else { set.size() }, 0);
        for _ in 0..needed {
            let reply = reply!(AcceptorReply, answers.next().await.expect("each acceptor was asked")?)?;
            if !reply.granted {
                return Err(Failure::new(FailureKind::Conflict, "an acceptor has not kept the intent"));
            }
            epoch = epoch.max(reply.epoch);
        }
        Ok(epoch)
    }

    fn forward_proposals(&self, listener: ProposalListener) {
        self.replicas.learner().proposals.get_or_init(|| listener);
    }

    async fn log_once(&self, write: LogOnce) -> Result<Record> {
        write.validate()?;
        let round = u64::from(!write.first_writer || write.record.state() == State::Abort);
        Ok(Record { data: Default::default(), ..self.choose(write, round).await? })
    }

    async fn log(&self, decisions: LogDecisions) -> Result<()> {
        in_batches(decisions, |batch| self.tell(batch.partition, Call::Decide(batch))).await.map(drop)
    }

    async fn read(&self, partition: u32, txn: TxnId) -> Result<Record> {
        Ok(self.choose(LogOnce { partition, txn, ..LogOnce::default() }, 0).await?.without_data())
    }

    /// The takeover. It looks at every slot whatever `from` says, since closing voids what it skips.
    async fn scan(&self, scan: ScanSlots) -> Result<Vec<Slot>> {
        let mut settled = BTreeMap::new();
        let ScanSlots { partition, epoch, from } = scan;
        // All that was chosen is chosen again before the old epochs are closed, which would void it.
        self.settle(partition, epoch, false, &mut settled).await?;
        self.settle(partition, epoch, true, &mut settled).await?;
        let (mut slots, mut late_survey, mut slice) = (Vec::new(), None, Slice::begin());
        for (txn, mut record) in settled {
            if late_survey.is_none() && Survey::lacks_record(&record) {
                late_survey = Some(self.survey(partition, epoch, true).await?);
            }
            if let Some(survey) = &late_survey {
                survey.complete(txn, &mut record);
            }
            if txn >= from && record.needs_recovery() {
                slots.push(Slot { txn, record });
            }
            slice.pause().await;
        }
        Ok(slots)
    }

    async fn owner(&self, partition: u32) -> Result<Owner> {
        latest_owner(self.tell(partition, Call::ReadOwner(ReadOwner { partition })).await?)
    }

    async fn fence(&self, fence: Fence) -> Result<Owner> {
        latest_owner(self.tell(fence.partition, Call::Fence(fence)).await?)
    }

    async fn renew(&self, renew: Renew) -> Result<()> {
        self.tell(renew.partition, Call::Renew(renew)).await.map(drop)
    }

    async fn trim(&self, trim: Trim) -> Result<()> {
        self.tell(trim.partition, Call::Trim(trim)).await.map(drop)
    }
}

/// The latest epoch and the latest renewal, which need not come from the same acceptor.
fn latest_owner(replies: Vec<Body>) -> Result<Owner> {
    replies.into_iter().try_fold(Owner::default(), |latest, reply| {
        let other = reply!(Owner, reply)?;
        let (epoch, claim) = (latest.epoch, latest.claim).max((other.epoch, other.claim));
        Ok(Owner { epoch, claim, lease: std::cmp::max_by_key(latest.lease, other.lease, |lease| lease.pulse) })
    })
}
