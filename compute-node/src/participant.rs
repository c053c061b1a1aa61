//! Hosts the partition's shard: gives it its events, and carries out its effects.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use cornus_commit::Partition;
use cornus_core::shard::{Ceilings, Effect, Event, Shard};
use cornus_core::wire;
use cornus_net::env;
use cornus_proto::{Body, TxnMessage, WriteBlob};

use crate::caller::Caller;
use crate::retry::until_stored;
use crate::tenure::Tenure;

pub(crate) fn hear(tenure: &Arc<Tenure>, event: Event<Caller>) {
    change(tenure, |shard| shard.handle(event, &**tenure));
}

/// Makes a call that may leave effects.
pub(crate) fn change<T>(tenure: &Arc<Tenure>, call: impl FnOnce(&mut Shard<Caller>) -> T) -> T {
    let mut shard = tenure.shard.lock();
    let result = call(&mut shard);
    shard.effects().for_each(|effect| carry_out(tenure, effect));
    result
}

/// Runs the shard's timers.
pub(crate) async fn tick<Never>(tenure: &Arc<Tenure>) -> Never {
    loop {
        env::sleep(tenure.timers.unit() / 3).await;
        hear(tenure, Event::Tick);
        tenure.has_old_peer.store(tenure.routes.old_peer().is_some(), Ordering::Relaxed);
        if tenure.floor_is_ahead() {
            tenure.checkpoint_due.notify_one();
        }
    }
}

fn carry_out(tenure: &Arc<Tenure>, effect: Effect<Caller>) {
    match effect {
        Effect::Answer(caller, body) => caller.0.send(body),
        Effect::Send(stream, message) => stream.0.send(Body::Step(message)),
        Effect::Tell(partition, message) => {
            if let Ok(link) = tenure.routes.owner(partition) {
                link.send(Body::Step(message));
            }
        }
        Effect::Ask(partition, message) => ask(tenure, partition, &message),
        Effect::Close(stream) => stream.0.close(),
        Effect::LogOnce(protocol, write, reason) => {
            let written = tenure.log_once(protocol.log(), write);
            hear_later(tenure, async { Some(Event::Written(reason, written.await)) });
        }
        Effect::LogDecision(protocol, decided) => {
            let logged = tenure.log_decision(protocol.log(), decided);
            hear_later(tenure, async move { logged.await.ok().map(|()| Event::DecisionLogged(decided.txn)) });
        }
        Effect::RecordDecision(protocol, decided) => tenure.record_decision(protocol.log(), decided),
        Effect::StoreTicket { coordinator, name } => store_name(tenure, name, Event::TicketStored(coordinator)),
        Effect::StoreCeiling(time_us) => store_name(tenure, Ceilings::name(time_us), Event::CeilingStored(time_us)),
        Effect::CheckpointDue => tenure.checkpoint_due.notify_one(),
        Effect::Yield => hear_later(tenure, async {
            env::yield_now().await;
            Some(Event::Turn)
        }),
        Effect::Settled { txn, decision, waited } => {
            tracing::info!(%txn, ?decision, ?waited, "settled a transaction that was in doubt");
            tenure.counters.terminations.fetch_add(1, Ordering::Relaxed);
            tenure.counters.termination_us.fetch_add(waited.as_micros() as u64, Ordering::Relaxed);
        }
    }
}

/// Stores a blob of which only the name counts.
fn store_name(tenure: &Arc<Tenure>, name: String, stored: Event<Caller>) {
    let (timers, store, lease) = (tenure.timers, tenure.logs.checkpoints.clone(), tenure.lease.clone());
    let write =
        WriteBlob { partition: tenure.partition, epoch: lease.epoch(), name, value: Some(Bytes::from_static(b"1")) };
    hear_later(tenure, async move {
        let attempt = || async {
            lease.check_write()?;
            store.write(write.clone()).await
        };
        until_stored(timers, attempt).await.ok().map(|()| stored)
    });
}

fn ask(tenure: &Arc<Tenure>, partition: Partition, question: &TxnMessage) {
    for link in tenure.routes.candidates(partition) {
        let (txn, answer) = (question.txn, link.call_within(tenure.timers.commit(), Body::Step(question.clone())));
        hear_later(tenure, async move { Some(Event::Answered(txn, wire::decision_in(&answer.await.ok()?)?)) });
    }
}

fn hear_later(tenure: &Arc<Tenure>, event: impl Future<Output = Option<Event<Caller>>> + Send + 'static) {
    let tenure = tenure.clone();
    env::spawn(async move {
        if let Some(event) = event.await {
            hear(&tenure, event);
        }
    });
}
