//! Each request adds 1 to one counter. All clients share it, or each has its own.

use std::cell::Cell;

use anyhow::{Context, Result, ensure};
use cornus_client::{Client, Committed, Op};
use cornus_net::ConfigError;
use serde::Serialize;

use super::keys::Keyspace;
use super::rows::{Pages, Row};
use super::transactions::Workload;
use super::{MOST_ROWS, Rng, within};

const COUNTERS: u8 = b'c';

#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CounterSettings {
    /// The clients are dealt out to this many counters. All lie on partition 0, so only the conflicts differ.
    pub rows: u32,
}

impl Default for CounterSettings {
    fn default() -> Self {
        Self { rows: 1 }
    }
}

impl CounterSettings {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        within("the number of counters", self.rows, 1, MOST_ROWS)
    }
}

pub(crate) struct Counters {
    rows: u32,
    keys: Keyspace,
    sure: Cell<u64>,
}

impl Counters {
    pub(crate) fn new(settings: &CounterSettings, keys: Keyspace) -> Self {
        Self { rows: settings.rows, keys, sure: Cell::new(0) }
    }
}

impl Workload for Counters {
    type Request = u32;

    fn keys(&self) -> &Keyspace {
        &self.keys
    }

    fn rows(&self, _: u32) -> impl Iterator<Item = Row> {
        std::iter::empty()
    }

    fn largest_row(&self) -> usize {
        u64::MAX.to_string().len()
    }

    fn draw(&self, client: u32, _: &mut Rng) -> u32 {
        client % self.rows
    }

    async fn run(&self, client: &Client, &counter: &u32) -> Result<Option<Committed>> {
        Ok(Some(client.run([Op::add(self.keys.key(0, COUNTERS, &[counter]), 1)]).await?))
    }

    fn applied(&self, _: &u32, surely: bool) {
        self.sure.set(self.sure.get() + u64::from(surely));
    }

    /// Adds that were under way when a trial ended may have committed too.
    async fn check(&self, client: &Client) -> Result<Option<String>> {
        let (mut pages, mut total) = (Pages::new(client, self.keys.key(0, COUNTERS, &[]), self.largest_row()), 0);
        while let Some(page) = pages.next().await? {
            for (_, value) in page {
                total += str::from_utf8(&value)
                    .ok()
                    .and_then(|sum| sum.parse::<u64>().ok())
                    .context("a counter is no number")?;
            }
        }
        let sure = self.sure.get();
        ensure!(total >= sure, "the counters add up to {total}, after {sure} adds have committed");
        Ok(Some(format!("the counters add up to {total}, for {sure} adds that were answered")))
    }
}
