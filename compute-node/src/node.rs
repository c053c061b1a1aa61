//! A compute node's life: stand by, claim the partition, recover, serve, and start over if fenced.

use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use cornus_log::Logs;
use cornus_net::config::ComputeNode as Config;
use cornus_net::env::{self, Task};
use cornus_net::{Endpoint, Node, Server};
use cornus_proto::{Failure, FailureKind};
use futures::future::BoxFuture;

use crate::ownership::Lease;
use crate::retry::until_stored;
use crate::routes::Routes;
use crate::service::{Role, Service};
use crate::tuning::Tuning;
use crate::{participant, recovery};

/// A node over any transport. [`run`](crate::run) makes one over the real network.
pub struct ComputeNode {
    config: Config,
    tuning: Tuning,
    service: Arc<Service>,
    routes: Arc<Routes>,
    has_served: AtomicBool,
}

impl ComputeNode {
    /// Starts dialling the other compute nodes.
    pub fn new(endpoint: Endpoint, tuning: Tuning) -> io::Result<Self> {
        let config = endpoint.cluster().compute_node(endpoint.name());
        let config = config.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?.clone();
        let service = Arc::new(Service::new(endpoint.clone(), config.partition));
        let hearing = Arc::downgrade(&service);
        let listener = move |partition, body| {
            if let Some(service) = hearing.upgrade() {
                service.hear(partition, body);
            }
        };
        let routes = Arc::new(Routes::new(&endpoint, Server::new(endpoint.clone(), service.clone()), listener));
        service.routes.get_or_init(|| Arc::downgrade(&routes));
        Ok(Self { config, tuning, service, routes, has_served: AtomicBool::new(false) })
    }

    /// Pass it every stream that reaches the node.
    pub fn server(&self) -> Server {
        Server::new(self.service.endpoint.clone(), self.service.clone())
    }

    pub(crate) fn service(&self) -> Arc<Service> {
        self.service.clone()
    }

    pub(crate) fn address(&self) -> &Node {
        &self.config.node
    }

    /// Stands by or serves until `shutdown` resolves and it has drained. It fails if it is set up
    /// wrongly, or storage holds something that it must not go on from. Once an external store has let
    /// it in, no answer of that store ends it: it stands by, names the cause, and tries again.
    pub async fn run(&self, shutdown: impl Future<Output = ()>) -> io::Result<()> {
        let mut shutdown = pin!(shutdown);
        let logs = tokio::select! {
            biased;
            () = &mut shutdown => return Ok(()),
            logs = self.open_logs() => logs.map_err(io::Error::other)?,
        };
        let _warning = self.warn_of_store();
        let timers = self.service.endpoint.cluster().timers;
        let (mut pause, mut setback) = (timers.unit(), None);
        loop {
            let began = env::now();
            let Err(failure) = self.take_a_turn(&logs, setback.take(), shutdown.as_mut()).await else { return Ok(()) };
            if failure.is(FailureKind::Fenced) {
                tracing::warn!("standing by: {failure}");
                continue;
            }
            if !self.outlasts_failure(&logs) {
                return Err(io::Error::other(failure));
            }
            tracing::warn!("standing by, to try again: {failure}");
            self.service.set_role(Role::Standby(failure.to_string()));
            setback = Some(failure);
            // Each try may load the whole partition, so those that soon fail again grow rarer.
            let has_lasted = began.elapsed() > timers.storage_call() * 4;
            pause = if has_lasted { timers.unit() } else { (pause * 2).min(timers.lease() * 2) };
            if env::timeout(env::jitter(pause), shutdown.as_mut()).await.is_ok() {
                return Ok(());
            }
        }
    }

