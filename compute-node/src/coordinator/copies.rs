//! Keeps every answer true when a step may arrive many times, at any node.
//!
//! Each copy of a first step begins a run of its own. Four rules keep the runs from harming each other:
//!
//! - A partition admits an id once, and then hears only the run that it admitted (`shard::Seen`). So
//!   the transaction takes effect at most once.
//! - A run says "aborted" only once it has closed a slot without which no run can commit.
//! - A new owner knows only the ids that voted or committed, and may admit a later run beside one
//!   that its predecessor admitted. So a run gives its results only if no participant has changed hands.
//! - For the same reason a client might see one run's reads and commit another. So a transaction of
//!   several steps first wins a write-once claim, and then it has no rivals.

use std::sync::Arc;

use cornus_commit::{Decision, LogKind, Protocol, Voting};
use cornus_net::{Link, env};
use cornus_planted::{Bug, planted};
use cornus_proto::compute_status::Role;
use cornus_proto::txn_reply::Outcome;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, Empty, Failure, LogOnce, Position, Record, State, TxnId, TxnRequest};
use futures::future::join_all;

use super::answers::{Callers, Delivery, committed_before, ended};
use super::host::Host;
use super::{outcome, stray};
use crate::tenure::Tenure;
use cornus_core::wire;

/// Other runs of the transaction, which may exist now or later.
#[derive(Clone, Copy)]
pub(super) struct Rivals {
    /// A partition in whose slot every run must vote, if one is known.
    witness: Option<u32>,
    /// Otherwise each node takes its own default, and another run may use other slots.
    pub(super) names_protocol: bool,
}

impl Rivals {
    pub(super) fn of(tenure: &Tenure, first: &TxnRequest, protocol: Protocol, delivery: Delivery) -> Option<Self> {
        let names_protocol = !first.protocol.is_empty();
        let votes_at_once = names_protocol && first.then() == Then::Commit && protocol.voting() != Voting::WithDecision;
        (delivery == Delivery::Repeatable)
            .then(|| Self { witness: first_partition(tenure, first).filter(|_| votes_at_once), names_protocol })
    }
}

fn first_partition(tenure: &Tenure, request: &TxnRequest) -> Option<u32> {
    request.ops.first().map(|op| tenure.cluster.partition_of(&op.key))
}

/// Succeeds for at most one run. The claim is an abort, which any node may write, in the slot of the
/// id's read-only twin, which no transaction uses. Only its writer gets its random position back.
pub(super) fn claim(tenure: &Tenure, first: &TxnRequest) -> impl Future<Output = Result<(), Failure>> + use<> {
    let (id, position) = (first.txn, Some(Position { epoch: 0, sequence: env::random() | 1 }));
    let write = LogOnce {
        record: Record { position, ..Record::bare(State::Abort) },
        ..LogOnce::abort(first_partition(tenure, first).unwrap_or(0), TxnId { nonce: id.nonce | 1, ..id })
    };
    let written = tenure.log_once(LogKind::Shared, write);
    async move {
        if written.await?.position != position && !planted(Bug::CopiesAreBelieved) {
            return Err(Failure::unavailable(format_args!(
                "transaction {id} has begun before; if that answer was lost, roll it back and begin another"
            )));
        }
        Ok(())
    }
}

/// Answers for a run that has ended without a commit, with "aborted" if that is true of all runs.
pub(super) fn answer_abort(
    tenure: &Arc<Tenure>,
    id: TxnId,
    protocol: Protocol,
    rivals: Option<Rivals>,
    failure: Failure,
    callers: Callers,
) {
    let answer = move |tenure: &Tenure, outcome, failure| {
        tenure.metrics.ended(id, protocol, outcome, &failure);
        callers.send(ended(outcome, failure));
    };
    let met_rival = wire::is_repeat(&failure);
    let failure = if met_rival { Failure::unavailable("two copies of it met, and neither committed") } else { failure };
    if (rivals.is_none() && !met_rival) || id.is_read_only() || planted(Bug::AbortIgnoresCopies) {
        return answer(tenure, Outcome::Aborted, failure);
    }
    let tenure = tenure.clone();
    env::spawn(async move {
        // A rival may hold locks, which only a full settlement frees.
        let witness = rivals.and_then(|rivals| rivals.witness).filter(|_| !met_rival);
        if met_rival {
            let_rival_finish(&tenure, id).await;
        }
        match close(&tenure, id, protocol, witness).await {
            Ok(Decision::Abort) => answer(&tenure, Outcome::Aborted, failure),
            Ok(Decision::Commit) => answer(&tenure, Outcome::Unknown, committed_before(id)),
            Err(cause) if met_rival => answer(&tenure, Outcome::Unknown, cause),
            Err(cause) => {
                let message = format_args!("{failure}; and a copy of it might yet commit: {cause}");
                answer(&tenure, Outcome::Unknown, Failure::new(cause.kind(), message));
            }
        }
    });
}

/// Closing the slots at once would abort every transaction that a proxy hedges.
async fn let_rival_finish(tenure: &Tenure, id: TxnId) {
    let deadline = env::now() + tenure.timers.commit_step();
    while stray::find(tenure, id).await.is_some() && env::now() < deadline {
        env::sleep(tenure.timers.unit() / 6).await;
    }
}

async fn close(tenure: &Tenure, id: TxnId, protocol: Protocol, witness: Option<u32>) -> Result<Decision, Failure> {
    if let Some(witness) = witness.filter(|_| outcome::has_come(tenure, id)) {
        match tenure.log_once(protocol.log(), LogOnce::abort(witness, id)).await?.state() {
            State::Abort => return Ok(Decision::Abort),
            State::Commit => return Ok(Decision::Commit),
            State::Yes | State::Forgotten | State::Empty => {}
        }
    }
    outcome::settle(tenure, id).await
}

/// Sends the answer to a commit. If a later owner `may_have_run_it` again, with other results, it first makes
/// sure that there has been none.
pub(super) fn answer_commit(tenure: &Tenure, host: &Host, may_have_run_it: bool, answer: Body, callers: Callers) {
    if !may_have_run_it {
        return callers.send(answer);
    }
    let lapsed = host.run.participants().filter(|(_, participant)| participant.lease_until <= env::now().0);
    let asked: Vec<_> = lapsed
        .filter_map(|(partition, participant)| Some(still_owns(tenure, host.link(partition)?, participant.epoch)))
        .collect();
    if asked.is_empty() {
        return callers.send(answer);
    }
    env::spawn(async move {
        if join_all(asked).await.into_iter().all(|owns| owns) {
            return callers.send(answer);
        }
        let doubt = "a partition changed hands during the commit, so the results are lost; ask for the outcome";
        callers.send(ended(Outcome::Unknown, Failure::unavailable(doubt)));
    });
}

fn still_owns(tenure: &Tenure, link: &Link, epoch: u64) -> impl Future<Output = bool> + use<> {
    let status = link.call_within(tenure.timers.attempt(), Body::AskStatus(Empty {}));
    async move {
        matches!(status.await, Ok(Body::ComputeStatus(status)) if (status.role(), status.epoch) == (Role::Serving, epoch))
    }
}
