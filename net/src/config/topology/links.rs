//! The round trips that a file gives, and the full matrix that follows from them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Topology, WITHIN_REGION, region_key};
use crate::ConfigError;

const MOST_REGIONS: usize = 256;

#[derive(Default)]
pub(super) struct Links {
    /// Each region's key and its first spelling, in order of mention.
    regions: Vec<(String, String)>,
    rtts: BTreeMap<(usize, usize), Duration>,
}

impl Links {
    /// The region's number, which it gets now if it is new.
    pub(super) fn region(&mut self, name: &str) -> Result<usize, ConfigError> {
        let key = region_key(name);
        if let Some(known) = self.regions.iter().position(|(known, _)| *known == key) {
            return Ok(known);
        }
        if key.is_empty() {
            return Err(ConfigError::new(format_args!("{name:?} is not a region's name")));
        }
        if self.regions.len() == MOST_REGIONS {
            return Err(ConfigError::new(format_args!("a topology has at most {MOST_REGIONS} regions")));
        }
        self.regions.push((key, name.split_whitespace().collect::<Vec<_>>().join(" ")));
        Ok(self.regions.len() - 1)
    }

    pub(super) fn add(&mut self, from: &str, to: &str, rtt: Duration) -> Result<(), ConfigError> {
        let link = (self.region(from)?, self.region(to)?);
        match self.rtts.insert(link, rtt) {
            Some(other) if other != rtt => {
                Err(ConfigError::new(format_args!("a second, different round trip from {from} to {to}")))
            }
            _ => Ok(()),
        }
    }

    /// A link given in one direction holds for both.
    pub(super) fn into_topology(self, name: &str) -> Result<Topology, ConfigError> {
        if self.rtts.is_empty() {
            return Err(ConfigError::new("the file gives no round trip"));
        }
        let regions: Vec<_> = self.regions.into_iter().map(|(_, name)| name).collect();
        let rtt = |from: usize, to: usize| match self.rtts.get(&(from, to)).or(self.rtts.get(&(to, from))) {
            // Latency pages leave the diagonal empty or write 0 there.
            None | Some(&Duration::ZERO) if from == to => Ok(WITHIN_REGION),
            Some(&rtt) => Ok(rtt),
            None => Err(ConfigError::new(format_args!("no round trip between {} and {}", regions[from], regions[to]))),
        };
        let row = |from| (0..regions.len()).map(|to| rtt(from, to)).collect();
        let matrix = (0..regions.len()).map(row).collect::<Result<_, _>>()?;
        Ok(Topology { name: name.to_owned(), regions, matrix, default_rtt: WITHIN_REGION })
    }
}
