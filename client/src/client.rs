//! A connection to a cluster.

use std::path::Path;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use cornus_commit::Protocol;
use cornus_net::{Cluster, ConfigError, Endpoint, Link, env};
use cornus_proto::txn_reply::Outcome as Reported;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, Empty, Failure, FailureKind, OutcomeRequest, TxnId, TxnRequest, reply};

use crate::coordinators::Coordinators;
use crate::{Committed, Error, Op, Transaction};

/// Cheap to clone. Clones share their connections, on which any number of transactions run at once.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    via: Option<usize>,
    protocol: Option<Protocol>,
    pub(crate) early_release: bool,
    pub(crate) separate_execution: bool,
    pub(crate) no_wait: bool,
}

struct Shared {
    coordinators: Coordinators,
    /// The cluster's clock less ours, so that a client with a wrong clock still makes fresh ids.
    clock_offset_us: OnceLock<AtomicI64>,
    last_start_us: AtomicU64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    Committed,
    /// None of its writes was applied, or ever will be.
    Aborted,
    /// Its id says that it only read. It changed nothing, and no record tells how it ended.
    ReadOnly,
}

impl Client {
    /// Reads the cluster file and reaches the nearest compute node. With TLS it shows the
    /// certificate that `$CORNUS_CERT` names; [`new`](Self::new) can choose another.
    pub async fn connect(cluster_file: impl AsRef<Path>) -> Result<Self, Error> {
        let client = Self::new(Arc::new(Cluster::load(cluster_file.as_ref())?))?;
        client.link().await.map_err(Error::Unreachable)?;
        Ok(client)
    }

