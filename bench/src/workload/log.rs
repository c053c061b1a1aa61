//! `log_once` of 1 KB on fresh slots, by a caller that owns the partitions as a compute node would.

use std::cell::Cell;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use cornus_commit::{LogKind, Protocol};
use cornus_log::{Log, Logs};
use cornus_net::{Cluster, ConfigError, Endpoint, env};
use cornus_proto::{Fence, LogOnce, Position, Record, ScanSlots, State, Trim, TxnId};
use futures::future::try_join_all;

use super::{Attempt, Phases, Requests, Rng, noise};

const RECORD_BYTES: usize = 1024;
const TRIM_EVERY: Duration = Duration::from_secs(1);
const TRIM_BEHIND: Duration = Duration::from_secs(3);
/// The upper half of this workload's claims, by which a later run knows the owner for its own kind.
const CLAIM_MARK: u64 = u32::from_be_bytes(*b"load") as u64;

pub(crate) struct Slots {
    logs: Logs,
    epochs: Vec<u64>,
    data: Bytes,
    written: Cell<u64>,
}

impl Slots {
    /// Fences every partition, once it has found that none is in use.
    pub(crate) async fn claim(cluster: &Arc<Cluster>) -> Result<Self> {
        if !cluster.compute.is_empty() {
            return Err(in_use("this cluster's compute nodes own them"));
        }
        let logs = cornus_log::open(&Endpoint::client(cluster.clone()), Arc::new(|_, _, _| {})).await?;
        let mut slots = Self { logs, epochs: Vec::new(), data: noise(RECORD_BYTES).into(), written: Cell::new(0) };
        slots.epochs = try_join_all((0..cluster.partitions).map(|partition| slots.next_epoch(partition))).await?;
        let claim = CLAIM_MARK << 32 | env::random() >> 32;
        try_join_all(slots.each().map(|(log, partition, epoch)| log.fence(Fence { partition, epoch, claim }))).await?;
        Ok(slots)
    }

    async fn next_epoch(&self, partition: u32) -> Result<u64> {
        let owner = self.logs.shared.owner(partition).await?;
        if owner.epoch != 0 && owner.claim >> 32 != CLAIM_MARK {
            let name = if owner.lease.node.is_empty() { "another program" } else { &owner.lease.node };
            return Err(in_use(format_args!("partition {partition} belongs to {name}")));
        }
        let held = self.logs.shared.scan(ScanSlots { partition, epoch: owner.epoch, from: TxnId::default() }).await?;
        if held.iter().any(|slot| slot.record.data != self.data) {
            return Err(in_use(format_args!("partition {partition} holds another program's slots")));
        }
        Ok(owner.epoch + 1)
    }

    fn each(&self) -> impl Iterator<Item = (&Arc<dyn Log>, u32, u64)> {
        self.logs.all().flat_map(|log| (0..).zip(&self.epochs).map(move |(partition, &epoch)| (log, partition, epoch)))
    }

    /// Forgets the slots older than `age`.
    pub(crate) async fn trim(&self, age: Duration) -> cornus_log::Result<()> {
        let watermark = TxnId::first_at(env::wall_micros().saturating_sub(age.as_micros() as u64) + 1);
        let trim = |partition, epoch| Trim { partition, epoch, watermark, covered: Position::default() };
        try_join_all(self.each().map(|(log, partition, epoch)| log.trim(trim(partition, epoch)))).await.map(drop)
    }

    pub(crate) async fn keep_trimming(&self) -> Result<Infallible> {
        loop {
            env::sleep(TRIM_EVERY).await;
            if let Err(failure) = self.trim(TRIM_BEHIND).await
                && !failure.is_transient()
            {
                return Err(failure).context("cannot trim the log");
            }
        }
    }

    /// Writes to the log that this protocol votes in.
    pub(crate) fn under(&self, protocol: Protocol) -> Writes<'_> {
        let quorum = self.logs.quorum.as_ref().filter(|_| protocol.log() == LogKind::Quorum);
        Writes { slots: self, log: quorum.unwrap_or(&self.logs.shared).as_ref(), protocol }
    }
}

fn in_use(why: impl std::fmt::Display) -> anyhow::Error {
    ConfigError::new(format_args!("the log workload fences and trims every partition, and {why}")).into()
}

pub(crate) struct Writes<'a> {
    slots: &'a Slots,
    log: &'a dyn Log,
    protocol: Protocol,
}

impl Requests for Writes<'_> {
    type Request = ();

    fn draw(&self, _: u32, _: &mut Rng) {}

    async fn attempt(&self, client: u32, (): &()) -> Result<Attempt> {
        let Slots { epochs, data, written, .. } = self.slots;
        let partition = client % epochs.len() as u32;
        let (epoch, sequence) = (epochs[partition as usize], written.replace(written.get() + 1));
        let record = Record {
            protocol: self.protocol.code(),
            coordinator: partition,
            position: Some(Position { epoch, sequence }),
            data: data.clone(),
            ..Record::bare(State::Commit)
        };
        let txn = TxnId::new(env::wall_micros(), sequence, false);
        let write = LogOnce { partition, txn, record, epoch, first_writer: true, ..LogOnce::default() };
        match self.log.log_once(write).await {
            Ok(held) if held.state() == State::Commit => Ok(Attempt::Committed(Phases::default())),
            // It took so long that the watermark passed it.
            Ok(_) => Ok(Attempt::Aborted),
            Err(failure) if failure.is(cornus_proto::FailureKind::Overloaded) => Ok(Attempt::Aborted),
            Err(failure) if failure.is_transient() => Ok(Attempt::Unknown),
            Err(failure) => Err(failure.into()),
        }
    }
}
