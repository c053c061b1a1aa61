//! Hosts one run of a transaction: carries out its effects, and waits for its next event.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;

use cornus_commit::{Partition, Protocol};
use cornus_core::coordinator::{Answer, Effect, Event, Manner, Run};
use cornus_core::wire::{self, Reply};
use cornus_net::Link;
use cornus_net::env::{self, Instant, Sleep};
use cornus_planted::{Bug, planted};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Body, Failure, FailureKind, TxnId, TxnMessage};
use futures::future::{BoxFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::sessions::{Mail, Mailbox};
use crate::tenure::Tenure;

pub(super) struct Host {
    pub(super) run: Run,
    tenure: Arc<Tenure>,
    id: TxnId,
    protocol: Protocol,
    /// To the node that each partition's first operations went to.
    links: BTreeMap<Partition, Link>,
    under_way: FuturesUnordered<BoxFuture<'static, Done>>,
    timer: Option<Pin<Box<Sleep>>>,
    effects: Vec<Effect>,
}

enum Done {
    Event(Event),
    /// The node does not own the partition.
    Misdirected(FirstCall, Failure),
    TryAgain(FirstCall),
    Nothing,
}

/// Operations that look for a partition's owner, and give one that has only just started a moment.
struct FirstCall {
    partition: Partition,
    message: TxnMessage,
    deadline: Instant,
}

pub(super) enum Next {
    Event(Event),
    Mail(Mail),
}

impl Host {
    pub(super) fn new(tenure: &Arc<Tenure>, id: TxnId, protocol: Protocol, mut manner: Manner) -> Self {
        if protocol.is_in_line() {
            manner.line_us = tenure.shard.lock().line_time(&**tenure);
        }
        let (links, under_way, timer, effects) = Default::default();
        let run = Run::new(id, tenure.partition, protocol, manner);
        Self { run, tenure: tenure.clone(), id, protocol, links, under_way, timer, effects }
    }

    pub(super) fn link(&self, partition: Partition) -> Option<&Link> {
        self.links.get(&partition)
    }

    /// Gives the client's answer, if this event leads to it.
    pub(super) fn handle(&mut self, event: Event) -> Option<Answer> {
        let (mut effects, mut answer) = (std::mem::take(&mut self.effects), None);
        self.run.handle(event, &*self.tenure, &mut *self.tenure.shard.lock(), &mut effects);
        for effect in effects.drain(..) {
            answer = self.carry_out(effect).or(answer);
        }
        self.effects = effects;
        answer
    }

    pub(super) async fn next(&mut self, mailbox: &mut Mailbox) -> Next {
        loop {
            let done = tokio::select! {
                biased;
                Some(done) = self.under_way.next() => done,
                Some(mail) = mailbox.recv() => return Next::Mail(mail),
                Some(()) = OptionFuture::from(self.timer.as_mut()) => {
                    self.timer = None;
                    Done::Event(Event::Timeout { may_be_slow: self.links.values().all(Link::is_open) })
                }
            };
            match done {
                Done::Event(event) => return Next::Event(event),
                Done::Misdirected(call, refusal) => {
                    if let Some(link) = self.links.remove(&call.partition) {
                        self.tenure.routes.pass_over(call.partition, &link.remote().node);
                    }
                    self.try_later(call, refusal);
                }
                Done::TryAgain(call) => self.call_owner(call),
                Done::Nothing => {}
            }
        }
    }

    fn carry_out(&mut self, effect: Effect) -> Option<Answer> {
        let (timers, log) = (self.tenure.timers, self.protocol.log());
        match effect {
            Effect::Execute(partition, message) => match self.links.get(&partition) {
                Some(link) => self.under_way.push(self.execute(link, partition, message).map(Done::Event).boxed()),
                None => self.call_owner(FirstCall { partition, message, deadline: env::now() + timers.unit() * 2 }),
            },
            Effect::Confirm(partition, message) => {
                let answer = self.links[&partition].call_within(timers.commit_step() * 2, Body::Step(message));
                self.under_way.push(answer.map(|answer| Done::Event(Event::Confirmed(answer.map(drop)))).boxed());
            }
            Effect::Send(partition, message) => {
                if let Some(link) = self.links.get(&partition)
                    && let Some(message) = understood_on(link, message)
                {
                    link.send(Body::Step(message));
                }
            }
            Effect::LogOnce(write) => {
                let (slot, written) = (write.partition, self.tenure.log_once(log, write));
                self.under_way.push(written.map(move |result| Done::Event(Event::Written(slot, result))).boxed());
            }
            Effect::Witness(intent) => {
                let (slot, store) = (intent.partition, self.tenure.store(log).clone());
                // A takeover closes the slots of intents that come during it, and its owner keeps no note of that.
                let serving = self.tenure.routes.serving_epoch(slot);
                let counts = move |epoch: &u64| Some(*epoch) == serving || planted(Bug::IntentIgnoresTakeover);
                if serving.is_some() {
                    let kept = async move { store.witness(intent).await.ok().filter(counts) };
                    let done = move |epoch| Done::Event(Event::Witnessed(slot, epoch));
                    self.under_way.push(kept.map(move |epoch| epoch.map_or(Done::Nothing, done)).boxed());
                }
            }
            Effect::Ask(partition, message) => {
                let done = |answer: Result<_, _>| {
                    let decision = answer.ok().as_ref().and_then(wire::decision_in);
                    decision.map_or(Done::Nothing, |decision| Done::Event(Event::Answered(decision)))
                };
                for link in self.tenure.routes.candidates(partition) {
                    self.under_way
                        .push(link.call_within(timers.commit(), Body::Step(message.clone())).map(done).boxed());
                }
            }
            Effect::LogDecision(decided) => {
                let done =
                    |logged: Result<(), _>| logged.map_or(Done::Nothing, |()| Done::Event(Event::DecisionLogged));
                self.under_way.push(self.tenure.log_decision(log, decided).map(done).boxed());
            }
            Effect::RecordDecision(decided) => self.tenure.record_decision(log, decided),
            Effect::MayLogFor(participants) => self.tenure.sessions.set_logging_for(self.id, participants),
            Effect::StartTimer => self.timer = Some(Box::pin(env::sleep(timers.commit_step()))),
            Effect::Answer(answer) => return Some(answer),
        }
        None
    }

    fn execute(&self, link: &Link, partition: Partition, message: TxnMessage) -> impl Future<Output = Event> + use<> {
        let (timers, can_continue) = (self.tenure.timers, link.revision() >= 1);
        let call = understood_on(link, message)
            .map(|message| link.call_within(timers.lock_wait() + timers.attempt(), Body::Step(message)));
        OptionFuture::from(call).map(move |answer| {
            let reply = match answer.map(Reply::from) {
                None => Reply::Refused(Failure::unavailable(format_args!(
                    "partition {partition} has gone to a node of an older release"
                ))),
                // Only a node that does not serve says this, and it has looked no further.
                Some(Reply::Failed(refusal)) if refusal.is(FailureKind::WrongNode) => Reply::Refused(refusal),
                Some(reply) => reply,
            };
            Event::Executed { partition, reply, can_continue }
        })
    }

    fn call_owner(&mut self, call: FirstCall) {
        let partition = call.partition;
        let link = match self.tenure.routes.owner(partition) {
            Ok(link) => link,
            Err(cause) => {
                return self.try_later(
                    call,
                    Failure::unavailable(format_args!("partition {partition} is unavailable: {cause}")),
                );
            }
        };
        let done = self.execute(&link, partition, call.message.clone()).map(|event| match event {
            Event::Executed { reply: Reply::Refused(refusal), .. } if refusal.is(FailureKind::WrongNode) => {
                Done::Misdirected(call, refusal)
            }
            event => Done::Event(event),
        });
        self.under_way.push(done.boxed());
        self.links.insert(partition, link);
    }

    fn try_later(&mut self, call: FirstCall, failure: Failure) {
        let pause = self.tenure.timers.unit() / 10;
        let later = async move {
            if env::now() >= call.deadline {
                return Done::Event(Event::Executed {
                    partition: call.partition,
                    reply: Reply::Refused(failure),
                    can_continue: false,
                });
            }
            env::sleep(pause).await;
            Done::TryAgain(call)
        };
        self.under_way.push(later.boxed());
    }
}

/// The message as the node at the other end knows it, if it does.
fn understood_on(link: &Link, message: TxnMessage) -> Option<TxnMessage> {
    let kind = match message.kind? {
        kind if link.revision() >= 1 => kind,
        Kind::Operations(request) if request.then.is_none() => Kind::Execute(request.execute),
        // The first release knows only decisions, which is safe under its protocols.
        Kind::Release(_) => Kind::Decision(false),
        Kind::Operations(_) | Kind::GiveWay(_) | Kind::Busy(_) => return None,
        kind => kind,
    };
    Some(TxnMessage { kind: Some(kind), ..message })
}
