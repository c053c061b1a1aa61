//! Between the rehearsal's messages and the core's events and effects.

use cornus_commit::Decision;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Failure, Record, TxnId, TxnMessage};

use super::{AWAIT_RUN, Duty, Owner, Session, Told, awaits_run};
use crate::coordinator::{self, Answer, Run, Shares};
use crate::rehearsal::message::{Call, Sender, Writer};
use crate::rehearsal::{Address, Body, Cast, Message, Txn};
use crate::shard;
use crate::wire::{self, Reply};

fn result_of(written: &Option<Record>) -> Result<Record, Failure> {
    written.clone().ok_or_else(Failure::default)
}

fn step_of(message: &TxnMessage) -> Option<u32> {
    if let Kind::Operations(request) = message.kind.as_ref()? { Some(request.execute.step) } else { None }
}

impl Owner {
    pub(super) fn shard_hears(&mut self, Message { from, body, .. }: &Message, sent: &mut Vec<Message>) {
        use shard::Event;
        let event = match body {
            // A standing is about no transaction.
            Body::Step(message) if message.txn == TxnId::default() => {
                Event::Message(message.clone(), Sender(*from, Call::Other(0)))
            }
            Body::Step(message) => {
                let (txn, step) = (Cast::txn(message.txn), step_of(message));
                self.executed.extend(step.map(|step| (txn, step)));
                let call = match step {
                    Some(step) => Call::Execute { step },
                    None if matches!(message.kind, Some(Kind::Confirm(_))) => Call::Confirm,
                    None if message.kind.as_ref().is_some_and(awaits_run) => {
                        self.executed.insert((txn, AWAIT_RUN));
                        Call::AwaitRun
                    }
                    None => Call::Other(txn),
                };
                Event::Message(message.clone(), Sender(*from, call))
            }
            Body::Timeout(txn) => {
                let again = |time_us| {
                    Body::StoreCeiling(self.epoch, time_us).between(self.address(), Address::Log(self.partition))
                };
                sent.extend(self.storing.map(again));
                Event::Hurry(Cast::id(*txn))
            }
            Body::Forwarded(txn, voter, state) => {
                Event::Forwarded { txn: Cast::id(*txn), voter: *voter, state: *state }
            }
            Body::Written(_, written, Writer::Shard(reason)) => Event::Written(*reason, result_of(written)),
            Body::DecisionLogged(txn) => Event::DecisionLogged(Cast::id(*txn)),
            Body::Told(txn, _, decision) => Event::Answered(Cast::id(*txn), *decision),
            Body::Proposed(txn, voter, time_us) => {
                Event::Proposed { txn: Cast::id(*txn), voter: *voter, time_us: *time_us }
            }
            Body::CeilingStored(time_us) => {
                self.storing.take_if(|storing| storing == time_us);
                Event::CeilingStored(*time_us)
            }
            Body::TicketStored(coordinator) => Event::TicketStored(*coordinator),
            other => panic!("a shard is not sent {other:?}"),
        };
        if let Duty::Serving(shard) = &mut self.duty {
            shard.handle(event, &self.stage);
        }
        self.carry_out_for_shard(sent);
    }