    /// Connects on first use.
    ///
    /// ```no_run
    /// # use cornus_client::{Client, Cluster, Error};
    /// let cluster = Cluster::load("cluster.toml".as_ref())?.with_certificate("certs/client.shop.crt")?;
    /// let client = Client::new(cluster.into())?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn new(cluster: Arc<Cluster>) -> Result<Self, Error> {
        cornus_net::security::check_client(&cluster)?;
        Self::with_endpoint(Endpoint::client(cluster))
    }

    /// A client over a transport of the caller's choosing.
    pub fn with_endpoint(endpoint: Endpoint) -> Result<Self, Error> {
        if endpoint.cluster().compute.is_empty() {
            return Err(ConfigError::new("the cluster file has no compute nodes, so it runs no transactions").into());
        }
        let shared = Shared {
            coordinators: Coordinators::new(endpoint),
            clock_offset_us: OnceLock::new(),
            last_start_us: AtomicU64::new(0),
        };
        Ok(Self {
            shared: Arc::new(shared),
            via: None,
            protocol: None,
            early_release: false,
            separate_execution: false,
            no_wait: false,
        })
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        self.shared.coordinators.endpoint.cluster()
    }

    /// A client whose transactions this node coordinates. Otherwise the nearest that serves does.
    pub fn via(&self, node: &str) -> Result<Self, Error> {
        let chosen = self.cluster().compute_node(node)?;
        Ok(Self { via: self.cluster().compute.iter().position(|compute| compute == chosen), ..self.clone() })
    }

    /// A client whose transactions use this protocol, and not the cluster file's.
    pub fn protocol(&self, protocol: Protocol) -> Result<Self, Error> {
        self.cluster().check_protocol(protocol)?;
        Ok(Self { protocol: Some(protocol), ..self.clone() })
    }

    /// The protocol that its transactions use.
    pub fn chosen_protocol(&self) -> Protocol {
        self.protocol.unwrap_or(self.cluster().protocol)
    }

    /// The protocol that would run a transaction which begins with these operations, and commits with them or not.
    #[doc(hidden)]
    pub fn protocol_for(&self, ops: &[Op], commits: bool) -> Protocol {
        let (ops, then) =
            (ops.iter().map(|op| op.0.clone()).collect(), if commits { Then::Commit } else { Then::StayOpen });
        let first = TxnRequest { ops, then: then.into(), early_release: self.early_release, ..TxnRequest::default() };
        self.cluster().protocol_for(self.chosen_protocol(), &first, self.separate_execution || self.no_wait)
    }

    /// A client whose transactions let each other pass their locks once they have begun to commit.
    /// It implies [separate execution](Self::separate_execution).
    pub fn early_release(&self, early_release: bool) -> Self {
        Self { early_release, ..self.clone() }
    }

    /// A client whose transactions have all their operations answered before the commit begins, as in
    /// the paper. That costs a round trip more.
    pub fn separate_execution(&self, separate_execution: bool) -> Self {
        Self { separate_execution, ..self.clone() }
    }

    /// A client whose transactions abort on a conflict, as in the paper, and do not wait their turn.
    pub fn no_wait(&self, no_wait: bool) -> Self {
        Self { no_wait, ..self.clone() }
    }

    /// Starts an interactive transaction. Dropping it aborts it.
    pub async fn begin(&self) -> Transaction {
        Transaction::new(self, false).await
    }

    /// Runs the operations and commits, in one request and with no retry.
    pub async fn run(&self, ops: impl IntoIterator<Item = Op>) -> Result<Committed, Error> {
        let ops: Vec<_> = ops.into_iter().collect();
        Transaction::new(self, !ops.iter().any(|op| op.0.writes())).await.commit_with(ops).await
    }

    /// Settles a transaction: if it is undecided, it aborts now. The answer is
    /// [`Error::Unknown`] while its protocol blocks, and once its records have been trimmed.
    /// Asking again helps only if its reason [is transient](Failure::is_transient).
    pub async fn outcome(&self, id: TxnId) -> Result<Outcome, Error> {
        let unknown = |reason| Error::Unknown { id, reason };
        let link = self.link().await.map_err(unknown)?;
        let answer = self.call(link, Body::Outcome(OutcomeRequest { txn: id }), true).await;
        let reason = match answer.and_then(|(_, body)| reply!(TxnReply, body)) {
            Ok(answer) if answer.outcome() == Reported::Committed => return Ok(Outcome::Committed),
            Ok(answer) if answer.outcome() == Reported::Aborted => return Ok(Outcome::Aborted),
            Ok(answer) => answer.failure.unwrap_or_default(),
            Err(failure) => failure,
        };
        if id.is_read_only() && reason.is(FailureKind::Forgotten) {
            Ok(Outcome::ReadOnly)
        } else {
            Err(unknown(reason))
        }
    }

    /// Ids of one client rise, so its next transaction is always the younger.
    pub(crate) fn next_id(&self, read_only: bool) -> TxnId {
        let offset = self.shared.clock_offset_us.get().map_or(0, |offset| offset.load(Ordering::Relaxed));
        let now = env::wall_micros().saturating_add_signed(offset);
        // A longer step back is the clock being set, and is followed: ids so far ahead could be refused.
        let lead_us = (self.cluster().timers.txn_lifetime.as_micros() as u64 / 4).min(1_000_000);
        let next = |last: u64| if (now..now + lead_us).contains(&last) { last + 1 } else { now };
        let last = self.shared.last_start_us.update(Ordering::Relaxed, Ordering::Relaxed, next);
        TxnId::new(next(last), env::random(), read_only)
    }

    /// A link to the chosen coordinator, or else to the nearest that can be reached.
    pub(crate) async fn link(&self) -> Result<Link, Failure> {
        let shared = &self.shared;
        let (began, mut failures) = (env::now(), Vec::new());
        for _ in 0..self.choices() {
            let node = match self.via {
                Some(node) => node,
                None => shared.coordinators.current().await,
            };
            match shared.coordinators.link(node).await {
                Ok(link) => {
                    if shared.clock_offset_us.get().is_none() {
                        self.set_clock(link.remote().wall_us);
                        // After a long search, the time in the greeting may be old.
                        if began.elapsed() > self.cluster().timers.unit() {
                            self.reset_clock(&link).await;
                        }
                    }
                    return Ok(link);
                }
                Err(failure) => failures.push(failure),
            }
            shared.coordinators.move_on_from(&self.cluster().compute[node].node.name);
        }
        Err(failures.into_iter().min_by_key(Failure::is_transient).unwrap_or_default())
    }

    /// Makes a call. If it `may_move`, a node that does not serve is passed over for the next.
    pub(crate) async fn call(&self, mut link: Link, body: Body, may_move: bool) -> Result<(Link, Body), Failure> {
        let timers = self.cluster().timers;
        let limit = timers.commit() * 2 + timers.attempt();
        for _ in 1..if may_move { self.choices() } else { 1 } {
            match link.call_within(limit, understood_on(&link, body.clone())).await {
                Err(refusal) if refusal.is(FailureKind::WrongNode) => {
                    self.shared.coordinators.move_on_from(&link.remote().node);
                    link = self.link().await.map_err(|_| refusal)?;
                }
                answer => return answer.map(|answer| (link, answer)),
            }
        }
        let answer = link.call_within(limit, understood_on(&link, body)).await?;
        Ok((link, answer))
    }

    /// After a refusal that a wrong clock may have caused.
    pub(crate) async fn reset_clock(&self, link: &Link) {
        if let Ok(Body::Pong(pong)) = link.call_within(self.cluster().timers.attempt(), Body::Ping(Empty {})).await {
            self.set_clock(pong.wall_us);
        }
    }

    fn set_clock(&self, cluster_us: u64) {
        let offset = cluster_us.wrapping_sub(env::wall_micros()) as i64;
        // Less than this is the age of the reading, not a wrong clock.
        let negligible = u128::from(offset.unsigned_abs()) < self.cluster().timers.unit().as_micros();
        let known = self.shared.clock_offset_us.get_or_init(AtomicI64::default);
        known.store(if negligible { 0 } else { offset }, Ordering::Relaxed);
    }

    fn choices(&self) -> usize {
        if self.via.is_some() { 1 } else { self.shared.coordinators.count() }
    }
}

/// The first release knows no options, and runs every transaction as if it had both.
fn understood_on(link: &Link, body: Body) -> Body {
    match body {
        Body::TxnWithOptions(first) if link.revision() == 0 => Body::Txn(first.request),
        body => body,
    }
}
