//! The time of day as a cluster has it, which no single node's clock can move.
//!
//! Transaction ids carry a time, and what is trimmed follows it. So a node reads the clocks of those
//! that it dials, and goes by the median.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::env::{self, Instant};

const MOST_WITNESSES: usize = 14;

/// All times are in microseconds since the Unix epoch.
#[derive(Debug)]
pub struct Clock {
    /// A difference below this is the age of a reading, not a wrong clock.
    tolerance_us: u64,
    /// How long a witness counts after its link has closed, so that a link that flaps does not toss the time about.
    memory: Duration,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// By name: each one's wall clock less this node's monotonic clock.
    witnesses: BTreeMap<String, i128>,
    /// The same, in order.
    sorted: Vec<i128>,
    /// Those whose links have closed, and until when they count.
    leaving: BTreeMap<String, Instant>,
    /// A time that the cluster must not fall behind, and when that was set.
    ahead: Option<(u64, Instant)>,
}

fn monotonic_us() -> i128 {
    env::now().0.as_micros() as i128
}

impl Clock {
    pub(crate) fn new(tolerance: Duration, memory: Duration) -> Self {
        Self { tolerance_us: tolerance.as_micros() as u64, memory, state: Mutex::default() }
    }

    /// The median. Between two middle clocks, it is as near this node's own as they allow.
    pub fn now(&self) -> u64 {
        self.median(|witnesses| witnesses.div_ceil(2)).max(self.ahead().unwrap_or(0))
    }

    /// The median, or the earlier of two middle clocks. It is for what cannot be taken back.
    pub fn earliest(&self) -> u64 {
        self.median(|witnesses| witnesses / 2).max(self.ahead().unwrap_or(0))
    }

    /// How far this node's own clock is ahead of the others', or behind them if negative.
    pub fn own_error_us(&self) -> i64 {
        let agreed = self.median(|witnesses| witnesses.div_ceil(2));
        let error = env::wall_micros().wrapping_sub(agreed) as i64;
        if error.unsigned_abs() < self.tolerance_us { 0 } else { error }
    }

    /// Keeps the time from falling below `wall_us`. From there it runs at half speed, so that the
    /// real clocks catch up.
    pub fn run_ahead(&self, wall_us: u64) {
        if wall_us > self.now() {
            self.state.lock().ahead = Some((wall_us, env::now()));
        }
    }

    /// The time, while it runs ahead of the real clocks.
    pub fn running_ahead(&self) -> Option<u64> {
        self.ahead().filter(|&ahead| ahead > self.median(|witnesses| witnesses / 2))
    }

    fn ahead(&self) -> Option<u64> {
        let (wall_us, since) = self.state.lock().ahead?;
        Some(wall_us.saturating_add(since.elapsed().as_micros() as u64 / 2))
    }

    /// This node's clock, held between two witnesses: the last of the lower half, and the one at `upper`.
    fn median(&self, upper: fn(usize) -> usize) -> u64 {
        let (own, monotonic) = (env::wall_micros(), monotonic_us());
        let mut state = self.state.lock();
        state.drop_those_gone();
        let sorted = &state.sorted;
        let reading = |offset: &i128| (offset + monotonic).clamp(0, u64::MAX.into()) as u64;
        let least = sorted[..sorted.len() / 2].last().map_or(0, reading);
        let most = sorted.get(upper(sorted.len())).map_or(u64::MAX, reading);
        let agreed = own.clamp(least, most);
        if agreed.abs_diff(own) < self.tolerance_us { own } else { agreed }
    }

    /// A reading of unknown age is better than none, but replaces none from an open link.
    pub(crate) fn hear(&self, witness: &str, wall_us: u64, is_fresh: bool) {
        let mut state = self.state.lock();
        let is_known = state.witnesses.contains_key(witness);
        let was_leaving = state.leaving.remove(witness).is_some();
        if (is_known && (is_fresh || was_leaving)) || (!is_known && state.witnesses.len() < MOST_WITNESSES) {
            state.witnesses.insert(witness.to_owned(), i128::from(wall_us) - monotonic_us());
            state.sort();
        }
    }

    pub(crate) fn forget(&self, witness: &str) {
        self.state.lock().leaving.insert(witness.to_owned(), env::now() + self.memory);
    }
}

impl State {
    fn drop_those_gone(&mut self) {
        let count = self.witnesses.len();
        for (gone, _) in self.leaving.extract_if(.., |_, until| *until <= env::now()) {
            self.witnesses.remove(&gone);
        }
        if self.witnesses.len() < count {
            self.sort();
        }
    }

    fn sort(&mut self) {
        self.sorted = self.witnesses.values().copied().collect();
        self.sorted.sort_unstable();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_US: i64 = 3_600_000_000;

    /// `now` and `earliest` in hours from this machine's clock, among witnesses that many hours from it.
    fn agreed(witnesses: &[i64]) -> [i64; 2] {
        let (clock, own) = (Clock::new(Duration::from_secs(1), Duration::ZERO), env::wall_micros());
        for (name, hours) in witnesses.iter().enumerate() {
            clock.hear(&name.to_string(), own.saturating_add_signed(hours * HOUR_US), true);
        }
        [clock.now(), clock.earliest()].map(|time| (time.wrapping_sub(own) as i64 + HOUR_US / 2).div_euclid(HOUR_US))
    }

    #[test]
    fn a_minority_of_wrong_clocks_moves_nothing() {
        assert_eq!(agreed(&[]), [0, 0]);
        assert_eq!(agreed(&[8, 0]), [0, 0]);
        assert_eq!(agreed(&[-8, 0, 0, 8]), [0, 0]);
        assert_eq!(agreed(&[-8, -8]), [-8, -8]);
        assert_eq!(agreed(&[8, 8, 8]), [8, 8]);
    }

    #[test]
    fn a_witness_counts_for_a_while_after_its_link_has_closed() {
        for (memory, is_outvoted) in [(Duration::from_secs(3600), true), (Duration::ZERO, false)] {
            let clock = Clock::new(Duration::from_secs(1), memory);
            ["a", "b"].iter().for_each(|name| clock.hear(name, env::wall_micros() - HOUR_US as u64, true));
            clock.forget("b");
            assert_eq!(clock.own_error_us() > 0, is_outvoted);
        }
    }

    #[test]
    fn in_a_tie_nothing_lasting_follows_the_later_clock() {
        assert_eq!(agreed(&[-8]), [0, -8]);
        assert_eq!(agreed(&[8]), [0, 0]);
        assert_eq!(agreed(&[-8, -8, 0]), [0, -8]);
    }
}
