//! Answers the streams of a compute node, by its present role.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock, Weak};

use cornus_core::coordinator::Manner;
use cornus_core::shard::Event;
use cornus_log::Logs;
use cornus_net::{Endpoint, Handler, Link, Reply, env};
use cornus_proto::txn_message::Kind;
use cornus_proto::{
    Body, ComputeStatus, Empty, Failure, FailureKind, State, TxnId, TxnMessage, TxnWithOptions, compute_status,
};
use parking_lot::Mutex;

use crate::caller::{Caller, Stream};
use crate::metrics::Metrics;
use crate::ownership::Lease;
use crate::routes::Routes;
use crate::sessions::{Mail, Sessions};
use crate::tenure::{Lasting, Tenure};
use crate::{access, checkpoint, coordinator, participant, recall};

#[derive(Clone)]
pub(crate) enum Role {
    /// With what it is waiting for.
    Standby(String),
    /// Once it is the sole owner it has `sole`, and can tell others what its log holds.
    Recovering {
        detail: String,
        epoch: u64,
        sole: Option<(Logs, Arc<Lease>)>,
    },
    Serving(Arc<Tenure>),
}

pub(crate) struct Service {
    pub(crate) endpoint: Endpoint,
    pub(crate) partition: u32,
    pub(crate) routes: OnceLock<Weak<Routes>>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) sessions: Arc<Sessions>,
    role: Mutex<Role>,
}

impl Service {
    pub(crate) fn new(endpoint: Endpoint, partition: u32) -> Self {
        Self {
            endpoint,
            partition,
            routes: OnceLock::new(),
            metrics: Arc::default(),
            sessions: Arc::default(),
            role: Mutex::new(Role::Standby("it is reaching its storage".to_owned())),
        }
    }

    pub(crate) fn lasting(&self) -> Lasting {
        let Self { endpoint, partition, metrics, sessions, .. } = self;
        Lasting {
            endpoint: endpoint.clone(),
            partition: *partition,
            metrics: metrics.clone(),
            sessions: sessions.clone(),
        }
    }

    pub(crate) fn set_role(&self, role: Role) {
        let before = std::mem::replace(&mut *self.role.lock(), role);
        if let Role::Serving(tenure) = before {
            tenure.closing.store(true, Ordering::Relaxed);
            tenure.sessions.abort_idle(|_| true);
        }
    }

    pub(crate) fn tenure(&self) -> Result<Arc<Tenure>, Failure> {
        match &*self.role.lock() {
            Role::Serving(tenure) => Ok(tenure.clone()),
            Role::Standby(detail) | Role::Recovering { detail, .. } => {
                let message =
                    format_args!("{} does not serve partition {}: {detail}", self.endpoint.name(), self.partition);
                Err(Failure::new(FailureKind::WrongNode, message))
            }
        }
    }

    /// What comes back on a link that this node opened to a node of `partition`. The name was checked
    /// against that node's certificate, so it can vote for that partition alone.
    pub(crate) fn hear(&self, partition: u32, body: Body) {
        if let Body::Step(message) = body
            && message.from == partition
        {
            self.sessions.post(message.txn, Mail::Message(message));
        }
    }

    /// A vote from the log itself.
    pub(crate) fn forwarded(&self, voter: u32, txn: TxnId, state: State) {
        if let Ok(tenure) = self.tenure() {
            self.sessions.post(txn, Mail::Forwarded(voter, state));
            participant::hear(&tenure, Event::Forwarded { txn, voter, state });
        }
    }

    /// Likewise, one that proposes a place in line.
    pub(crate) fn proposed(&self, voter: u32, txn: TxnId, time_us: u64) {
        if let Ok(tenure) = self.tenure() {
            participant::hear(&tenure, Event::Proposed { txn, voter, time_us });
        }
    }

    fn participate(&self, tenure: &Arc<Tenure>, message: TxnMessage, reply: Reply) {
        match message.kind {
            Some(Kind::Find(_)) if self.sessions.is_open(message.txn) => return reply.send(Body::Done(Empty {})),
            Some(Kind::Find(_)) => return reply.send(Failure::new(FailureKind::WrongNode, "it is not open here")),
            Some(Kind::Abandon(_)) => self.sessions.post(message.txn, Mail::Abort),
            _ => {}
        }
        participant::hear(tenure, Event::Message(message, Caller(reply)));
    }

