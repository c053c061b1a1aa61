//! Runs requests one after another, and keeps a transaction open between them when asked to.

use cornus_client::{Client, Error, OpResult, Protocol, Transaction, TxnId};
use cornus_proto::limits::TXN_OPS;
use serde::Serialize;
use serde_json::{Value, json};

use super::Request;
use crate::binary::{Row, base64_unless_text, text};

pub struct Session {
    client: Client,
    open: Option<Transaction>,
    /// What the open transaction, or the last, has asked for, and what runs it.
    protocol: Protocol,
    running: Protocol,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Committed,
    Aborted,
    Unknown,
    Open,
}

#[derive(Serialize)]
pub struct Answer {
    pub outcome: Outcome,
    /// `None` if a wrong line began no transaction.
    pub id: Option<String>,
    /// The one that ran it. `None` if it was not sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    protocol: Option<&'static str>,
    #[serde(flatten)]
    results: Results,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The operation whose condition failed, counting from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    failed_op: Option<usize>,
}

/// One for each operation.
#[derive(Serialize)]
#[serde(untagged)]
enum Results {
    /// Unless the outcome is committed or open. They take no memory, however many there are.
    Nulls { results: Vec<()> },
    Found {
        results: Vec<Value>,
        /// If a value is not UTF-8: in its place, the exact form.
        #[serde(skip_serializing_if = "Option::is_none")]
        results_base64: Option<Vec<Option<String>>>,
    },
}

impl Results {
    fn nulls(ops: usize) -> Self {
        Self::Nulls { results: vec![(); ops] }
    }

    fn found(found: &[OpResult], scans: &[bool]) -> Self {
        let exact: Vec<_> = found.iter().map(|result| result.value.as_deref().and_then(base64_unless_text)).collect();
        Self::Found {
            results: found.iter().zip(scans).map(|(result, &is_scan)| describe(result, is_scan)).collect(),
            results_base64: exact.iter().any(Option::is_some).then_some(exact),
        }
    }
}

impl Answer {
    pub fn aborted(id: Option<String>, ops: usize, reason: String) -> Self {
        Self {
            outcome: Outcome::Aborted,
            id,
            protocol: None,
            results: Results::nulls(ops),
            reason: Some(reason),
            failed_op: None,
        }
    }
}

impl Session {
    pub fn new(client: Client) -> Self {
        Self { protocol: client.chosen_protocol(), running: client.chosen_protocol(), client, open: None }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Refuses a protocol that the cluster lacks, or that is not the open transaction's.
    pub fn check(&self, request: &Request) -> Result<(), String> {
        match request.protocol {
            Some(named) if self.is_open() && named != self.protocol && named != self.running => {
                Err(format!("the transaction began under {}, and cannot go on under {named}", self.protocol))
            }
            Some(named) => self.client.protocol(named).map(drop).map_err(|error| error.to_string()),
            None => Ok(()),
        }
    }

    pub async fn answer(&mut self, request: Request) -> Answer {
        if request.count > TXN_OPS {
            return self.refuse_as_too_long(request.count).await;
        }
        let scans = request.scans.clone();
        let ran = self.run(request).await;
        let failed_op = ran.as_ref().err().and_then(Error::failed_op);
        let protocol = Some(self.running.name());
        let (outcome, id, reason) = match ran {
            Ok((id, results)) => {
                let outcome = if self.open.is_some() { Outcome::Open } else { Outcome::Committed };
                let results = Results::found(&results, &scans);
                return Answer { outcome, id: Some(id.to_string()), protocol, results, reason: None, failed_op };
            }
            Err(Error::Unknown { id, reason }) => (Outcome::Unknown, Some(id), reason.to_string()),
            Err(Error::Aborted { id, reason }) => (Outcome::Aborted, Some(id), reason.to_string()),
            Err(never_sent) => (Outcome::Aborted, None, never_sent.to_string()),
        };
        Answer {
            outcome,
            id: id.map(|id| id.to_string()),
            protocol: id.and(protocol),
            results: Results::nulls(scans.len()),
            reason: Some(reason),
            failed_op,
        }
    }

    /// Rolls back the open transaction, if any.
    pub async fn abort(&mut self, reason: String) -> Answer {
        let id = self.open.as_ref().map(|txn| txn.id().to_string());
        if let Some(txn) = self.open.take() {
            txn.roll_back().await;
        }
        Answer::aborted(id, 0, reason)
    }

    /// As the client would, had it been given all the operations.
    async fn refuse_as_too_long(&mut self, ops: usize) -> Answer {
        if self.open.is_none() {
            self.open = Some(self.client.begin().await);
        }
        let reason = format!("the transaction has {ops} operations, and the limit is {TXN_OPS}");
        Answer { results: Results::nulls(ops), ..self.abort(reason).await }
    }

    async fn run(&mut self, Request { ops, commit, protocol, .. }: Request) -> Result<(TxnId, Vec<OpResult>), Error> {
        let mut txn = match self.open.take() {
            Some(txn) => txn,
            None => {
                self.protocol = protocol.unwrap_or(self.client.chosen_protocol());
                let client = self.client.protocol(self.protocol)?;
                self.running = client.protocol_for(&ops, commit);
                if commit {
                    return client.run(ops).await.map(|done| (done.id, done.results));
                }
                client.begin().await
            }
        };
        if commit {
            return txn.commit_with(ops).await.map(|done| (done.id, done.results));
        }
        let results = txn.execute(ops).await?;
        Ok((self.open.insert(txn).id(), results))
    }
}

fn describe(result: &OpResult, is_scan: bool) -> Value {
    if is_scan {
        return result.rows.iter().map(|(key, value)| json!(Row::new(key, Some(value)))).collect();
    }
    result.value.as_deref().map_or(Value::Null, text)
}
