//! Predicts a commit's cost by running it, with each message as late as the links make it.

use std::time::Duration;

use cornus_commit::{Decision, LogKind, Partition, Plan};

use super::{Actor, Address, Body, Cast, Message, World};

/// Past this many remembered steps, a predictor starts afresh.
const MOST_STEPS: usize = 1 << 17;

pub trait Links {
    /// From one partition's compute node to another's.
    fn delay(&self, from: Partition, to: Partition) -> Duration;
    /// From `writer` sending a write for `slot` until `listener` knows that it is durable.
    fn write(&self, log: LogKind, slot: Partition, writer: Partition, listener: Partition) -> Duration;
    /// From `writer` sending an intent for `slot` until it has heard from every acceptor.
    fn witness(&self, slot: Partition, writer: Partition) -> Duration {
        self.write(LogKind::Quorum, slot, writer, writer)
    }
}

/// From the commit request at the coordinator to its answer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost {
    pub network: Duration,
    /// Writes that follow one another.
    pub syncs: u32,
}

/// A search for placements runs one plan on many thousands of links. What the actors do depends only
/// on the order in which messages arrive, so the steps of each order are kept, and run only once.
pub struct Predictor {
    start: World,
    /// The first is the commit request's.
    steps: Vec<Step>,
}

struct Step {
    sent: Vec<Hop>,
    answers: bool,
    /// By the message that arrives next, the step that follows. Messages count from 0 as they are sent.
    next: Vec<(usize, usize)>,
}

/// All that a message's time depends on.
#[derive(Clone, Copy)]
enum Hop {
    Between(Partition, Partition),
    /// The whole of a write's time is put on its answers.
    ToLog,
    FromLog {
        slot: Partition,
        writer: Partition,
        listener: Partition,
    },
    FromAllAcceptors {
        slot: Partition,
        writer: Partition,
    },
}

/// The actors, and every message that they have sent.
struct Performance {
    world: World,
    sent: Vec<Message>,
}

impl Predictor {
    /// For the commit of a transaction that holds its locks.
    pub fn new(plan: Plan) -> Self {
        Self { start: World::new(Cast::locked(plan)), steps: Vec::new() }
    }

    /// For a whole transaction in one request.
    pub fn whole(plan: Plan, writes: bool) -> Self {
        let only_reads = plan.participants.iter().filter(|_| !writes).map(|&partition| (0, partition)).collect();
        Self { start: World::new(Cast { has_tickets: true, only_reads, ..Cast::of(vec![plan]) }), steps: Vec::new() }
    }

    pub fn cost(&mut self, links: &impl Links) -> Cost {
        if self.steps.is_empty() || self.steps.len() > MOST_STEPS {
            self.steps = vec![Performance::begin(&self.start).1];
        }
        let log = self.start.cast.plans[0].protocol.log();
        let (mut step, mut now, mut performance) = (0, Cost::default(), None);
        let (mut in_flight, mut arrived) = (Vec::<(Cost, usize)>::new(), Vec::new());
        while !self.steps[step].answers {
            for &hop in &self.steps[step].sent {
                in_flight.push((hop.arrival(now, log, links), in_flight.len() + arrived.len()));
            }
            let first = (0..in_flight.len()).min_by_key(|&index| in_flight[index]).expect("with no fault it commits");
            let message;
            (now, message) = in_flight.swap_remove(first);
            step = match self.steps[step].next.iter().find(|(known, _)| *known == message) {
                Some(&(_, next)) => next,
                None => {
                    let performance = performance.get_or_insert_with(|| Performance::after(&self.start, &arrived));
                    let next = self.steps.len();
                    self.steps.push(performance.deliver_number(message));
                    self.steps[step].next.push((message, next));
                    next
                }
            };
            arrived.push(message);
        }
        now
    }
}

impl Hop {
    fn arrival(self, Cost { network, syncs }: Cost, log: LogKind, links: &impl Links) -> Cost {
        match self {
            Self::Between(from, to) => Cost { network: network + links.delay(from, to), syncs },
            Self::ToLog => Cost { network, syncs },
            Self::FromLog { slot, writer, listener } => {
                Cost { network: network + links.write(log, slot, writer, listener), syncs: syncs + 1 }
            }
            Self::FromAllAcceptors { slot, writer } => {
                Cost { network: network + links.witness(slot, writer), syncs: syncs + 1 }
            }
        }
    }
}

impl Performance {
    fn begin(start: &World) -> (Self, Step) {
        let mut performance = Self { world: start.clone(), sent: Vec::new() };
        let step = performance.deliver(&Body::Commit.cue(Address::Coordinator(0)));
        (performance, step)
    }

    fn after(start: &World, arrived: &[usize]) -> Self {
        let (mut performance, _) = Self::begin(start);
        arrived.iter().for_each(|&message| _ = performance.deliver_number(message));
        performance
    }

    fn deliver_number(&mut self, message: usize) -> Step {
        self.deliver(&self.sent[message].clone())
    }

    fn deliver(&mut self, message: &Message) -> Step {
        self.world.deliver(message);
        let coordinator = self.world.cast.plans[0].coordinator;
        let place = |address| match address {
            Address::Node(partition) | Address::Owner(partition, _) | Address::Log(partition) => partition,
            Address::Coordinator(_) | Address::Client => coordinator,
        };
        let hop = |next: &Message| match (next.from, next.to) {
            (_, Address::Log(_)) => Hop::ToLog,
            (Address::Log(slot), to) if matches!(next.body, Body::Witnessed(..)) => {
                Hop::FromAllAcceptors { slot, writer: place(to) }
            }
            (Address::Log(slot), to) => Hop::FromLog { slot, writer: place(message.from), listener: place(to) },
            (from, to) => Hop::Between(place(from), place(to)),
        };
        let sent = self.world.in_flight.iter().map(hop).collect();
        self.sent.extend(self.world.in_flight.drain(..));
        let answer = self
            .world
            .actors
            .iter()
            .find_map(|actor| if let Actor::Owner(owner) = actor { owner.answer(0) } else { None });
        assert!(answer.is_none_or(|(decision, _)| decision == Some(Decision::Commit)), "with no fault it commits");
        Step { sent, answers: answer.is_some(), next: Vec::new() }
    }
}
