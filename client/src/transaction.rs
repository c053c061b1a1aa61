//! One attempt at a transaction.

use std::time::Duration;

use bytes::Bytes;
use cornus_commit::Protocol;
use cornus_net::Link;
use cornus_proto::txn_reply::Outcome;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, Failure, FailureKind, TxnId, TxnReply, TxnRequest, TxnSize, TxnWithOptions, reply};

use crate::{Client, Error, Op, OpResult};

/// An open transaction. It holds its locks until it ends; dropping it aborts it.
pub struct Transaction {
    client: Client,
    id: TxnId,
    protocol: Protocol,
    /// The coordinator, or why the transaction is over.
    link: Result<Link, Failure>,
    steps: u32,
    size: TxnSize,
    execute_us: u64,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Committed {
    pub id: TxnId,
    /// The one that was chosen, or the one that stood in because that could not carry the transaction.
    pub protocol: Protocol,
    /// One for each operation sent with the commit.
    pub results: Vec<OpResult>,
    /// How many partitions it touched.
    pub participants: u32,
    /// The coordinator's time in running the operations, but for those that rode on the vote requests.
    pub execute: Duration,
    /// From the commit request at the coordinator until the votes were in.
    pub prepare: Duration,
    /// From then until the coordinator answered.
    pub commit: Duration,
}

impl Transaction {
    pub(crate) async fn new(client: &Client, read_only: bool) -> Self {
        let link = client.link().await;
        Self {
            client: client.clone(),
            id: client.next_id(read_only),
            protocol: client.chosen_protocol(),
            link,
            steps: 0,
            size: TxnSize::default(),
            execute_us: 0,
        }
    }

    pub fn id(&self) -> TxnId {
        self.id
    }

    /// Runs operations and leaves the transaction open. An error ends it.
    pub async fn execute(&mut self, ops: impl IntoIterator<Item = Op>) -> Result<Vec<OpResult>, Error> {
        Ok(self.step(ops, Then::StayOpen).await?.results.into_iter().map(OpResult::from).collect())
    }

    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.execute([Op::get(key)]).await?.pop().and_then(|result| result.value))
    }

    pub async fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.execute([Op::put(key, value)]).await.map(drop)
    }

    pub async fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.execute([Op::delete(key)]).await.map(drop)
    }

    pub async fn commit(self) -> Result<Committed, Error> {
        self.commit_with([]).await
    }

    /// Runs last operations and commits, in one request.
    pub async fn commit_with(mut self, ops: impl IntoIterator<Item = Op>) -> Result<Committed, Error> {
        let TxnReply { results, timing, .. } = self.step(ops, Then::Commit).await?;
        Ok(Committed {
            id: self.id,
            protocol: self.protocol,
            results: results.into_iter().map(OpResult::from).collect(),
            participants: timing.participants,
            execute: Duration::from_micros(self.execute_us),
            prepare: Duration::from_micros(timing.prepare_us),
            commit: Duration::from_micros(timing.commit_us),
        })
    }

    /// Aborts, and waits until the coordinator has.
    pub async fn roll_back(mut self) {
        if self.steps > 0 {
            let _ = self.step([], Then::RollBack).await;
        }
    }

    async fn step(&mut self, ops: impl IntoIterator<Item = Op>, then: Then) -> Result<TxnReply, Error> {
        let id = self.id;
        let aborted = |reason| Error::Aborted { id, reason };
        let ops: Vec<_> = ops.into_iter().map(|op| op.0).collect();
        let link = self.link.clone().map_err(aborted)?;
        if let Err(too_large) = self.size.add(&ops) {
            self.end(too_large.clone());
            return Err(aborted(too_large));
        }
        let request = self.request(ops, then);
        self.steps += 1;
        // If this future is dropped midway, the step may or may not have run, so nothing may follow it.
        let mut guard = RollBackOnDrop { link: Some(link.clone()), id };
        self.link = Err(Failure::new(FailureKind::RolledBack, "the transaction has ended"));
        let answer = self.client.call(link, request, self.steps == 1).await;
        let (link, answer) = match answer.and_then(|(link, body)| Ok((link, reply!(TxnReply, body)?))) {
            Ok(answered) => answered,
            Err(reason) if then == Then::Commit && !id.is_read_only() && !reason.is(FailureKind::WrongNode) => {
                guard.link = None;
                return Err(Error::Unknown { id, reason });
            }
            Err(reason) => return Err(aborted(reason)),
        };
        guard.link = None;
        self.execute_us += answer.timing.execute_us;
        match answer.outcome() {
            Outcome::Open => self.link = Ok(link),
            Outcome::Committed => {}
            Outcome::Unknown => return Err(Error::Unknown { id, reason: answer.failure.unwrap_or_default() }),
            Outcome::Aborted => {
                let reason = answer.failure.unwrap_or_default();
                if self.steps == 1 && reason.is(FailureKind::Unavailable) {
                    self.client.reset_clock(&link).await;
                }
                self.link = Err(reason.clone());
                return Err(aborted(reason));
            }
        }
        Ok(answer)
    }

    fn request(&mut self, ops: Vec<cornus_proto::Op>, then: Then) -> Body {
        let Client { early_release, separate_execution, no_wait, .. } = self.client;
        let mut request = TxnRequest {
            txn: self.id,
            step: self.steps,
            ops,
            then: then.into(),
            protocol: String::new(),
            early_release,
        };
        // It names the stand-in itself, and so knows which that is.
        if self.steps == 0 {
            self.protocol = self.client.cluster().protocol_for(self.protocol, &request, separate_execution || no_wait);
        }
        request.protocol = self.protocol.name().to_owned();
        if self.steps == 0 && (separate_execution || no_wait) {
            return Body::TxnWithOptions(TxnWithOptions { request, separate_execution, no_wait });
        }
        Body::Txn(request)
    }

    fn end(&mut self, reason: Failure) {
        let link = std::mem::replace(&mut self.link, Err(reason));
        drop(RollBackOnDrop { link: link.ok().filter(|_| self.steps > 0), id: self.id });
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.end(Failure::default());
    }
}

struct RollBackOnDrop {
    link: Option<Link>,
    id: TxnId,
}

impl Drop for RollBackOnDrop {
    fn drop(&mut self) {
        if let Some(link) = &self.link {
            let then = Then::RollBack.into();
            link.send(Body::Txn(TxnRequest { txn: self.id, step: u32::MAX, then, ..TxnRequest::default() }));
        }
    }
}
