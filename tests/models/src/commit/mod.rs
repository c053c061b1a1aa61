//! Transactions on the core's rehearsal: the node's own shards, locks, runs and inquiries.

mod facts;
mod fast_path;
mod in_line;
mod properties;
mod space;
mod tests;

use std::fmt;

use cornus_commit::Partition;
use cornus_core::rehearsal::{Actor, Address, Body, Cast, FIRST_EPOCH, Message, Owner, Txn, World};
use facts::Facts;
use foldhash::HashMap;
use parking_lot::Mutex;
use space::{Local, Move, Site, Space};
use stateright::{Model, Property};

use crate::check::Narrated;
use crate::names::Id;

/// What may go wrong, beside messages that are lost, repeated or late.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fault {
    /// Of this transaction, at any node and at any moment.
    Timeouts(Txn),
    /// A new owner starts at any moment. The old one may be dead, or may go on as if it were not.
    Takeover(Partition),
    /// A client asks for the first transaction's outcome at any moment.
    Query,
    /// Owners checkpoint and trim as early as they may.
    Trimming,
}

struct Transactions {
    start: World,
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

impl Transactions {
    fn new(cast: Cast, faults: &[Fault]) -> Self {
        Self::in_space(cast, faults, Space::new(true))
    }

    fn in_space(cast: Cast, faults: &[Fault], space: Space<Actor>) -> Self {
        let tables = Mutex::new(Tables { space, facts: HashMap::default() });
        Self { start: World::new(cast), faults: faults.to_vec(), tables }
    }

    /// The actors, and what may happen to them unasked.
    fn start(&self) -> (Vec<Actor>, Vec<Message>) {
        let (cast, mut actors) = (&self.start.cast, self.start.actors.clone());
        let begins_at_once = |txn: &Txn| cast.in_sequence.iter().all(|(_, second)| second != txn);
        let mut cues: Vec<_> =
            cast.txns().filter(begins_at_once).map(|txn| Body::Commit.cue(Address::Coordinator(txn))).collect();
        let to_all = |body: Body| cast.partitions().map(move |partition| body.clone().cue(Address::Node(partition)));
        for (index, &fault) in self.faults.iter().enumerate() {
            match fault {
                Fault::Timeouts(txn) => cues.extend(to_all(Body::Timeout(txn))),
                Fault::Takeover(partition) => {
                    let last =
                        FIRST_EPOCH + self.faults[..index].iter().filter(|&&other| other == fault).count() as u64;
                    actors.push(Actor::Owner(Owner::successor(cast, partition, last + 1)));
                    // It sets out at its first time-out.
                    let needs_cue = !self.faults.iter().any(|fault| matches!(fault, Fault::Timeouts(_)));
                    cues.extend(needs_cue.then(|| Body::Timeout(0).cue(Address::Owner(partition, last + 1))));
                    cues.extend(cast.needs_lease(partition).then(|| Body::Lapse.cue(Address::Owner(partition, last))));
                }
                Fault::Query => cues.push(Body::Inquire.cue(Address::Client)),
                Fault::Trimming => cues.extend(to_all(Body::CheckpointDue)),
            }
        }
        (actors, cues)
    }

    fn state(&self, Tables { space, facts }: &mut Tables, locals: Vec<Local>) -> State {
        let sites = locals.iter().map(|local| local.site).collect();
        let facts = *facts.entry(sites).or_insert_with_key(|sites| Facts::of(&self.start.cast, sites, space));
        State { locals, facts }
    }
}

impl Site for Actor {
    type Message = Message;

    fn wants(&self, message: &Message) -> bool {
        self.wants(message)
    }

    fn step(&mut self, message: &Message, sent: &mut Vec<Message>) {
        self.hear(message, sent);
        // Any write may be reported as failed, whether it has landed, lands later or never does.
        sent.extend(sent.iter().filter_map(Message::failure).collect::<Vec<_>>());
    }

    fn only_noted(&self, before: &Self) -> bool {
        match (self, before) {
            (Self::Owner(now), Self::Owner(before)) => now.shows_the_same_as(before),
            (Self::Log(now), Self::Log(before)) => now.has_only_noted(before),
            (Self::Client(now), Self::Client(before)) => now.told() == before.told(),
            _ => false,
        }
    }
}

impl Model for Transactions {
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
        properties::of(&self.start.cast, &self.faults)
    }
}

impl Narrated for Transactions {
    fn narrate(&self, &(index, step): &Self::Action) -> String {
        let heard = self.tables.lock().space.heard(step);
        let words: Vec<_> = heard.iter().map(|message| message.body.to_string()).collect();
        let who = match heard.last().map(|message| message.to) {
            Some(coordinator @ Address::Coordinator(_)) => coordinator,
            _ => self.start().0[index].address(),
        };
        format!("{who} hears: {}", words.join("; "))
    }
}

impl fmt::Display for Transactions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Cast { plans, starts_locked, manner, only_reads, in_sequence, leads_us, .. } = &*self.start.cast;
        let plans: Vec<_> = plans.iter().map(|plan| format!("{} on {:?}", plan.protocol, plan.participants)).collect();
        let traits = [
            (!starts_locked, ", in one request"),
            (!only_reads.is_empty(), ", with reads"),
            (manner.separate_execution, ", executed first"),
            (manner.no_wait, ", no-wait"),
            (manner.early_release, ", released early"),
            (!in_sequence.is_empty(), ", some in sequence"),
            (!leads_us.is_empty(), ", with wrong clocks"),
            (manner.has_copies, ", with copies"),
        ];
        let traits: String = traits.iter().filter(|(holds, _)| *holds).map(|(_, words)| *words).collect();
        write!(f, "{}{traits}; {:?}", plans.join(" and "), self.faults)
    }
}
