//! A task for each run of a transaction, from a client's first request to its last answer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cornus_commit::Protocol;
use cornus_core::coordinator::{Answer, Event, Manner, Shares};
use cornus_net::env::{self, Slice};
use cornus_net::{Link, Reply};
use cornus_proto::txn_reply::Outcome;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, Failure, FailureKind, Op, OpResult, TxnId, TxnReply, TxnRequest, TxnSize};

use super::answers::{Callers, Delivery, ended};
use super::copies::{self, Rivals};
use super::host::{Host, Next};
use super::stray;
use crate::seniority::Likeness;
use crate::sessions::{Mail, Mailbox, WAITING_REQUESTS};
use crate::tenure::Tenure;

/// Copies of a step make several runs, of which at most one commits.
pub(super) struct Session {
    tenure: Arc<Tenure>,
    id: TxnId,
    protocol: Protocol,
    manner: Manner,
    likeness: Likeness,
    delivery: Delivery,
    host: Host,
    /// `None` if no other run can commit.
    rivals: Option<Rivals>,
    /// The step under way or last answered, by which to know its copies.
    last_step: Option<TxnRequest>,
    /// That step's answer, for its copies, and the bytes that this counts for.
    last_answer: Option<(Body, usize)>,
    mailbox: Mailbox,
    /// What has come for the session while a step was under way, and must wait for its end.
    put_aside: VecDeque<Mail>,
    size: TxnSize,
    /// Whether its first step has results.
    reads: bool,
}

impl Session {
    pub(super) fn open(
        tenure: &Arc<Tenure>,
        request: &TxnRequest,
        protocol: Protocol,
        asked: Manner,
        delivery: Delivery,
        client: &Link,
    ) -> Result<Self, Failure> {
        tenure.cluster.check_protocol(protocol).map_err(Failure::invalid)?;
        // A standby that could not read its slots might take a partition over.
        if !protocol.is_in_first_release()
            && let Some(old) = tenure.routes.old_peer()
        {
            let node = &old.remote().node;
            return Err(Failure::invalid(format_args!(
                "{node} runs a release that lacks {protocol}; upgrade it first"
            )));
        }
        if request.early_release && !protocol.allows_early_release() {
            return Err(Failure::invalid(format_args!("{protocol} cannot release locks early")));
        }
        let (id, now_us) = (request.txn, tenure.clock().now());
        // Its commit may go into this partition's slot, so it must be above this partition's floor too.
        if Duration::from_micros(now_us.abs_diff(id.micros)) >= tenure.timers.txn_lifetime
            || id < tenure.shard.lock().floor()
        {
            return Err(Failure::unavailable(format_args!(
                "the time in the transaction's id is far from the cluster's, which is {now_us}: a clock is wrong"
            )));
        }
        let mailbox =
            tenure.sessions.open(id, (delivery == Delivery::Once).then(|| client.id()), tenure.cluster.partitions)?;
        let (likeness, is_mixed) = (Likeness::of(client.id(), request), tenure.has_old_peer.load(Ordering::Relaxed));
        let manner = Manner {
            separate_execution: asked.separate_execution || is_mixed,
            no_wait: asked.no_wait || is_mixed,
            early_release: request.early_release,
            has_copies: delivery == Delivery::Repeatable,
            // Not the id's time, with which a client could jump the line.
            since_us: tenure
                .seniority
                .lock()
                .take(likeness, env::now())
                .map_or(now_us, |since_us| since_us.min(now_us)),
            line_us: 0,
        };
        Ok(Self {
            mailbox,
            put_aside: VecDeque::new(),
            tenure: tenure.clone(),
            id,
            protocol,
            manner,
            likeness,
            delivery,
            host: Host::new(tenure, id, protocol, manner),
            rivals: None,
            last_step: None,
            last_answer: None,
            size: TxnSize::default(),
            reads: request.ops.iter().any(Op::has_result),
        })
    }

    pub(super) async fn run(mut self, rivals: Option<Rivals>, mut request: TxnRequest, mut reply: Reply) {
        self.rivals = rivals;
        let age = Duration::from_micros(self.tenure.clock().now().saturating_sub(self.id.micros));
        let deadline = env::now() + self.tenure.timers.txn_lifetime - age;
        for step in 0.. {
            self.last_step = (self.delivery == Delivery::Repeatable).then(|| request.clone());
            self.forget_last_answer();
            let mut callers = Callers::from(reply);
            match self.take_step(step, request, &mut callers).await {
                Ok(answer) => self.answer(answer, callers),
                Err(lost_claim) => callers.send(lost_claim.into()),
            }
            // After "unknown", others may still depend on this node for the decision.
            while self.host.run.is_committing() {
                self.advance(None).await;
            }
            if self.host.run.has_ended() {
                return;
            }
            match env::timeout_at(deadline, self.next_request(step)).await {
                Ok(Some(next)) => (request, reply) = next,
                _ => {
                    let reason = "its client left, its time ran out, or its coordinator is stopping";
                    self.tenure.metrics.aborted(self.id, self.protocol, "abandoned", reason);
                    return drop(self.host.handle(Event::Abandon));
                }
            }
        }
    }

