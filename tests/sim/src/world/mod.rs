//! Machines, a network and disks on virtual time, all driven by one seed on one thread.
//!
//! It knows nothing of Cornus but the seams: [`cornus_net::env::Host`], [`cornus_net::Transport`]
//! and [`cornus_consensus::disk::Disk`].

mod disk;
mod executor;
mod file;
mod machine;
mod network;
mod pipe;
mod shelves;
mod timers;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

pub use disk::{Drive, Mishap};
pub use machine::{Machine, Pace, Process};
pub use network::{Message, Network, Route};
use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
pub use shelves::FileShelves;

/// Takes each line of a run's trace.
pub type Trace = Box<dyn FnMut(&str) + Send>;

/// How often each notable thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

#[derive(Clone)]
pub struct World(Arc<Shared>);

struct Shared {
    random: Mutex<Xoshiro256PlusPlus>,
    timers: timers::Timers,
    tasks: executor::Tasks,
    trace: Option<Mutex<Trace>>,
    tally: Mutex<Tally>,
}

impl World {
    pub fn new(seed: u64, trace: Option<Trace>) -> Self {
        Self(Arc::new(Shared {
            random: Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed)),
            timers: timers::Timers::default(),
            tasks: executor::Tasks::default(),
            trace: trace.map(Mutex::new),
            tally: Mutex::default(),
        }))
    }

    /// The true time since the run began, which no machine can read.
    pub fn now(&self) -> Duration {
        Duration::from_micros(self.0.timers.now_us())
    }

    pub fn within(&self, range: RangeInclusive<u64>) -> u64 {
        self.0.random.lock().random_range(range)
    }

    pub fn below(&self, count: usize) -> usize {
        self.within(0..=count as u64 - 1) as usize
    }

    pub fn one_in(&self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub fn up_to(&self, longest: Duration) -> Duration {
        Duration::from_micros(self.within(0..=longest.as_micros() as u64))
    }

    /// Adds a line to the trace.
    pub fn note(&self, what: fmt::Arguments) {
        if let Some(trace) = &self.0.trace {
            let line = format!("{:>10.6} {what}", self.now().as_secs_f64());
            trace.lock()(&line);
        }
    }

    pub fn count(&self, event: &'static str) {
        *self.0.tally.lock().entry(event).or_default() += 1;
    }

    pub fn tally(&self) -> Tally {
        self.0.tally.lock().clone()
    }
}
