//! Writes at a steady beat, to find the stretches in which nothing commits.
//!
//! No write waits for the one before it, and each has keys of its own, so one that hangs does not
//! hide that service is back.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use cornus_client::{Client, Op};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::MissedTickBehavior;

use super::key_on;

/// Also the most writes in flight through one client.
const KEY_SETS: usize = 1000;

pub(super) struct Pulse {
    name: String,
    clients: Vec<Client>,
    partitions: Vec<u32>,
    /// When each write that committed was answered, and how long it had taken.
    commits: RefCell<Vec<(Instant, Duration)>>,
    failures: RefCell<Vec<Instant>>,
}

impl Pulse {
    /// Each beat sends a write on all of `partitions` through each of `clients`.
    pub(super) fn new(name: String, clients: Vec<Client>, partitions: Vec<u32>) -> Self {
        Self { name, clients, partitions, commits: RefCell::default(), failures: RefCell::default() }
    }

    /// Runs until it is dropped.
    pub(super) async fn beat(&self, interval: Duration) {
        let (mut beats, mut writes, mut set) = (tokio::time::interval(interval), FuturesUnordered::new(), 0);
        beats.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                _ = beats.tick(), if writes.len() < KEY_SETS => {
                    set = (set + 1) % KEY_SETS;
                    writes.extend(self.clients.iter().map(|client| self.write(client, set)));
                }
                Some(()) = writes.next() => {}
            }
        }
    }

    async fn write(&self, client: &Client, set: usize) {
        let (prefix, start) = (format!("pulse/{}/{set}", self.name), Instant::now());
        let put = |&partition: &u32| Op::put(key_on(client.cluster(), partition, &prefix), "");
        match client.run(self.partitions.iter().map(put)).await {
            Ok(_) => self.commits.borrow_mut().push((Instant::now(), start.elapsed())),
            Err(_) => self.failures.borrow_mut().push(Instant::now()),
        }
    }

    /// The lengths into which the commits divide the time from `start` to `end`.
    pub(super) fn gaps(&self, start: Instant, end: Instant) -> Vec<Duration> {
        let mut times = vec![start];
        times.extend(self.commits.borrow().iter().map(|&(at, _)| at).filter(|at| (start..end).contains(at)));
        times.push(end);
        times.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }

    pub(super) fn slowest_since(&self, start: Instant) -> Option<Duration> {
        self.commits.borrow().iter().filter(|&&(at, _)| at >= start).map(|&(_, took)| took).max()
    }

    pub(super) fn failures_since(&self, start: Instant) -> usize {
        self.failures.borrow().iter().filter(|&&at| at >= start).count()
    }

    /// Whether a write that began after `start` has committed.
    pub(super) fn has_committed_since(&self, start: Instant) -> bool {
        self.commits.borrow().iter().any(|&(at, took)| at >= start + took)
    }
}
