//! The line's time. It runs with the cluster's, so that most proposals are equal and nobody waits for a later
//! transaction. Nothing else depends on that: it only has to rise.
//!
//! A partition *closes* a time by promising to propose only later ones. That must bind its next owner, so it
//! first stores a *ceiling*, an era ahead. The next owner begins above that, and the others follow it.

use cornus_planted::{Bug, planted};
use cornus_proto::Failure;

/// An hour. Partitions that jump by whole eras stay as close together as their clocks are.
const ERA_US: u64 = 3_600_000_000;
/// How old a time may be when it is heard, and still be known for one of the next era.
const HEARD_WITHIN_US: u64 = ERA_US / 60;

/// Those that a partition has stored, as blobs of which only the names count.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Ceilings(Vec<u64>);

impl Ceilings {
    pub const PREFIX: &str = "line/";

    pub fn name(time_us: u64) -> String {
        format!("{}{time_us:016x}", Self::PREFIX)
    }

    pub fn stored(names: &[String]) -> Result<Self, Failure> {
        let time = |name: &String| {
            let time = name.strip_prefix(Self::PREFIX).and_then(|digits| u64::from_str_radix(digits, 16).ok());
            time.ok_or_else(|| Failure::invalid(format_args!("the blob {name} is not one of Cornus's")))
        };
        names.iter().map(time).collect::<Result<_, _>>().map(Self)
    }

    fn highest(&self) -> u64 {
        self.0.iter().copied().max().unwrap_or(0)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(in crate::shard) struct Clock {
    /// Every proposal from now on is later.
    passed_us: u64,
    ceilings: Ceilings,
    /// The highest ceiling that is stored or on its way.
    wanted_us: u64,
    /// Over the cluster's time.
    lead_us: u64,
    last_read_us: u64,
}

impl Clock {
    pub(in crate::shard) fn after(ceilings: Ceilings, wall_us: u64) -> Self {
        let ceiling = ceilings.highest();
        let lead_us = ceiling.saturating_sub(wall_us).div_ceil(ERA_US).saturating_mul(ERA_US);
        let passed_us = if lead_us > 0 { wall_us.saturating_add(lead_us) } else { ceiling };
        if planted(Bug::SuccessorForgetsClosedTime) {
            return Self::fresh(ceilings);
        }
        Self { passed_us, lead_us, ..Self::fresh(ceilings) }
    }

    /// For a partition that has closed no time yet.
    pub(in crate::shard) fn fresh(ceilings: Ceilings) -> Self {
        Self { wanted_us: ceilings.highest(), ceilings, ..Self::default() }
    }

    /// No two readings are equal.
    pub(in crate::shard) fn read(&mut self, wall_us: u64) -> u64 {
        self.hear(self.passed_us, wall_us);
        self.last_read_us = wall_us.saturating_add(self.lead_us).max(self.last_read_us.saturating_add(1));
        self.last_read_us
    }

    /// Catches up with another partition's time.
    pub(super) fn hear(&mut self, time_us: u64, wall_us: u64) {
        let gap = time_us.saturating_sub(wall_us);
        if gap > self.lead_us {
            let whole = gap.div_ceil(ERA_US).saturating_mul(ERA_US);
            self.lead_us = if whole - gap < HEARD_WITHIN_US { whole } else { gap };
        }
    }

    /// The earliest that it can still propose. The very last times are kept for other uses.
    pub(super) fn proposal(&self, wanted_us: u64) -> u64 {
        wanted_us.max(self.passed_us.saturating_add(1)).min(u64::MAX - 2)
    }

    /// Returns the latest time that it has passed.
    pub(super) fn pass(&mut self, time_us: u64) -> u64 {
        self.passed_us = self.passed_us.max(time_us);
        self.passed_us
    }

    /// The latest time that binds the next owner too.
    pub(super) fn closed(&self) -> u64 {
        self.passed_us.min(self.ceilings.highest())
    }

    pub(super) fn waits_for_ceiling(&self) -> bool {
        self.closed() < self.passed_us
    }

    /// A ceiling to store, if this time comes near the last.
    pub(super) fn ceiling_for(&mut self, time_us: u64) -> Option<u64> {
        let ceiling = time_us.saturating_add(ERA_US);
        (ceiling - ERA_US / 2 > self.wanted_us).then(|| {
            self.wanted_us = ceiling;
            ceiling
        })
    }

    pub(super) fn has_stored(&mut self, ceiling: u64) {
        if !self.ceilings.0.contains(&ceiling) {
            self.ceilings.0.push(ceiling);
        }
    }

    /// The blobs of all ceilings but the highest.
    pub(in crate::shard) fn retire(&mut self) -> Vec<String> {
        let highest = self.ceilings.highest();
        self.ceilings.0.extract_if(.., |ceiling| *ceiling < highest).map(Ceilings::name).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WALL_US: u64 = 1 << 50;

    #[test]
    fn a_time_is_closed_once_a_ceiling_is_stored_and_stays_so_under_a_clock_that_has_gone_back() {
        let mut first = Clock::default();
        first.pass(WALL_US);
        let ceiling = first.ceiling_for(WALL_US).unwrap();
        assert_eq!((first.closed(), first.ceiling_for(WALL_US + 1)), (0, None));
        first.has_stored(ceiling);
        assert_eq!(first.closed(), WALL_US);
        let next = Clock::after(Ceilings::stored(&[Ceilings::name(ceiling)]).unwrap(), WALL_US - 5 * ERA_US);
        assert!(next.proposal(0) > ceiling);
    }

    #[test]
    fn after_a_takeover_the_others_agree_with_the_new_owner_though_they_hear_it_late() {
        let (mut successor, mut other) = (Clock::after(Ceilings(vec![WALL_US + 7]), WALL_US), Clock::default());
        other.hear(successor.read(WALL_US), WALL_US + 40_000);
        assert_eq!(other.read(WALL_US + 50_000), successor.read(WALL_US + 50_000));
    }
}
