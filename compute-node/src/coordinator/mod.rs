//! The coordinator's side: a task for each transaction, from a client's first request to its answer.

mod commit;
mod execute;
mod outcome;
mod sessions;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cornus_commit::Protocol;
use cornus_net::env::{self, Instant};
use cornus_net::{Link, Reply};
use cornus_proto::txn_message::Kind;
use cornus_proto::txn_reply::Outcome;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, Failure, FailureKind, OpResult, RedoPart, Timing, TxnId, TxnReply, TxnRequest, TxnSize};
pub(crate) use outcome::outcome;
pub(crate) use sessions::Sessions;
use sessions::{Mail, Mailbox};

use crate::term::Term;
use crate::wire;

struct Session {
    term: Arc<Term>,
    id: TxnId,
    protocol: Protocol,
    early_release: bool,
    mailbox: Mailbox,
    size: TxnSize,
    participants: BTreeMap<u32, Participation>,
    timing: Timing,
}

/// One partition that holds locks for the transaction.
struct Participation {
    /// To the node that granted them.
    link: Link,
    steps: u32,
    writes: bool,
    epoch: u64,
    lease_until: Instant,
    /// Its writes, when they are this node's to log.
    redo: Option<RedoPart>,
}

fn ended(outcome: Outcome, failure: Failure) -> Body {
    Body::TxnReply(TxnReply { outcome: outcome.into(), failure: Some(failure), ..TxnReply::default() })
}

/// Takes one request from a client.
pub(crate) fn handle(term: &Arc<Term>, request: TxnRequest, reply: Reply) {
    if request.step > 0 {
        return term
            .sessions
            .deliver(request, reply)
            .into_iter()
            .for_each(|(late, reply)| not_open(term, &late, reply));
    }
    // This is a failure, not an abort: the client may take the same id to another node.
    if let Err(closing) = term.check_open() {
        return reply.send(closing);
    }
    match Session::open(term, &request, reply.link()) {
        Ok((session, deadline)) => env::spawn(session.run(deadline, request, reply)),
        Err((outcome, failure)) => {
            term.metrics.ended(
                request.txn,
                request.protocol.parse().unwrap_or(term.cluster.protocol),
                outcome,
                &failure,
            );
            reply.send(ended(outcome, failure));
        }
    }
}

/// A commit for a transaction that is not open may be a copy of one that went through, so only the
/// logs can say that it aborted.
fn not_open(term: &Arc<Term>, request: &TxnRequest, reply: Reply) {
    let gone = Failure::unavailable(
        "the transaction is no longer open: it outlived its time limit, or its coordinator was replaced",
    );
    if request.then() != Then::Commit {
        return reply.send(ended(Outcome::Aborted, gone));
    }
    let (term, id) = (term.clone(), request.txn);
    env::spawn(async move {
        let aborted = outcome::settle(&term, id).await == Ok(cornus_commit::Decision::Abort);
        reply.send(ended(if aborted { Outcome::Aborted } else { Outcome::Unknown }, gone));
    });
}

impl Session {
    fn open(term: &Arc<Term>, request: &TxnRequest, client: &Link) -> Result<(Self, Instant), (Outcome, Failure)> {
        let invalid = |error: &dyn std::fmt::Display| (Outcome::Aborted, Failure::invalid(error));
        let protocol = match request.protocol.as_str() {
            "" => term.cluster.protocol,
            name => name.parse().map_err(|error| invalid(&error))?,
        };
        term.cluster.check_protocol(protocol).map_err(|error| invalid(&error))?;
        if request.early_release && !protocol.allows_early_release() {
            return Err(invalid(&format_args!("{protocol} cannot release locks early")));
        }
        let (id, lifetime, now_us) = (request.txn, term.timers.txn_lifetime, env::wall_micros());
        if Duration::from_micros(now_us.abs_diff(id.micros)) >= lifetime {
            let message = "the time in the transaction's id is far from this node's: one of the two clocks is wrong";
            return Err((Outcome::Aborted, Failure::unavailable(message)));
        }
        let session = Self {
            mailbox: term.sessions.open(id, client, term.cluster.partitions)?,
            term: term.clone(),
            id,
            protocol,
            early_release: request.early_release,
            size: TxnSize::default(),
            participants: BTreeMap::new(),
            timing: Timing::default(),
        };
        Ok((session, env::now() + lifetime - Duration::from_micros(now_us.saturating_sub(id.micros))))
    }

    async fn run(mut self, deadline: Instant, mut request: TxnRequest, mut reply: Reply) {
        for step in 0.. {
            let then = request.then();
            let executed = match then {
                Then::RollBack => Err(Failure::new(FailureKind::RolledBack, "the client rolled it back")),
                _ if request.step != step => {
                    Err(Failure::invalid(format_args!("step {} came in place of step {step}", request.step)))
                }
                _ => self.execute(request.ops, then == Then::StayOpen).await,
            };
            match executed {
                Ok(results) if then == Then::Commit => return self.commit(results, reply).await,
                Ok(results) => reply.send(self.answer(Outcome::Open, results)),
                Err(failure) => {
                    self.abort();
                    return reply.send(self.fail(Outcome::Aborted, failure));
                }
            }
            match env::timeout_at(deadline, self.next_request()).await {
                Ok(Some(next)) => (request, reply) = next,
                _ => {
                    let reason = "its client left, its time ran out, or its coordinator is stopping";
                    self.term.metrics.aborted(self.id, self.protocol, "abandoned", reason);
                    return self.abort();
                }
            }
        }
    }

    async fn next_request(&mut self) -> Option<(TxnRequest, Reply)> {
        loop {
            match self.mailbox.recv().await? {
                Mail::Request(next) => return Some(*next),
                Mail::Abort => return None,
                Mail::Vote(..) | Mail::Hurry => {}
            }
        }
    }

    fn answer(&mut self, outcome: Outcome, results: Vec<OpResult>) -> Body {
        let timing = Timing { participants: self.participants.len() as u32, ..std::mem::take(&mut self.timing) };
        if outcome == Outcome::Committed {
            let writes = self.participants.values().any(|participant| participant.writes);
            self.term.metrics.committed(self.id, self.protocol, writes, &timing);
        }
        Body::TxnReply(TxnReply { outcome: outcome.into(), results, failure: None, timing })
    }

    fn fail(&self, outcome: Outcome, failure: Failure) -> Body {
        self.term.metrics.ended(self.id, self.protocol, outcome, &failure);
        ended(outcome, failure)
    }

    /// Only before any vote has been asked for.
    fn abort(&self) {
        self.participants.keys().for_each(|&partition| self.send(partition, Kind::Decision(false)));
    }

    fn send(&self, partition: u32, kind: Kind) {
        if let Some(participant) = self.participants.get(&partition) {
            participant.link.send(wire::message(self.id, self.term.partition, kind));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.term.sessions.close(self.id, self.size.bytes());
        // The client may have sent its next step just as the transaction timed out.
        self.mailbox.close();
        while let Ok(mail) = self.mailbox.try_recv() {
            if let Mail::Request(late) = mail {
                late.1.send(ended(Outcome::Unknown, Failure::unavailable("the transaction had just ended")));
            }
        }
    }
}