    /// It fails if another run has claimed the transaction.
    async fn take_step(&mut self, step: u32, request: TxnRequest, callers: &mut Callers) -> Result<Answer, Failure> {
        let commits = match request.then() {
            Then::RollBack => {
                return Ok(self.give_up(Failure::new(FailureKind::RolledBack, "the client rolled it back")));
            }
            _ if request.step != step => {
                let cause = format_args!("step {} came in place of step {step}", request.step);
                return Ok(self.give_up(Failure::invalid(cause)));
            }
            then => then == Then::Commit,
        };
        if commits || self.rivals.is_none() {
            return Ok(self.execute(request.ops, commits, callers).await);
        }
        let claiming = copies::claim(&self.tenure, &request);
        let (answer, claimed) = futures::join!(self.execute(request.ops, false, callers), claiming);
        claimed.inspect_err(|_| drop(self.host.handle(Event::Abandon)))?;
        self.rivals = None;
        Ok(answer)
    }

    async fn execute(&mut self, mut ops: Vec<Op>, commits: bool, callers: &mut Callers) -> Answer {
        let before = self.size.bytes();
        let within_limits = self.size.add(&ops);
        if let Err(too_large) = within_limits.and(self.tenure.sessions.reserve(self.size.bytes() - before)) {
            return self.give_up(too_large);
        }
        let is_lone_read = self.id.is_read_only() && commits && self.host.run.participants().next().is_none();
        let deadline = env::now() + self.tenure.timers.lock_wait();
        loop {
            let again = is_lone_read.then(|| ops.clone());
            let answer = self.run_step(ops, commits, callers).await;
            // Nobody has seen anything of it, so a read that has given way starts again, as old as it was.
            let has_given_way = matches!(&answer, Answer::Aborted { cause, .. } if cause.is(FailureKind::Conflict))
                && self.has_given_way();
            let Some(again) = again.filter(|_| has_given_way && env::now() < deadline) else { return answer };
            (ops, self.host) = (again, Host::new(&self.tenure, self.id, self.protocol, self.manner));
        }
    }

    /// The notice may have come together with the refusal that it caused.
    fn has_given_way(&mut self) -> bool {
        while let Ok(mail) = self.mailbox.try_recv() {
            match mail {
                Mail::Message(message) => drop(self.host.handle(Event::Message(message))),
                mail => self.put_aside.push_back(mail),
            }
        }
        self.host.run.has_given_way()
    }

    async fn run_step(&mut self, ops: Vec<Op>, commits: bool, callers: &mut Callers) -> Answer {
        let (mut shares, mut slice) = (Shares::with_capacity(ops.len()), Slice::begin());
        for op in ops {
            if shares.add(op, self.tenure.cluster.partitions) {
                slice.pause().await;
            }
        }
        let mut answer = self.host.handle(Event::Step { shares, commits });
        loop {
            match answer {
                Some(answer) => return answer,
                None => answer = self.advance(Some(callers)).await,
            }
        }
    }

    fn give_up(&mut self, cause: Failure) -> Answer {
        self.host.handle(Event::Abandon);
        Answer::Aborted { cause, is_in_a_slot: false }
    }

    /// Gives the run its next event. `callers` wait for the commit's answer.
    async fn advance(&mut self, callers: Option<&mut Callers>) -> Option<Answer> {
        let is_committing = self.host.run.is_committing();
        let next = match self.put_aside.pop_front_if(|_| is_committing) {
            Some(mail) => Next::Mail(mail),
            None => self.host.next(&mut self.mailbox).await,
        };
        let event = match next {
            Next::Mail(mail @ (Mail::Request(_) | Mail::Abort)) if !is_committing => {
                let is_first_abort = || !self.put_aside.iter().any(|mail| matches!(mail, Mail::Abort));
                if self.put_aside.len() < WAITING_REQUESTS || (matches!(mail, Mail::Abort) && is_first_abort()) {
                    self.put_aside.push_back(mail);
                }
                return None;
            }
            Next::Event(event) => event,
            Next::Mail(Mail::Message(message)) => Event::Message(message),
            Next::Mail(Mail::Forwarded(voter, state)) => Event::Forwarded { voter, state },
            Next::Mail(Mail::Hurry) => Event::Timeout { may_be_slow: false },
            Next::Mail(Mail::Abort) => Event::Abandon,
            Next::Mail(Mail::Request(next)) => {
                let (request, reply) = *next;
                match callers {
                    Some(callers) if self.last_step.as_ref() == Some(&request) => callers.join(reply),
                    _ if request.then() == Then::RollBack => {
                        stray::answer(&self.tenure, &request, self.delivery, reply)
                    }
                    _ => reply.send(Failure::unavailable("the transaction is committing; ask for its outcome")),
                }
                return None;
            }
        };
        self.host.handle(event)
    }

