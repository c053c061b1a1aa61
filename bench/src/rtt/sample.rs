//! Runs the transactions, with the protocols interleaved so that all meet the same conditions.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use cornus_client::Client;
use cornus_commit::Protocol;
use futures::future::try_join_all;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use super::{Keys, Options, Progress};
use crate::predict::Work;

const FEWEST_SAMPLES: usize = 40;
/// A short link gets more samples in this time.
const SHORTEST_RUN: Duration = Duration::from_secs(3);
/// A long link gets a client for each of these in its round trip: the run then takes no longer, and
/// the nodes are still nearly idle.
const LINK_PER_CLIENT: Duration = Duration::from_millis(8);
const MOST_CLIENTS_UNASKED: usize = 32;
/// A client takes turns with them, so it never waits for the decision on its last transaction.
const KEY_SETS_PER_CLIENT: usize = 8;

const WORK: [Work; 3] = [Work::Commit, Work::Write, Work::Read];

pub(super) struct Load {
    pub clients: usize,
    link: Duration,
    /// A round is each kind of work under each protocol.
    rounds: usize,
    warm_up_rounds: usize,
    at_least: Duration,
}

/// The transactions of one protocol.
pub(super) struct Samples {
    pub protocol: Protocol,
    /// The prepare and commit phases of those that held their locks first.
    pub phases: Vec<(Duration, Duration)>,
    /// The whole of those in one request.
    pub writes: Vec<Duration>,
    pub reads: Vec<Duration>,
    /// Attempts that aborted or had no answer. Each was made again.
    pub failed: usize,
}

impl Load {
    pub(super) fn new(options: &Options, link: Duration, protocols: usize, backend: Option<&str>) -> Self {
        // Other stores' emulators take milliseconds a request, so clients would queue behind each other.
        let most = if backend.is_none_or(|url| url.starts_with("redis")) { MOST_CLIENTS_UNASKED } else { 1 };
        let unasked = (link.div_duration_f64(LINK_PER_CLIENT) as usize).clamp(1, most);
        let clients = options.clients.unwrap_or(unasked);
        Self {
            clients,
            link,
            // Enough that the ramps at both ends, with fewer clients at work, count for little.
            rounds: options.samples.unwrap_or(FEWEST_SAMPLES.max(clients * 16 / protocols.max(8))),
            warm_up_rounds: clients.div_ceil(protocols.max(1)),
            at_least: if options.samples.is_some() { Duration::ZERO } else { SHORTEST_RUN },
        }
    }

    /// Opens the links and finds the leaders.
    pub(super) async fn warm_up(&self, protocols: &[(Protocol, Client)], keys: &Keys) -> anyhow::Result<()> {
        let load = Self { rounds: self.warm_up_rounds, at_least: Duration::ZERO, ..*self };
        load.run(protocols, keys, &Progress::hidden()).await.map(drop)
    }

    pub(super) async fn run(
        &self,
        protocols: &[(Protocol, Client)],
        keys: &Keys,
        progress: &Progress,
    ) -> anyhow::Result<Vec<Samples>> {
        let empty = |&(protocol, _): &(Protocol, Client)| Samples {
            protocol,
            phases: Vec::new(),
            writes: Vec::new(),
            reads: Vec::new(),
            failed: 0,
        };
        let samples = RefCell::new(protocols.iter().map(empty).collect::<Vec<_>>());
        let turns = RefCell::new(self.turns(protocols.len(), progress).fuse());
        let next_turn = || turns.borrow_mut().next();
        let client = async |number: usize| {
            // Clients that began together would stay in step, and arrive in bursts.
            tokio::time::sleep((self.link * 3).mul_f64(number as f64 / self.clients as f64)).await;
            let mut sets = (0..KEY_SETS_PER_CLIENT).map(|set| number * KEY_SETS_PER_CLIENT + set).cycle();
            while let Some((turn, work)) = next_turn() {
                let (protocol, client) = (protocols[turn].0, &protocols[turn].1);
                let client = client.separate_execution(work == Work::Commit && protocol.carries_everything());
                for set in sets.by_ref() {
                    let answer = client.run(if work == Work::Read { keys.reads(set) } else { keys.writes(set) }).await;
                    if samples.borrow_mut()[turn]
                        .record(work, answer, self.clients)
                        .map_err(|error| anyhow::anyhow!("{protocol} keeps failing: {error}"))?
                    {
                        break;
                    }
                    tokio::time::sleep(self.link.max(Duration::from_millis(50))).await;
                }
            }
            anyhow::Ok(())
        };
        try_join_all((0..self.clients).map(client)).await?;
        Ok(samples.into_inner())
    }

    /// Whole rounds, each in a new order, so that no protocol always follows the same one.
    fn turns(&self, protocols: usize, progress: &Progress) -> impl Iterator<Item = (usize, Work)> {
        let (start, mut random) = (Instant::now(), SmallRng::seed_from_u64(0));
        let is_due = move |&round: &usize| {
            let done = (round as f64 / self.rounds as f64).min(start.elapsed().div_duration_f64(self.at_least));
            progress.set(done);
            done < 1.0
        };
        (0..).take_while(is_due).flat_map(move |_| {
            let mut order: Vec<_> = (0..protocols).flat_map(|protocol| WORK.map(|work| (protocol, work))).collect();
            order.shuffle(&mut random);
            order
        })
    }
}

impl Samples {
    /// Whether it committed. The error comes back if it will recur, or already has too often.
    fn record(
        &mut self,
        work: Work,
        answer: Result<cornus_client::Committed, cornus_client::Error>,
        clients: usize,
    ) -> Result<bool, cornus_client::Error> {
        match answer {
            Ok(cornus_client::Committed { execute, prepare, commit, .. }) => match work {
                Work::Commit => self.phases.push((prepare, commit)),
                Work::Write => self.writes.push(execute + prepare + commit),
                Work::Read => self.reads.push(execute + prepare + commit),
            },
            Err(error) => {
                self.failed += 1;
                let may_pass = error.is_retryable() || matches!(error, cornus_client::Error::Unknown { .. });
                return if may_pass && self.failed <= 2 + clients + self.phases.len() / 10 {
                    Ok(false)
                } else {
                    Err(error)
                };
            }
        }
        Ok(true)
    }
}
