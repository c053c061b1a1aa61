//! A cluster of values: real shards, runs and inquiries, on logs that do what the Log API promises,
//! and with no clock. Its user decides when each message arrives and each timer runs out.
//!
//! Each transaction appends its own letter to one key in each of its partitions, and reads that key.
//! Where the cast says so it only reads. So the rows show who has committed, how often, and in which order.

mod client;
mod log;
mod message;
mod owner;
mod stage;
mod timing;

use std::collections::VecDeque;
use std::sync::Arc;

pub use client::Client;
use cornus_commit::Partition;
pub use log::Log;
pub use message::{Address, Body, Epoch, FIRST_EPOCH, Message, Txn};
pub use owner::{Owner, Standing};
pub use stage::Cast;
pub use timing::{Cost, Links, Predictor};
#[cfg(test)]
pub(crate) use {message::Sender, stage::Stage};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Actor {
    Owner(Owner),
    Log(Log),
    Client(Client),
}

impl Actor {
    pub fn address(&self) -> Address {
        match self {
            Self::Owner(owner) => owner.address(),
            Self::Log(log) => Address::Log(log.partition),
            Self::Client(_) => Address::Client,
        }
    }

    /// Whether the message is for this actor, and can still matter to it now or later.
    pub fn wants(&self, message: &Message) -> bool {
        match self {
            Self::Owner(owner) => owner.wants(message),
            Self::Log(log) => message.to == self.address() && log.wants(&message.body),
            Self::Client(client) => message.to == Address::Client && client.wants(&message.body),
        }
    }

    pub fn hear(&mut self, message: &Message, sent: &mut Vec<Message>) {
        match self {
            Self::Owner(owner) => owner.hear(message, sent),
            Self::Log(log) => log.hear(message, sent),
            Self::Client(client) => client.hear(&message.body, sent),
        }
    }
}

/// Live actors, and a network that delivers in order.
#[derive(Clone)]
pub struct World {
    pub cast: Arc<Cast>,
    pub actors: Vec<Actor>,
    pub in_flight: VecDeque<Message>,
}

impl World {
    /// With the transactions not yet begun, or if the cast says so, holding all their locks.
    pub fn new(cast: Cast) -> Self {
        let cast = Arc::new(cast);
        let owners = cast.partitions().map(|partition| Actor::Owner(Owner::first(&cast, partition)));
        let logs = cast.partitions().map(|partition| Actor::Log(Log::new(&cast, partition)));
        let actors = owners.chain(logs).chain([Actor::Client(Client::new(&cast))]).collect();
        let mut world = Self { cast: cast.clone(), actors, in_flight: VecDeque::new() };
        if cast.starts_locked {
            world.in_flight.extend(cast.txns().map(|txn| Body::Execute.cue(Address::Coordinator(txn))));
            world.settle();
        }
        world
    }

    pub fn deliver(&mut self, message: &Message) {
        let mut sent = Vec::new();
        for actor in self.actors.iter_mut().filter(|actor| actor.wants(message)) {
            actor.hear(message, &mut sent);
        }
        self.in_flight.extend(sent);
    }

    /// Delivers until nothing is in flight.
    pub fn settle(&mut self) {
        while let Some(message) = self.in_flight.pop_front() {
            self.deliver(&message);
        }
    }

    pub fn crash(&mut self, partition: Partition) {
        self.actors.retain(|actor| !matches!(actor, Actor::Owner(owner) if owner.partition == partition));
    }

    /// Starts a new owner for a partition that has none.
    pub fn restart(&mut self, partition: Partition) {
        let epoch = self.log(partition).epoch + 1;
        self.actors.push(Actor::Owner(Owner::successor(&self.cast, partition, epoch)));
        self.time_out(partition);
    }

    pub fn time_out(&mut self, partition: Partition) {
        for cue in self.cast.time_outs(partition, self.log(partition).epoch) {
            self.deliver(&cue);
        }
    }

    pub fn log(&self, partition: Partition) -> &Log {
        let found = self.actors.iter().find_map(|actor| match actor {
            Actor::Log(log) if log.partition == partition => Some(log),
            _ => None,
        });
        found.expect("a log never crashes")
    }
}
