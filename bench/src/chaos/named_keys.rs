//! Clients that race for named keys, and one that watches them.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result};
use cornus_checks::key_clients::KeyClients;
use cornus_log::Keys;
use cornus_net::Endpoint;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::within;

const CLIENTS: u64 = 3;
const KEYS_IN_USE: usize = 2;
/// Then a fresh key takes the place of the oldest, which keeps the search for an order short.
const TURNS_TO_A_KEY: usize = 40;
const SEARCH: Duration = Duration::from_secs(30);
/// Then the watcher begins again from its cursor, through another client.
const WATCH: Duration = Duration::from_secs(2);

pub(super) struct NamedKeys {
    /// One for each client, so that they can differ in which node they take for the leader.
    clients: Vec<Keys>,
    race: KeyClients,
    turns: Cell<usize>,
    pub(super) swaps_won: Cell<u64>,
    /// How often the watcher was told that its cursor was too old.
    restarts: Cell<u64>,
}

impl NamedKeys {
    pub(super) fn new(endpoint: &Endpoint) -> Self {
        let (race, turns, swaps_won, restarts) = Default::default();
        Self { clients: (0..CLIENTS).map(|_| Keys::new(endpoint)).collect(), race, turns, swaps_won, restarts }
    }

    /// Takes about `rate` turns a second in all.
    pub(super) async fn work(&self, seed: u64, rate: f64, stopped: &Cell<bool>) {
        let interval = Duration::from_secs_f64(CLIENTS as f64 / rate);
        let client = async |(number, keys): (u64, &Keys)| {
            let mut rng = StdRng::seed_from_u64(seed.rotate_left(16) ^ number);
            while !stopped.get() {
                // Half of the turns follow at once, so that they overlap even at a low rate.
                sleep(if rng.random() { interval.mul_f64(4.0 * rng.random::<f64>()) } else { Duration::ZERO }).await;
                let key = self.turns.replace(self.turns.get() + 1) / TURNS_TO_A_KEY + rng.random_range(0..KEYS_IN_USE);
                let has_won = self.race.take_turn(keys, key, rng.random_range(0..1000)).await == Ok(true);
                self.swaps_won.update(|won| won + u64::from(has_won));
            }
        };
        let watcher = async {
            for keys in self.clients.iter().cycle().take_while(|_| !stopped.get()) {
                match self.race.watch_for(keys, WATCH).await {
                    Ok(was_too_old) => self.restarts.update(|restarts| restarts + u64::from(was_too_old)),
                    Err(_) => sleep(WATCH / 20).await,
                }
            }
        };
        futures::join!(watcher, futures::future::join_all((0..).zip(&self.clients).map(client)));
    }

    /// Adds a read of every key to the history, where a lost swap then shows.
    pub(super) async fn read_back(&self, limit: Duration) -> Result<()> {
        for (key, keys) in (0..self.turns.get() / TURNS_TO_A_KEY + KEYS_IN_USE).zip(self.clients.iter().cycle()) {
            within(limit, async || self.race.get(keys, key).await).await.context("cannot read the named keys back")?;
        }
        within(limit, async || self.race.catch_up(&self.clients[0]).await).await.context("cannot watch the named keys")
    }

    pub(super) fn changes_watched(&self) -> u64 {
        self.race.watched.lock().changes_seen() as u64
    }

    pub(super) fn check(&self) -> Result<(), String> {
        self.race.check(Some(SEARCH))?;
        // No fault lasts for as many changes as a partition keeps.
        if self.restarts.get() > 0 { Err("a watch was told that its cursor was too old".to_owned()) } else { Ok(()) }
    }
}