    fn recall(&self, request: cornus_proto::Recall, reply: Reply) {
        let (tenure, (logs, lease)) = match self.role.lock().clone() {
            Role::Serving(tenure) => (Some(tenure.clone()), (tenure.logs.clone(), tenure.lease.clone())),
            Role::Recovering { sole: Some(sole), .. } => (None, sole),
            _ => return reply.send(Failure::new(FailureKind::WrongNode, "this node does not own the partition")),
        };
        let partition = self.partition;
        env::spawn(async move { reply.send_result(recall::answer(tenure, &logs, &lease, partition, request).await) });
    }

    pub(crate) fn status(&self) -> ComputeStatus {
        use compute_status::Role::{Recovering, Serving, Standby};
        let base = |role: compute_status::Role, epoch, detail| ComputeStatus {
            partition: self.partition,
            role: role.into(),
            epoch,
            detail,
            ..ComputeStatus::default()
        };
        let tenure = match self.role.lock().clone() {
            Role::Standby(detail) => return base(Standby, 0, detail),
            Role::Recovering { detail, epoch, .. } => return base(Recovering, epoch, detail),
            Role::Serving(tenure) => tenure,
        };
        let (role, detail) = match tenure.check_able() {
            Ok(()) => (Serving, tenure.trouble().unwrap_or_default()),
            Err(unable) => (Recovering, unable.message),
        };
        let (shard, counters) = (tenure.shard.lock(), &tenure.counters);
        ComputeStatus {
            rows: shard.rows().count() as u64,
            open: shard.open().max(tenure.sessions.count()) as u64,
            in_doubt: shard.in_doubt() as u64,
            trim_held_by: checkpoint::trim_held_by(&tenure),
            checkpoint_bytes: counters.checkpoint_bytes.load(Ordering::Relaxed),
            backlog_bytes: shard.journal_bytes() as u64 + counters.checkpointing_bytes.load(Ordering::Relaxed),
            log_writes: counters.log_writes.load(Ordering::Relaxed),
            terminations: counters.terminations.load(Ordering::Relaxed),
            termination_total_us: counters.termination_us.load(Ordering::Relaxed),
            ..base(role, tenure.lease.epoch(), detail)
        }
    }
}

impl Handler for Service {
    /// Two compute nodes can tell that they are of one cluster only once storage has told each
    /// which that is.
    fn opened(&self, link: &Link) -> Result<(), Failure> {
        let (remote, me) = (link.remote(), &self.endpoint);
        let is_peer = !remote.node.is_empty() && remote.node != me.name() && me.cluster().backend.is_none();
        if is_peer && (remote.cluster_id == 0 || me.cluster_id() == 0) {
            return Err(Failure::unavailable("it has not reached its storage yet"));
        }
        Ok(())
    }

    fn handle(&self, body: Body, reply: Reply) {
        if let Err(denied) = access::check(reply.link().role(), &body) {
            return reply.send(denied);
        }
        match (body, self.tenure()) {
            (Body::AskStatus(_), _) => reply.send(Body::ComputeStatus(self.status())),
            (Body::Recall(request), _) => self.recall(request, reply),
            (Body::Serving(serving), _) => {
                self.routes
                    .get()
                    .and_then(Weak::upgrade)
                    .into_iter()
                    .for_each(|routes| routes.hear(&reply.link().remote().node, serving));
            }
            (Body::RunAhead(ahead), _) => self.endpoint.clock().run_ahead(ahead.wall_us),
            (_, Err(not_serving)) => reply.send(not_serving),
            (Body::Txn(request), Ok(tenure)) => coordinator::handle(&tenure, request, Manner::default(), reply),
            (Body::TxnWithOptions(TxnWithOptions { request, separate_execution, no_wait }), Ok(tenure)) => {
                coordinator::handle(
                    &tenure,
                    request,
                    Manner { separate_execution, no_wait, ..Manner::default() },
                    reply,
                );
            }
            (Body::RepeatableTxn(request), Ok(tenure)) => match coordinator::check_id(&tenure, &request) {
                Ok(()) => {
                    coordinator::handle(&tenure, request, Manner { has_copies: true, ..Manner::default() }, reply)
                }
                Err(malformed) => reply.send(malformed),
            },
            (Body::Outcome(request), Ok(tenure)) => coordinator::outcome(&tenure, request.txn, reply),
            (Body::Backup(step), Ok(tenure)) => participant::hear(&tenure, Event::Backup(step, Caller(reply))),
            (Body::Step(message), Ok(tenure)) => self.participate(&tenure, message, reply),
            _ => reply.send(Failure::invalid("a compute node does not serve this request")),
        }
    }

    fn closed(&self, link: &Link) {
        if let Ok(tenure) = self.tenure() {
            tenure.sessions.abort_idle(|client| client == Some(link.id()));
            participant::hear(&tenure, Event::LinkClosed(Stream(link.clone())));
        }
    }
}