    /// Claims the partition and owns it, until that fails or the node has shut down. `setback` is what
    /// ended the last turn.
    async fn take_a_turn(
        &self,
        logs: &Logs,
        setback: Option<Failure>,
        mut shutdown: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<(), Failure> {
        let lease = tokio::select! {
            biased;
            () = &mut shutdown => return Ok(()),
            lease = self.claim(logs, setback) => Arc::new(lease?),
        };
        let mut is_stopping = false;
        let failure = tokio::select! {
            biased;
            failure = lease.keep() => Some(failure),
            failure = self.own(logs, &lease) => Some(failure),
            () = async { shutdown.await; is_stopping = true; self.drain().await } => None,
        };
        if let Ok(tenure) = self.service.tenure() {
            lease.honour_until(env::Instant(tenure.shard.lock().promised_until()));
        }
        lease.end();
        self.service.set_role(Role::Standby("it has just lost the partition".to_owned()));
        if !failure.as_ref().is_some_and(|failure| failure.is(FailureKind::Fenced)) {
            lease.give_up().await;
        }
        failure.filter(|_| !is_stopping).map_or(Ok(()), Err)
    }

    /// A node that has never served still ends over what it makes of the store's contents, such as
    /// a checkpoint of another partition count, so that whoever has just started it is told.
    fn outlasts_failure(&self, logs: &Logs) -> bool {
        let is_external = self.service.endpoint.cluster().backend.is_some();
        is_external && (self.has_served.load(Ordering::Relaxed) || logs.shared.trouble().is_some())
    }

    /// Beside the node's work, because it asks every server of the store, and one may be down.
    fn warn_of_store(&self) -> Option<Task> {
        let endpoint = self.service.endpoint.clone();
        endpoint.cluster().backend.as_ref()?;
        Some(Task::spawn(async move {
            for warning in cornus_log::external::warnings_for(endpoint.cluster(), endpoint.name()).await {
                tracing::warn!("{warning}");
            }
        }))
    }

    async fn open_logs(&self) -> Result<Logs, Failure> {
        let (endpoint, service): (_, Weak<Service>) = (&self.service.endpoint, Arc::downgrade(&self.service));
        let votes = Arc::new(move |partition, txn, state| {
            service.upgrade().into_iter().for_each(|service| service.forwarded(partition, txn, state));
        });
        let open = || async {
            let opened = cornus_log::open(endpoint, votes.clone()).await;
            opened.inspect_err(|failure| self.service.set_role(Role::Standby(failure.to_string())))
        };
        let (logs, service) = (until_stored(endpoint.cluster().timers, open).await?, Arc::downgrade(&self.service));
        let proposals = Arc::new(move |partition, txn, time_us| {
            service.upgrade().into_iter().for_each(|service| service.proposed(partition, txn, time_us));
        });
        logs.all().for_each(|log| log.forward_proposals(proposals.clone()));
        Ok(logs)
    }

    async fn claim(&self, logs: &Logs, setback: Option<Failure>) -> Result<Lease, Failure> {
        let (cluster, Config { node, partition, .. }) = (self.service.endpoint.cluster(), &self.config);
        let primary = cluster.candidates(*partition).next() == Some(node);
        let note = |detail: String| {
            let setback = setback.as_ref().map(|failure| format!(" (its last try ended with: {failure})"));
            self.service.set_role(Role::Standby(detail + setback.as_deref().unwrap_or_default()));
        };
        loop {
            match Lease::claim(logs, cluster.timers, &node.name, *partition, primary, note).await {
                Err(failure) if failure.is_transient() || failure.is(FailureKind::Fenced) => note(failure.to_string()),
                claimed => return claimed,
            }
            env::sleep(env::jitter(cluster.timers.unit())).await;
        }
    }

    /// Boxed, so that its code is compiled once, here, and not in every crate that awaits it.
    fn own<'a>(&'a self, logs: &'a Logs, lease: &'a Arc<Lease>) -> BoxFuture<'a, Failure> {
        Box::pin(self.recover_and_serve(logs, lease))
    }

    async fn recover_and_serve(&self, logs: &Logs, lease: &Arc<Lease>) -> Failure {
        let (tenure, checkpoints) = match recovery::recover(&self.service, &self.routes, logs, lease, self.tuning).await
        {
            Ok(recovered) => recovered,
            Err(failure) => return failure,
        };
        self.has_served.store(true, Ordering::Relaxed);
        self.service.set_role(Role::Serving(tenure.clone()));
        tracing::info!("{} serves partition {} at epoch {}", self.config.node.name, tenure.partition, lease.epoch());
        tokio::select! {
            biased;
            failure = tenure.keep_logging() => failure,
            failure = participant::tick(&tenure) => failure,
            failure = checkpoints.run(&tenure) => failure,
        }
    }

    /// Admits nothing new, and gives what is under way time to end.
    async fn drain(&self) {
        let Ok(tenure) = self.service.tenure() else { return };
        tenure.closing.store(true, Ordering::Relaxed);
        tenure.sessions.abort_idle(|_| true);
        let idle = async {
            while tenure.sessions.count() + tenure.shard.lock().open() > 0 {
                env::sleep(tenure.timers.unit() / 30).await;
            }
            tenure.flush_decisions().await;
        };
        let _ = env::timeout(tenure.timers.commit_step(), idle).await;
    }
}