    pub(super) fn carry_out_for_shard(&mut self, sent: &mut Vec<Message>) {
        use shard::Effect;
        let (me, partition) = (self.address(), self.partition);
        let Duty::Serving(shard) = &mut self.duty else { return };
        let mut effects: Vec<_> = shard.effects().collect();
        // Nothing else is waiting for the thread.
        while effects.extract_if(.., |effect| matches!(effect, Effect::Yield)).count() > 0 {
            shard.handle(shard::Event::Turn, &self.stage);
            effects.extend(shard.effects());
        }
        shard.forget_times();
        for effect in effects {
            let (body, to) = match effect {
                Effect::Answer(Sender(to, Call::Execute { step }), reply) => {
                    (Body::Executed { partition, step, reply: without_words(Ok(reply).into()) }, to)
                }
                Effect::Answer(Sender(to, Call::Confirm), reply) => {
                    (Body::Confirmed(partition, matches!(reply, cornus_proto::Body::Done(_))), to)
                }
                Effect::Answer(Sender(to, Call::AwaitRun), cornus_proto::Body::Done(_)) => {
                    (Body::HasRun(partition), to)
                }
                Effect::Answer(Sender(_, Call::AwaitRun), _) => continue,
                Effect::Answer(Sender(to, Call::Other(txn)), reply) => {
                    let Some(decision) = wire::decision_in(&reply) else { continue };
                    (Body::Told(txn, partition, decision), to)
                }
                Effect::Send(to, message) => (Body::Step(message), to),
                Effect::Tell(other, message) | Effect::Ask(other, message) => {
                    (Body::Step(message), Address::Node(other))
                }
                Effect::LogOnce(protocol, write, reason) => {
                    let slot = Address::Log(write.partition);
                    (Body::LogOnce(protocol.log(), write, Writer::Shard(reason)), slot)
                }
                Effect::LogDecision(protocol, decided) => {
                    (Body::LogDecision(protocol.log(), decided, true), Address::Log(partition))
                }
                Effect::RecordDecision(protocol, decided) => {
                    (Body::LogDecision(protocol.log(), decided, false), Address::Log(partition))
                }
                Effect::StoreTicket { coordinator, name } => {
                    (Body::StoreTicket(self.epoch, coordinator, name), Address::Log(partition))
                }
                Effect::StoreCeiling(time_us) => {
                    self.storing = Some(time_us);
                    (Body::StoreCeiling(self.epoch, time_us), Address::Log(partition))
                }
                Effect::Settled { .. } => continue,
                Effect::Close(_) | Effect::CheckpointDue | Effect::Yield => {
                    panic!("nothing here is wrong, large or slow")
                }
            };
            sent.push(body.between(me, to));
        }
    }

    pub(super) fn run_hears(&mut self, txn: Txn, body: &Body, sent: &mut Vec<Message>) {
        use coordinator::Event;
        if let Body::Lapsed(partition, epoch) = *body {
            self.lapses.insert((partition, epoch));
            self.stage.let_a_lease_pass();
            return sent.push(body.clone().between(self.address(), Address::Node(partition)));
        }
        let mut shares = Shares::default();
        if matches!(body, Body::Execute | Body::Commit) && !self.sessions.contains_key(&txn) {
            let run = Box::new(Run::new(
                Cast::id(txn),
                self.partition,
                self.cast.plans[txn].protocol,
                self.cast.manner_of(txn),
            ));
            let (calls, unconfirmed, may_log_for, told) = Default::default();
            self.sessions.insert(txn, Session::Running { run, calls, unconfirmed, may_log_for, told });
            self.cast.ops(txn).for_each(|op| _ = shares.add(op, self.cast.partitions().end));
        }
        let Some(Session::Running { calls, unconfirmed, .. }) = self.sessions.get_mut(&txn) else { return };
        let event = match body.clone() {
            Body::Execute | Body::Commit => Event::Step { shares, commits: *body == Body::Commit },
            Body::Executed { partition, reply, .. } => {
                calls.remove(&partition);
                Event::Executed { partition, reply, can_continue: true }
            }
            Body::Confirmed(partition, lasted) => {
                unconfirmed.remove(&partition);
                Event::Confirmed(if lasted { Ok(()) } else { Err(Failure::default()) })
            }
            Body::Timeout(_) => match (calls.pop_first(), unconfirmed.pop_first()) {
                (Some((partition, _)), _) => {
                    Event::Executed { partition, reply: Reply::Failed(Failure::default()), can_continue: true }
                }
                (None, Some(_)) => Event::Confirmed(Err(Failure::default())),
                (None, None) => Event::Timeout { may_be_slow: false },
            },
            Body::Step(message) => Event::Message(message),
            Body::Forwarded(_, voter, state) => Event::Forwarded { voter, state },
            Body::Written(slot, written, _) => Event::Written(slot, result_of(&written)),
            Body::Witnessed(slot, epoch) => Event::Witnessed(slot, epoch),
            Body::Told(_, _, decision) => Event::Answered(decision),
            Body::DecisionLogged(_) => Event::DecisionLogged,
            other => panic!("a run is not sent {other:?}"),
        };
        self.step_run(txn, event, sent);
    }

