//! What the clients of a load run ask for. Nothing here keeps time: [`crate::load`] does.
//!
//! YCSB, TPC-C, bank and counter run transactions. The others write to a store with no
//! compute node between.

pub(crate) mod bank;
pub(crate) mod counter;
pub(crate) mod etcd;
mod fresh;
mod keys;
pub(crate) mod log;
pub(crate) mod named_keys;
pub(crate) mod nats;
mod rows;
pub(crate) mod tpcc;
pub(crate) mod transactions;
pub(crate) mod ycsb;
mod zipf;

use std::time::Duration;

use anyhow::Result;
pub use bank::BankSettings;
use cornus_net::ConfigError;
pub use counter::CounterSettings;
pub use named_keys::KeysSettings;
use rand::RngExt;
use serde::Serialize;
pub use tpcc::TpccSettings;
pub use ycsb::{Distribution, Mix, Properties, RunProperties, YcsbSettings};

pub(crate) type Rng = rand::rngs::SmallRng;

/// A workload and its settings.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "name", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Spec {
    Ycsb(YcsbSettings),
    Tpcc(TpccSettings),
    Bank(BankSettings),
    /// `log_once` of 1 KB on fresh slots.
    Log,
    Counter(CounterSettings),
    /// Creates lasting named keys.
    Keys(KeysSettings),
}

impl Spec {
    pub fn validate(&self) -> Result<(), ConfigError> {
        match self {
            Self::Ycsb(settings) => settings.validate(),
            Self::Tpcc(settings) => settings.validate(),
            Self::Bank(settings) => settings.validate(),
            Self::Counter(settings) => settings.validate(),
            Self::Keys(keys) => within("the size of a value", keys.value_bytes, 0, cornus_proto::limits::VALUE_BYTES),
            Self::Log => Ok(()),
        }
    }
}

/// A source of requests, and the way to try one.
pub(crate) trait Requests {
    type Request;

    fn draw(&self, client: u32, rng: &mut Rng) -> Self::Request;

    /// An error ends the run.
    async fn attempt(&self, client: u32, request: &Self::Request) -> Result<Attempt>;
}

pub(crate) enum Attempt {
    Committed(Phases),
    /// The workload itself chose to, so it is not tried again.
    RolledBack,
    Aborted,
    /// Its outcome could not be settled.
    Unknown,
}

/// The committed attempt, as its coordinator timed it.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Phases {
    pub distributed: bool,
    pub execute: Duration,
    pub prepare: Duration,
    pub commit: Duration,
    pub operations: ycsb::Operations,
}

/// `home`, or with probability `chance` any other of `0..count`.
fn home_or_other(home: u32, count: u32, chance: f64, rng: &mut Rng) -> u32 {
    if count > 1 && rng.random_bool(chance) { (home + rng.random_range(1..count)) % count } else { home }
}

/// Bytes that do not compress, to cut values from.
fn noise(length: usize) -> Vec<u8> {
    let mut rng = <Rng as rand::SeedableRng>::seed_from_u64(0);
    (0..length).map(|_| rng.random_range(b'!'..=b'~')).collect()
}

/// Refuses a setting outside its range, naming both.
pub(crate) fn within<T>(name: &str, value: T, low: T, high: T) -> Result<(), ConfigError>
where
    T: PartialOrd + std::fmt::Display,
{
    if low <= value && value <= high {
        return Ok(());
    }
    Err(ConfigError::new(format_args!("{name} is {value}, and must be from {low} to {high}")))
}

const MOST_THETA: f64 = 5.0;
const MOST_ROWS: u32 = 1_000_000_000;
