//! What the test modules share.

use std::path::Path;
use std::sync::Arc;

use cornus_log::{Log, Logs, Result, conformance, external};
use cornus_net::{Cluster, Endpoint};
use cornus_proto::{Failure, LogOnce, Position, Record, ScanSlots, Slot, State, TxnId};
use cornus_test_stores::Server;

/// A way to a store: the URL, and the environment that goes with it.
#[derive(Clone)]
pub struct Way {
    pub url: String,
    pub variables: Vec<(String, String)>,
    pub name: &'static str,
}

impl Way {
    pub fn new(url: String, variables: Vec<(String, String)>) -> Self {
        Self { url, variables, name: "demo" }
    }

    pub fn to(server: &Server) -> Self {
        Self::new(server.url(), server.variables())
    }

    pub fn separate(self, is_separate: bool) -> Self {
        let mark = if self.url.contains('?') { '&' } else { '?' };
        Self { url: if is_separate { format!("{}{mark}access=separate", self.url) } else { self.url }, ..self }
    }

    pub fn cluster(&self) -> Cluster {
        let file = format!("name = \"demo\"\nbackend = \"{}\"\npartitions = {}", self.url, conformance::PARTITIONS);
        let mut cluster = Cluster::parse(&file, Path::new(".")).unwrap();
        cluster.name = self.name.to_owned();
        cluster
    }

    pub fn variables(&self) -> external::Variables {
        self.variables.iter().cloned().collect()
    }

    pub async fn try_open(&self) -> Result<Logs> {
        external::open_with(&Endpoint::client(Arc::new(self.cluster())), self.variables()).await
    }

    pub async fn open(&self) -> Logs {
        patiently(|| self.try_open()).await.unwrap()
    }

    pub async fn refusal(&self) -> Failure {
        self.try_open().await.err().expect("the store let us in")
    }
}

/// A server that has just started, on a busy machine, may outlast a call's deadline.
pub async fn patiently<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    for _ in 0..20 {
        match call().await {
            Err(failure) if failure.is_transient() => {}
            result => return result,
        }
    }
    call().await
}

pub const DATA: &str = "private rows";

pub fn id(txn: u64) -> TxnId {
    TxnId::first_at(txn)
}

pub fn yes(partition: u32, txn: u64) -> LogOnce {
    let position = Some(Position { epoch: 1, sequence: txn });
    let record = Record { data: DATA.into(), position, ..Record::bare(State::Yes) };
    LogOnce { partition, txn: id(txn), record, epoch: 1, ..LogOnce::default() }
}

pub async fn scan(log: &dyn Log, partition: u32) -> Result<Vec<Slot>> {
    patiently(|| log.scan(ScanSlots { partition, epoch: 1, from: id(0) })).await
}