    /// The request that follows step `answered`. Copies of earlier ones are answered, and change nothing.
    async fn next_request(&mut self, answered: u32) -> Option<(TxnRequest, Reply)> {
        loop {
            let mail = match self.put_aside.pop_front() {
                Some(mail) => mail,
                None => self.mailbox.recv().await?,
            };
            let (request, reply) = match mail {
                Mail::Request(next) => *next,
                Mail::Abort => return None,
                Mail::Message(message) => {
                    self.host.handle(Event::Message(message));
                    continue;
                }
                Mail::Forwarded(..) | Mail::Hurry => continue,
            };
            if self.delivery == Delivery::Once || request.step > answered || request.then() == Then::RollBack {
                return Some((request, reply));
            }
            match &self.last_answer {
                Some((answer, _)) if self.last_step.as_ref() == Some(&request) => reply.send(answer.clone()),
                _ => reply.send(Failure::invalid(format_args!("step {} has been answered before", request.step))),
            }
        }
    }

    fn answer(&mut self, answer: Answer, callers: Callers) {
        let (tenure, timing) = (&self.tenure, self.host.run.take_timing());
        let with_results = |outcome: Outcome, results| {
            Body::TxnReply(TxnReply { outcome: outcome.into(), results, failure: None, timing })
        };
        match answer {
            Answer::Open(results) => {
                let bytes = results.iter().map(OpResult::bytes).sum();
                let answer = with_results(Outcome::Open, results);
                self.keep_for_copies(&answer, bytes);
                callers.send(answer);
            }
            Answer::Committed(results) => {
                let writes = self.host.run.writes();
                tenure.seniority.lock().committed(self.likeness, env::now());
                tenure.metrics.committed(self.id, self.protocol, writes, &timing);
                // From a copy, or from an intent that reached the acceptors too late to vouch for the results.
                let is_by_votes = self.protocol.is_witnessed() && self.host.run.has_ended();
                let may_run_again = writes && self.reads && (self.rivals.is_some() || is_by_votes);
                copies::answer_commit(
                    tenure,
                    &self.host,
                    may_run_again,
                    with_results(Outcome::Committed, results),
                    callers,
                );
            }
            Answer::Aborted { cause, is_in_a_slot } => {
                if cause.is_transient() {
                    tenure.seniority.lock().aborted(self.likeness, self.manner.since_us, env::now());
                }
                let rivals = self.rivals.filter(|rivals| !(is_in_a_slot && rivals.names_protocol));
                copies::answer_abort(tenure, self.id, self.protocol, rivals, cause, callers);
            }
            Answer::Unknown(cause) => {
                tenure.metrics.ended(self.id, self.protocol, Outcome::Unknown, &cause);
                callers.send(ended(Outcome::Unknown, cause));
            }
        }
    }

    fn keep_for_copies(&mut self, answer: &Body, bytes: usize) {
        if self.delivery == Delivery::Repeatable {
            match self.tenure.sessions.reserve(bytes) {
                Ok(()) => self.last_answer = Some((answer.clone(), bytes)),
                Err(_) => self.tenure.sessions.free(bytes),
            }
        }
    }

    fn forget_last_answer(&mut self) {
        if let Some((_, bytes)) = self.last_answer.take() {
            self.tenure.sessions.free(bytes);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.forget_last_answer();
        self.tenure.sessions.free(self.size.bytes());
        self.tenure.sessions.close(self.id);
        // The client may have sent its next step just as the transaction timed out.
        self.mailbox.close();
        while let Some(mail) = self.put_aside.pop_front().or_else(|| self.mailbox.try_recv().ok()) {
            if let Mail::Request(late) = mail {
                late.1.send(ended(Outcome::Unknown, Failure::unavailable("the transaction had just ended")));
            }
        }
    }
}
