//! One node's time as a partition's owner, from its recovery until it is fenced or gives up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use cornus_commit::{Event, LogKind, Protocol};
use cornus_log::{Log, Logs};
use cornus_net::{Cluster, Timers, env};
use cornus_proto::{Decided, Failure, FailureKind, LogOnce, Record, TxnId};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::coordinator::Sessions;
use crate::decisions::Decisions;
use crate::metrics::Metrics;
use crate::ownership::Lease;
use crate::routes::Routes;
use crate::shard::Shard;
use crate::{Tuning, wire};

pub(crate) struct Term {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) timers: Timers,
    pub(crate) tuning: Tuning,
    pub(crate) partition: u32,
    pub(crate) lease: Arc<Lease>,
    pub(crate) logs: Logs,
    pub(crate) routes: Arc<Routes>,
    pub(crate) shard: Mutex<Shard>,
    pub(crate) sessions: Sessions,
    pub(crate) counters: Counters,
    pub(crate) metrics: Arc<Metrics>,
    /// Rung when enough has changed to be worth a checkpoint.
    pub(crate) checkpoint_due: Notify,
    pub(crate) started: env::Instant,
    started_wall_us: u64,
    /// No new transaction is admitted.
    pub(crate) closing: AtomicBool,
    /// The shared log's, then the quorum log's.
    decisions: Vec<Decisions>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) log_writes: AtomicU64,
    pub(crate) terminations: AtomicU64,
    pub(crate) termination_us: AtomicU64,
    pub(crate) checkpoint_bytes: AtomicU64,
    /// The writes that the checkpoint under way has taken.
    pub(crate) checkpointing_bytes: AtomicU64,
}

impl Term {
    pub(crate) fn new(
        cluster: Arc<Cluster>,
        tuning: Tuning,
        lease: Arc<Lease>,
        logs: Logs,
        routes: Arc<Routes>,
        shard: Shard,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        Arc::new(Self {
            timers: cluster.timers,
            partition: shard.partition(),
            decisions: std::iter::once(&logs.shared).chain(&logs.quorum).cloned().map(Decisions::new).collect(),
            shard: Mutex::new(shard),
            sessions: Sessions::default(),
            counters: Counters::default(),
            checkpoint_due: Notify::new(),
            started: env::now(),
            started_wall_us: env::wall_micros(),
            closing: AtomicBool::new(false),
            cluster,
            tuning,
            lease,
            logs,
            routes,
            metrics,
        })
    }

    /// The protocol of a message, if this cluster's store serves it.
    pub(crate) fn protocol(&self, code: u32) -> Result<Protocol, Failure> {
        let protocol = wire::protocol(code)?;
        self.cluster.check_protocol(protocol).map_err(Failure::invalid)?;
        Ok(protocol)
    }

    pub(crate) fn log(&self, protocol: Protocol) -> &Arc<dyn Log> {
        self.logs.quorum.as_ref().filter(|_| protocol.log() == LogKind::Quorum).unwrap_or(&self.logs.shared)
    }

    pub(crate) fn log_once(
        &self,
        protocol: Protocol,
        write: LogOnce,
    ) -> impl Future<Output = Result<Record, Failure>> + use<> {
        self.counters.log_writes.fetch_add(1, Ordering::Relaxed);
        let log = self.log(protocol).clone();
        async move { log.log_once(write).await }
    }

    /// Queues a decision for this partition's slot.
    pub(crate) fn record_decision(&self, protocol: Protocol, txn: TxnId, commit: bool) {
        let queue = if protocol.log() == LogKind::Quorum { self.decisions.last() } else { self.decisions.first() };
        queue.into_iter().for_each(|queue| queue.push(Decided { txn, commit }));
    }

    pub(crate) async fn flush_decisions(&self) {
        futures::future::join_all(self.decisions.iter().map(Decisions::flush)).await;
    }

    pub(crate) fn check_open(&self) -> Result<(), Failure> {
        if self.closing.load(Ordering::Relaxed) {
            return Err(Failure::new(
                FailureKind::WrongNode,
                format_args!("partition {} is changing hands", self.partition),
            ));
        }
        Ok(())
    }

    /// Logs decisions and runs the participants' timers, until storage refuses.
    pub(crate) async fn run(self: &Arc<Self>) -> Failure {
        let timers = async {
            loop {
                env::sleep(self.timers.unit() / 3).await;
                self.shard.lock().expire(self, env::now());
            }
        };
        let logging = self.decisions.iter().map(|queue| queue.run(self.partition, self.timers).boxed());
        futures::future::select_all(logging.chain([timers.boxed()])).await.0
    }

    /// The lowest id that was made within this long. Floors and watermarks never go back, so a wall
    /// clock that jumps ahead is followed only gradually.
    pub(crate) fn id_aged(&self, age: Duration) -> TxnId {
        let plausible = self.started_wall_us.saturating_add(2 * self.started.elapsed().as_micros() as u64);
        TxnId::first_at(env::wall_micros().min(plausible).saturating_sub(age.as_micros() as u64))
    }
}

/// What a machine hears of a write to this partition's slot.
pub(crate) fn written(slot: u32, result: &Result<Record, Failure>) -> Event {
    let state = result.as_ref().ok().and_then(|record| wire::slot_state(record.state()));
    state.map_or(Event::WriteFailed(slot), |state| Event::Slot(slot, state))
}

/// Repeats a call for as long as storage is only unavailable.
pub(crate) async fn until_stored<T, F: Future<Output = Result<T, Failure>>>(
    timers: Timers,
    call: impl Fn() -> F,
) -> Result<T, Failure> {
    loop {
        match call().await {
            Err(failure) if failure.is_transient() => {
                tracing::warn!("retrying: {failure}");
                env::sleep(timers.unit()).await;
            }
            ended => return ended,
        }
    }
}
