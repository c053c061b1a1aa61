//! Puts a [workload](crate::workload) on a cluster and measures it.
//!
//! All clients share one thread, since the load generator competes with a local cluster for cores.
//! A request's latency runs from its first attempt, or from its scheduled start, to its commit.

mod bench;
mod deployment;
mod driver;
mod operations;
mod page;
mod peers;
mod report;
mod row;
mod tally;
mod usage;

use std::fmt;
use std::time::Duration;

pub use bench::{Bench, run_prefix};
use cornus_commit::Protocol;
use cornus_net::ConfigError;
pub use deployment::{Deployment, describe_on_hosts, link_rtt};
#[doc(hidden)]
pub use operations::OperationLatency;
pub use peers::{etcd_baseline, nats_baseline};
pub use report::Report;
pub use row::{Breakdown, Latency, Row, TrialRow};
use serde::{Deserialize, Serialize};
pub use usage::{Cpu, Limit};

use crate::workload::within;

/// How hard and how long the clients work.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pace {
    /// In all. Client `i` is at home on partition `i % partitions`.
    pub clients: u32,
    /// Before each trial, and not counted.
    #[serde(rename = "warm_up_s", with = "seconds")]
    pub warm_up: Duration,
    /// Of each trial. Zero for no limit but `requests`.
    #[serde(rename = "duration_s", with = "seconds")]
    pub duration: Duration,
    /// Ends a trial early, after this many.
    pub requests: Option<u64>,
    /// Requests a second, on a fixed schedule. Without it a client starts its next as its last ends.
    pub rate: Option<f64>,
    pub trials: u32,
    pub seed: u64,
    /// These two make the transactions run as in the paper. Results from before they existed lack them.
    #[serde(default = "as_published")]
    pub separate_execution: bool,
    #[serde(default = "as_published")]
    pub no_wait: bool,
}

fn as_published() -> bool {
    true
}

impl Pace {
    /// One trial of a closed loop, with no warm-up.
    pub fn new(clients: u32, duration: Duration) -> Self {
        Self {
            clients,
            warm_up: Duration::ZERO,
            duration,
            requests: None,
            rate: None,
            trials: 1,
            seed: 1,
            separate_execution: false,
            no_wait: false,
        }
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        within("the number of clients", self.clients, 1, 100_000)?;
        within("the number of trials", self.trials, 1, 1_000)?;
        self.rate.map_or(Ok(()), |rate| within("the rate", rate, 0.01, 1e7))?;
        if self.duration.is_zero() && self.requests.is_none() {
            return Err(ConfigError::new("the duration must be more than 0"));
        }
        Ok(())
    }
}

mod seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(duration: &Duration, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_f64(duration.as_secs_f64())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
        Duration::try_from_secs_f64(f64::deserialize(input)?).map_err(serde::de::Error::custom)
    }
}

mod by_name {
    use cornus_commit::Protocol;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(protocol: &Protocol, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(protocol.name())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Protocol, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

/// One of the things that a run compares.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Variant {
    #[serde(with = "by_name")]
    pub protocol: Protocol,
    pub early_release: bool,
}

impl Variant {
    pub fn new(protocol: Protocol, early_release: bool) -> Result<Self, ConfigError> {
        if early_release && !protocol.allows_early_release() {
            let able = Protocol::ALL.iter().filter(|protocol| protocol.allows_early_release());
            let able: Vec<_> = able.map(|protocol| protocol.name()).collect();
            return Err(ConfigError::new(format_args!(
                "{protocol} cannot release locks early; {} can",
                able.join(", ")
            )));
        }
        Ok(Self { protocol, early_release })
    }
}

impl From<Protocol> for Variant {
    fn from(protocol: Protocol) -> Self {
        Self { protocol, early_release: false }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.protocol, if self.early_release { " + early release" } else { "" })
    }
}
