//! One transaction under the real `Coordinator`, `Participant` and `Terminator`.

mod properties;
mod space;
mod tests;
#[path = "../../../../commit/tests/world/mod.rs"]
mod world;

use std::collections::HashMap;
use std::fmt;

use cornus_commit::{Partition, Plan};
use parking_lot::Mutex;
use stateright::{Model, Property};

use super::check::Narrated;
use super::names::Id;
use properties::Facts;
use space::{Local, Move, Site, Space};
use world::{Actor, Address, Body, FIRST_EPOCH, Message, Owner, Query, Stage, partitions};

/// What may go wrong, beside messages that are lost, repeated or late and writes that fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fault {
    /// At any node, at any moment.
    Timeouts,
    /// A new owner starts at any moment. The old one may be dead, or may go on as if it were not.
    Takeover(Partition),
    /// A client asks for the outcome at any moment.
    Query,
    /// Owners checkpoint and trim as early as they may.
    Trimming,
}

struct Transaction {
    plan: Plan,
    faults: Vec<Fault>,
    tables: Mutex<Tables>,
}

struct Tables {
    space: Space<Actor>,
    facts: HashMap<Vec<Id>, Facts>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct State {
    locals: Vec<Local>,
    facts: Facts,
}

impl Transaction {
    fn new(plan: Plan, faults: &[Fault]) -> Self {
        Self::in_space(plan, faults, Space::new(true))
    }

    fn in_space(plan: Plan, faults: &[Fault], space: Space<Actor>) -> Self {
        Self { plan, faults: faults.to_vec(), tables: Mutex::new(Tables { space, facts: HashMap::new() }) }
    }

    /// The actors, and what may happen to them unasked.
    fn start(&self) -> (Vec<Actor>, Vec<Message>) {
        let plan = &self.plan;
        let (mut actors, mut cues) = (Actor::all(plan), vec![Body::Begin.to(Address::Coordinator)]);
        let to_all = |body: Body| partitions(plan).map(move |partition| body.to(Address::Node(partition)));
        for (index, &fault) in self.faults.iter().enumerate() {
            match fault {
                Fault::Timeouts => cues.extend(to_all(Body::Timeout)),
                Fault::Takeover(partition) => {
                    let last = FIRST_EPOCH + self.faults[..index].iter().filter(|&&other| other == fault).count() as u8;
                    actors.push(Actor::Owner(Owner::successor(partition, last + 1, plan)));
                    // Where a vote meets an epoch check, the old owner is allowed to ignore its lease.
                    if partition != plan.coordinator && plan.votes_with_decision(partition) {
                        cues.push(Body::Lapse.to(Address::Owner(partition, last)));
                    }
                }
                Fault::Query => cues.push(Body::Begin.to(Address::Client)),
                Fault::Trimming => cues.extend(to_all(Body::CheckpointDue)),
            }
        }
        (actors, cues)
    }

    fn state(&self, Tables { space, facts }: &mut Tables, locals: Vec<Local>) -> State {
        let facts = *facts.entry(locals.iter().map(|local| local.site).collect()).or_insert_with_key(|sites| {
            Facts::of(&self.plan, &sites.iter().map(|&site| space.site(site)).collect::<Vec<_>>())
        });
        State { locals, facts }
    }
}

impl Site for Actor {
    type Message = Message;

    fn wants(&self, message: &Message) -> bool {
        self.wants(message)
    }

    fn step(&mut self, message: &Message, sent: &mut Vec<Message>) {
        self.hear(&message.body, sent);
        // Any write may be reported as failed, whether it has landed, lands later or never does.
        let failures = sent.iter().filter_map(|message| match (message.to, message.body) {
            (Address::Log(slot), Body::LogOnce(write)) if write.asker.is_none() => {
                Some(Body::WriteFailed(slot).to(write.by))
            }
            _ => None,
        });
        sent.extend(failures.collect::<Vec<_>>());
    }

    fn only_noted(&self, before: &Self) -> bool {
        match (self, before) {
            (Self::Coordinator(now), Self::Coordinator(before)) => now.answers == before.answers,
            (Self::Owner(now), Self::Owner(_)) => matches!(now.stage, Stage::Holding { .. } | Stage::Recalling(_)),
            (Self::Log(now), Self::Log(before)) => (now.slot, now.epoch) == (before.slot, before.epoch),
            (Self::Client(now), _) => !matches!(now.query, Query::Told(_)),
            _ => false,
        }
    }
}

impl Model for Transaction {
    type State = State;
    type Action = (usize, Move);

    fn init_states(&self) -> Vec<State> {
        let (tables, (actors, cues)) = (&mut *self.tables.lock(), self.start());
        let locals = tables.space.start(actors, cues);
        vec![self.state(tables, locals)]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        let space = &mut self.tables.lock().space;
        for (index, &local) in state.locals.iter().enumerate() {
            actions.extend(space.moves(local).iter().map(|&step| (index, step)));
        }
    }

    fn next_state(&self, state: &State, (index, step): Self::Action) -> Option<State> {
        let (tables, mut locals) = (&mut *self.tables.lock(), state.locals.clone());
        tables.space.take(&mut locals, index, step);
        Some(self.state(tables, locals))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::of(&self.plan, &self.faults)
    }
}

impl Narrated for Transaction {
    fn narrate(&self, &(index, step): &Self::Action) -> String {
        let heard: Vec<_> = self.tables.lock().space.heard(step).iter().map(|heard| heard.body.to_string()).collect();
        format!("{} hears: {}", self.start().0[index].address(), heard.join("; "))
    }
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on partitions {:?} with {:?}", self.plan.protocol, self.plan.participants, self.faults)
    }
}