    pub(super) fn step_run(&mut self, txn: Txn, event: coordinator::Event, sent: &mut Vec<Message>) {
        use coordinator::Effect;
        let (Some(Session::Running { run, calls, unconfirmed, may_log_for, told }), Duty::Serving(shard)) =
            (self.sessions.get_mut(&txn), &mut self.duty)
        else {
            return;
        };
        let (log, mut effects) = (self.cast.plans[txn].protocol.log(), Vec::new());
        run.handle(event, &self.stage, &mut **shard, &mut effects);
        run.forget_trouble();
        for effect in effects {
            let (body, to) = match effect {
                Effect::Execute(partition, message) => {
                    calls.extend(step_of(&message).map(|step| (partition, step)));
                    (Body::Step(message), self.cast.first_call(txn, partition))
                }
                Effect::Confirm(partition, message) => {
                    unconfirmed.insert(partition);
                    (Body::Step(message), self.cast.first_call(txn, partition))
                }
                Effect::Send(partition, message) | Effect::Ask(partition, message) => {
                    (Body::Step(message), Address::Node(partition))
                }
                Effect::Witness(intent) => {
                    let slot = Address::Log(intent.partition);
                    (Body::Witness(intent), slot)
                }
                Effect::LogOnce(write) => {
                    let slot = Address::Log(write.partition);
                    (Body::LogOnce(log, write, Writer::Run), slot)
                }
                Effect::LogDecision(decided) => (Body::LogDecision(log, decided, true), Address::Log(self.partition)),
                Effect::RecordDecision(decided) => {
                    (Body::LogDecision(log, decided, false), Address::Log(self.partition))
                }
                Effect::MayLogFor(partitions) => {
                    *may_log_for = partitions;
                    continue;
                }
                Effect::StartTimer => continue,
                Effect::Answer(answer) => {
                    sent.extend(self.cast.sequels(txn).filter(|_| matches!(answer, Answer::Committed(_))));
                    *told = told_by(&self.cast, txn, answer);
                    continue;
                }
            };
            sent.push(body.between(Address::Coordinator(txn), to));
        }
        if run.has_ended() {
            let told = told.take().expect("a run does not end without an answer");
            self.sessions.insert(txn, Session::Answered(told));
        }
    }
}

/// They would only tell apart states that behave alike.
fn without_words(reply: Reply) -> Reply {
    let bare = |failure: Failure| Failure { message: failure.kind().as_str_name().to_lowercase(), ..failure };
    match reply {
        Reply::Executed(_) => reply,
        Reply::Refused(failure) => Reply::Refused(bare(failure)),
        Reply::Failed(failure) => Reply::Failed(bare(failure)),
    }
}

fn told_by(cast: &Cast, txn: Txn, answer: Answer) -> Option<Told> {
    match answer {
        Answer::Open(_) => None,
        Answer::Committed(results) => {
            // Those of the commit request, which has none if the transaction began locked.
            let gets = cast.ops(txn).zip(results).filter(|(op, _)| op.has_result());
            let read = gets.map(|(_, result)| result.value.unwrap_or_default());
            Some((Some(Decision::Commit), read.collect()))
        }
        Answer::Aborted { .. } => Some((Some(Decision::Abort), Vec::new())),
        Answer::Unknown(_) => Some((None, Vec::new())),
    }
}
