//! Rebuilds a partition from storage alone: fence, load the checkpoint, replay, and lock again what
//! is in doubt.

use std::sync::Arc;

use cornus_core::shard::{Ceilings, Replay, Shard, Tickets};
use cornus_log::Logs;
use cornus_net::env::{self, Slice};
use cornus_proto::{Failure, ScanSlots};

use crate::checkpoint::Checkpointer;
use crate::ownership::Lease;
use crate::retry::until_stored;
use crate::routes::Routes;
use crate::service::{Role, Service};
use crate::tenure::Tenure;
use crate::tuning::Tuning;
use crate::{participant, recall};

pub(crate) async fn recover(
    service: &Service,
    routes: &Arc<Routes>,
    logs: &Logs,
    lease: &Arc<Lease>,
    tuning: Tuning,
) -> Result<(Arc<Tenure>, Checkpointer), Failure> {
    let (cluster, partition, epoch) = (service.endpoint.cluster(), service.partition, lease.epoch());
    let timers = cluster.timers;
    service.set_role(Role::Recovering { detail: "it is fencing the last owner".to_owned(), epoch, sole: None });
    until_stored(timers, || lease.become_sole_owner()).await?;
    let doing =
        |detail| service.set_role(Role::Recovering { detail, epoch, sole: Some((logs.clone(), lease.clone())) });

    doing("it is loading its checkpoint".to_owned());
    let (checkpointer, rows, mut seen) = Checkpointer::load(logs, cluster, partition, epoch).await?;
    let checkpoint = checkpointer.last();

    doing("it is replaying its log".to_owned());
    let scan = ScanSlots { partition, epoch, from: checkpoint.floor };
    let scans = logs.all().map(|log| until_stored(timers, move || log.scan(scan)));
    let mut slots: Vec<_> = futures::future::try_join_all(scans).await?.into_iter().flatten().collect();
    let list = |prefix| until_stored(timers, move || logs.checkpoints.list(partition, prefix));
    let (tickets, ceilings) = futures::try_join!(list(Tickets::PREFIX), list(Ceilings::PREFIX))?;
    let (tickets, ceilings) = (Tickets::stored(tickets, env::now().0)?, Ceilings::stored(&ceilings)?);
    for coordinator in tickets.coordinators() {
        doing(format!("it must hear from partition {coordinator}, whose coordinator log holds writes of this one"));
        slots.extend(recall::fetch(routes, timers, coordinator, partition, checkpoint.floor).await);
    }

    // The lease is renewed on this thread.
    let mut slice = Slice::begin();
    let mut replay = Replay::new(partition, checkpoint);
    for slot in slots {
        replay.hear(slot, &mut seen)?;
        slice.pause().await;
    }
    let shard = Shard::new(partition, epoch, rows, checkpoint.floor, tickets, seen);
    let tenure = Tenure::new(service.lasting(), tuning, lease.clone(), logs.clone(), routes.clone(), shard);
    participant::change(&tenure, |shard| shard.succeed(ceilings, &*tenure));
    for logged in replay.in_order() {
        participant::change(&tenure, |shard| shard.replay(logged, &*tenure));
        slice.pause().await;
    }
    participant::change(&tenure, |shard| shard.end_replay(&*tenure));
    Ok((tenure, checkpointer))
}
