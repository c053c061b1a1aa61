//! Answers `Outcome`, by hosting an inquiry.

use std::sync::Arc;

use cornus_commit::{Decision, LogKind, Partition, Protocol};
use cornus_core::inquiry::{Inquiry, Question};
use cornus_core::wire;
use cornus_net::{Reply, env};
use cornus_proto::txn_message::Kind;
use cornus_proto::txn_reply::Outcome;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, Empty, Failure, FailureKind, LogOnce, Op, Record, State, TxnId, TxnRequest, line_message};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;

use super::answers::{bare, ended};
use crate::tenure::Tenure;

/// No clock is wrong by this factor. Seconds, milliseconds and nanoseconds are, taken for microseconds.
const WRONG_UNIT: u64 = 100;

/// An id that has no outcome gets a failure and not "unknown", which a caller would ask about again.
pub(crate) fn outcome(tenure: &Arc<Tenure>, id: TxnId, reply: Reply) {
    // This is how a gRPC client learns whether a node takes transactions, and the time to date them by.
    if id.micros == 0 {
        return reply.send(tenure.check_open().err().unwrap_or_else(|| malformed(tenure, id)));
    }
    let tenure = tenure.clone();
    env::spawn(async move {
        if id.is_read_only() {
            free_locks(&tenure, id).await;
            return reply.send(if is_malformed(&tenure, id) { malformed(&tenure, id) } else { read_only() });
        }
        reply.send(match settle(&tenure, id).await {
            Ok(Decision::Commit) => bare(Outcome::Committed),
            Ok(Decision::Abort) => bare(Outcome::Aborted),
            Err(failure) if failure.is(FailureKind::Invalid) => failure.into(),
            Err(failure) => ended(Outcome::Unknown, failure),
        });
    });
}

fn read_only() -> Failure {
    Failure::new(FailureKind::Forgotten, "it was read-only, so it changed nothing and left no record")
}

fn is_malformed(tenure: &Tenure, id: TxnId) -> bool {
    let now_us = tenure.clock().now();
    !(now_us / WRONG_UNIT..=now_us.saturating_mul(WRONG_UNIT)).contains(&id.micros)
}

/// Clients read the time from these words.
fn malformed(tenure: &Tenure, id: TxnId) -> Failure {
    Failure::invalid(format_args!(
        "the id is malformed: its time is {}, and the cluster's is {} microseconds since 1970",
        id.micros,
        tenure.clock().now()
    ))
}

/// Refuses to begin under an id that no retry would mend. It is not an abort, since it closes no slot.
pub(crate) fn check_id(tenure: &Tenure, request: &TxnRequest) -> Result<(), Failure> {
    // A read in one step runs under an id of the node's making.
    let uses_id = request.then() != Then::Commit || request.ops.iter().any(Op::writes);
    if request.step == 0 && uses_id && is_malformed(tenure, request.txn) {
        return Err(malformed(tenure, request.txn));
    }
    Ok(())
}

/// The slot of an id from the far future would not be trimmed until then, so nobody closes it.
pub(super) fn has_come(tenure: &Tenure, id: TxnId) -> bool {
    id.micros <= tenure.clock().now().saturating_add(tenure.timers.txn_lifetime.as_micros() as u64)
}

/// Decides the transaction if it is undecided. An abort also ends it wherever it is open.
pub(super) async fn settle(tenure: &Tenure, id: TxnId) -> Result<Decision, Failure> {
    if id.is_read_only() {
        return Err(read_only());
    }
    match inquire(tenure, id).await {
        Ok(Decision::Abort) => {
            free_locks(tenure, id).await;
            Ok(Decision::Abort)
        }
        Err(failure) if !failure.is_transient() && is_malformed(tenure, id) => Err(malformed(tenure, id)),
        finding => finding,
    }
}

/// So that the client's next attempt does not meet them.
pub(super) async fn free_locks(tenure: &Tenure, id: TxnId) {
    join_all(tenure.ask_everyone(id, Kind::Abandon(Empty {}))).await;
}

async fn inquire(tenure: &Tenure, id: TxnId) -> Result<Decision, Failure> {
    let logs = if tenure.logs.quorum.is_some() { &[LogKind::Quorum, LogKind::Shared][..] } else { &[LogKind::Shared] };
    let (mut asked, mut answers) = (Vec::new(), FuturesUnordered::new());
    let may_close = has_come(tenure, id) && !is_malformed(tenure, id);
    let mut inquiry = Inquiry::start(logs, tenure.cluster.partitions, may_close, &mut asked);
    loop {
        answers.extend(asked.drain(..).map(|question| ask(tenure, id, question)));
        let (question, answer) = answers.next().await.expect("an inquiry that goes on waits for an answer");
        if inquiry.waits_for(question)
            && let Some(finding) = inquiry.hear(question, answer, &mut asked)
        {
            return finding;
        }
    }
}

async fn ask(tenure: &Tenure, id: TxnId, question: Question) -> (Question, Result<Record, Failure>) {
    let answer = match question {
        Question::Read(log, slot) => tenure.store(log).read(slot, id).await,
        Question::Close(log, slot) => tenure.store(log).log_once(LogOnce::abort(slot, id)).await,
        Question::Ask(protocol, partition) => ask_owner(tenure, id, protocol, partition).await,
        Question::AwaitRun(partition) => await_run(tenure, id, partition).await,
    };
    (question, answer)
}

async fn ask_owner(tenure: &Tenure, id: TxnId, protocol: Protocol, partition: Partition) -> Result<Record, Failure> {
    let question = Body::Step(wire::message(id, tenure.partition, Kind::Ask(protocol.code())));
    let candidates = tenure.routes.candidates(partition);
    let mut answers: FuturesUnordered<_> =
        candidates.map(|link| link.call_within(tenure.timers.storage_call(), question.clone())).collect();
    while let Some(answer) = answers.next().await {
        if let Some(decision) = answer.ok().as_ref().and_then(wire::decision_in) {
            return Ok(Record::bare(State::decided(decision == Decision::Commit)));
        }
    }
    Err(Failure::unavailable(format_args!("partition {partition} does not know the outcome")))
}

async fn await_run(tenure: &Tenure, id: TxnId, partition: Partition) -> Result<Record, Failure> {
    let question = Body::Step(wire::line(id, tenure.partition, line_message::Kind::AwaitRun(Empty {})));
    tenure.routes.owner(partition)?.call_within(tenure.timers.storage_call(), question).await?;
    Ok(Record::bare(State::Commit))
}
