//! One transaction in a cluster of values: the real machines, driven as a compute node drives them,
//! on logs of one slot. The scripts here and the model checks in `sim` both run on it.

mod client;
mod coordinator;
mod log;
mod message;
mod owner;

use std::collections::VecDeque;

use cornus_commit::{Partition, Plan};

pub use client::{Client, Query};
pub use coordinator::Session;
pub use log::Log;
pub use message::{Address, Body, FIRST_EPOCH, Message};
pub use owner::{Owner, Stage};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Actor {
    Coordinator(Session),
    Owner(Owner),
    Log(Log),
    Client(Client),
}

impl Actor {
    /// Everyone, at the moment when the transaction holds all its locks.
    pub fn all(plan: &Plan) -> Vec<Self> {
        let nodes = partitions(plan).map(|partition| Self::Owner(Owner::first(partition, plan)));
        let logs = partitions(plan).map(|partition| Self::Log(Log::new(partition, plan)));
        let others = [Self::Coordinator(Session::new(plan)), Self::Client(Client::new(plan))];
        others.into_iter().chain(nodes).chain(logs).collect()
    }

    pub fn address(&self) -> Address {
        match self {
            Self::Coordinator(_) => Address::Coordinator,
            Self::Owner(owner) => owner.address(),
            Self::Log(log) => Address::Log(log.partition),
            Self::Client(_) => Address::Client,
        }
    }

    /// Whether the message is for this actor, and can still matter to it now or later.
    pub fn wants(&self, Message { to, body }: &Message) -> bool {
        match self {
            Self::Coordinator(session) => session.wants(*to, body),
            Self::Owner(owner) => owner.wants(*to, body),
            Self::Log(log) => *to == self.address() && log.wants(body),
            Self::Client(client) => *to == self.address() && client.wants(body),
        }
    }

    pub fn hear(&mut self, body: &Body, sent: &mut Vec<Message>) {
        match self {
            Self::Coordinator(session) => session.hear(body, sent),
            Self::Owner(owner) => owner.hear(body, sent),
            Self::Log(log) => log.hear(body, sent),
            Self::Client(client) => client.hear(body, sent),
        }
    }

    /// Whether it dies with this partition's compute node.
    pub fn runs_on(&self, partition: Partition) -> bool {
        match self {
            Self::Coordinator(session) => session.plan.coordinator == partition,
            Self::Owner(owner) => owner.partition == partition,
            Self::Log(_) | Self::Client(_) => false,
        }
    }
}

/// Partitions are numbered from 0, and each has a part in the transaction.
pub fn partitions(plan: &Plan) -> std::ops::RangeInclusive<Partition> {
    0..=plan.participants.iter().copied().fold(plan.coordinator, Partition::max)
}

/// Live actors, and a network that delivers in order.
pub struct World {
    pub actors: Vec<Actor>,
    /// With their senders.
    pub in_flight: VecDeque<(Address, Message)>,
}

impl World {
    pub fn new(actors: Vec<Actor>) -> Self {
        Self { actors, in_flight: VecDeque::new() }
    }

    pub fn deliver(&mut self, message: &Message) {
        for actor in self.actors.iter_mut().filter(|actor| actor.wants(message)) {
            let mut sent = Vec::new();
            actor.hear(&message.body, &mut sent);
            self.in_flight.extend(sent.into_iter().map(|message| (actor.address(), message)));
        }
    }

    pub fn crash(&mut self, partition: Partition) {
        self.actors.retain(|actor| !actor.runs_on(partition));
    }

    /// Starts a new owner for a partition that has none.
    pub fn restart(&mut self, partition: Partition, plan: &Plan) {
        let epoch = self.log(partition).epoch + 1;
        self.actors.push(Actor::Owner(Owner::successor(partition, epoch, plan)));
        self.time_out(partition);
    }

    /// Lets the partition's timers run out, and with them the leases of its former owners.
    pub fn time_out(&mut self, partition: Partition) {
        let node = Address::Node(partition);
        self.deliver(&Body::Timeout.to(node));
        (FIRST_EPOCH..self.log(partition).epoch).for_each(|epoch| self.deliver(&Body::Lapsed(epoch).to(node)));
    }

    pub fn log(&self, partition: Partition) -> &Log {
        let found = self.actors.iter().find_map(|actor| match actor {
            Actor::Log(log) if log.partition == partition => Some(log),
            _ => None,
        });
        found.expect("a log never crashes")
    }
}
