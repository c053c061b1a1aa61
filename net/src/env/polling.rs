//! Keeps a thread polling for a moment when work is about to arrive.
//!
//! Waking a sleeping core can take as long as a quick disk's sync, above all in a virtual machine,
//! and one replicated write has about seven such wake-ups in a row. A thread that polls offers its
//! core to the others of its control group, and sees to its sockets and timers as usual.
//!
//! A busy program that takes the offer may keep the core for a whole time slice, where it would have
//! had to make way for a thread that wakes. So polling must pay for such absences, or rest.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use super::{Instant, now};

/// About what one wait saves by polling.
const SAVED_BY_A_WAIT: Duration = Duration::from_micros(50);
const MOST_SAVINGS: Duration = Duration::from_millis(32);
/// A shorter absence is a turn of a thread that this one may well be waiting for.
const LONG_ABSENCE: Duration = Duration::from_micros(300);
/// A time slice. More is a pause of the whole machine, which a sleeping thread would suffer too.
const DEAREST_ABSENCE: Duration = Duration::from_millis(4);
const REST: Duration = Duration::from_secs(1);

thread_local! {
    static POLLING: RefCell<Polling> = const { RefCell::new(Polling::NEW) };
}

/// A runtime of one thread that heeds [`expect_work_within`].
pub fn polling_runtime() -> io::Result<Runtime> {
    let nudge = Arc::new(Notify::new());
    let nudged = nudge.clone();
    let before_sleep = move || {
        if POLLING.with_borrow_mut(Polling::begin_poll) {
            // While a task is ready, tokio looks at its sockets and does not sleep.
            nudge.notify_one();
        }
    };
    let runtime = Builder::new_current_thread()
        .enable_all()
        .on_thread_park(before_sleep)
        .on_thread_unpark(|| POLLING.with_borrow_mut(Polling::end_poll))
        .build()?;
    runtime.spawn(async move {
        loop {
            nudged.notified().await;
        }
    });
    Ok(runtime)
}

/// Asks a [`polling_runtime`] not to sleep for this long, in place of any earlier request. Other
/// runtimes ignore it.
pub fn expect_work_within(wait: Duration) {
    POLLING.with_borrow_mut(|polling| polling.expect(now(), wait));
}

/// The processor time that this thread has spent polling where it would have slept.
pub fn time_polled() -> Duration {
    POLLING.with_borrow(|polling| polling.spent)
}

struct Polling {
    until: Option<Instant>,
    savings: Duration,
    rests_until: Instant,
    /// The thread's processor time when the poll under way began.
    began: Option<Duration>,
    spent: Duration,
}

impl Polling {
    const NEW: Self = Self {
        until: None,
        savings: MOST_SAVINGS,
        rests_until: Instant(Duration::ZERO),
        began: None,
        spent: Duration::ZERO,
    };

    fn expect(&mut self, now: Instant, wait: Duration) {
        if now >= self.rests_until {
            self.until = Some(now + wait);
            self.savings = (self.savings + SAVED_BY_A_WAIT).min(MOST_SAVINGS);
        }
    }

    /// False if the thread should sleep instead.
    fn begin_poll(&mut self) -> bool {
        let left = now();
        if self.until.is_none_or(|until| left >= until) {
            return false;
        }
        self.began = Some(processor_time());
        std::thread::yield_now();
        self.was_absent(left, now());
        true
    }

    fn end_poll(&mut self) {
        self.spent += self.began.take().map_or(Duration::ZERO, |began| processor_time().saturating_sub(began));
    }

    fn was_absent(&mut self, left: Instant, back: Instant) {
        if back - left < LONG_ABSENCE {
            return;
        }
        self.savings = self.savings.saturating_sub((back - left).min(DEAREST_ABSENCE));
        if self.savings.is_zero() {
            (self.until, self.rests_until) = (None, back + REST);
        }
    }
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::env::sleep;

    const WAIT: Duration = Duration::from_micros(200);
    const SLICE: Duration = Duration::from_millis(4);

    /// How many of the waits are polled for, if every `period`th loses the core for a time slice.
    fn polled(polling: &mut Polling, clock: &mut Instant, waits: u32, period: u32) -> u32 {
        let mut polled = 0;
        for wait in 1..=waits {
            polling.expect(*clock, WAIT);
            let left = *clock;
            *clock += WAIT;
            if polling.until.is_some_and(|until| left < until) {
                polled += 1;
                *clock += if wait % period == 0 { SLICE } else { Duration::ZERO };
                polling.was_absent(left, *clock);
            }
        }
        polled
    }

    #[test]
    fn polling_goes_on_only_while_it_saves_more_than_it_loses() {
        let (mut polling, mut clock) = (Polling::NEW, Instant::default());
        assert_eq!(polled(&mut polling, &mut clock, 50_000, 100), 50_000);
        assert!(polled(&mut polling, &mut clock, 50_000, 50) < 2500);
    }

    #[test]
    fn a_thread_on_a_crowded_core_tries_once_a_rest_and_resumes_when_it_is_free() {
        let (mut polling, mut clock) = (Polling::NEW, Instant::default());
        assert_eq!(polled(&mut polling, &mut clock, 100, 1), 9);
        // These take ten rests.
        assert_eq!(polled(&mut polling, &mut clock, 50_000, 1), 10);
        clock += REST;
        assert_eq!(polled(&mut polling, &mut clock, 1000, u32::MAX), 1000);
    }

    #[test]
    fn timers_fire_while_the_thread_polls_and_it_polls_only_while_it_expects_work() {
        let runtime = polling_runtime().unwrap();
        let sleeps = || runtime.metrics().worker_park_count(0);
        runtime.block_on(async {
            let never = now() + Duration::from_secs(60);
            expect_work_within(never - now());
            sleep(Duration::from_millis(1)).await;
            assert_eq!(sleeps(), 0);

            let polled = time_polled();
            expect_work_within(Duration::ZERO);
            while sleeps() == 0 {
                sleep(Duration::from_millis(1)).await;
            }
            assert_eq!(time_polled(), polled);
            assert!(now() < never, "the first request was not replaced");
        });
    }
}
