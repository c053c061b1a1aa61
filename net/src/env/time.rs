//! Clocks and timers.

use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use pin_project_lite::pin_project;

use super::host;

static ORIGIN: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);

/// The monotonic clock's reading at [`ORIGIN`], so that subtracting from an early instant is exact.
const HEADROOM: Duration = Duration::from_secs(86_400);

/// A reading of this machine's monotonic clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub Duration);

impl Instant {
    pub fn elapsed(self) -> Duration {
        now() - self
    }
}

impl Add<Duration> for Instant {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration))
    }
}

impl Sub for Instant {
    type Output = Duration;
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl SubAssign<Duration> for Instant {
    fn sub_assign(&mut self, duration: Duration) {
        *self = *self - duration;
    }
}

pub fn now() -> Instant {
    host().map_or_else(|| Instant(HEADROOM + ORIGIN.elapsed()), |host| host.now())
}

/// Microseconds since the Unix epoch. It may jump, so safety never rests on it.
pub fn wall_micros() -> u64 {
    let real = || SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64);
    host().map_or_else(real, |host| host.wall_micros())
}

pin_project! {
    #[project = SleepProjection]
    pub enum Sleep {
        Real { #[pin] timer: tokio::time::Sleep },
        Simulated { timer: BoxFuture<'static, ()> },
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        match self.project() {
            SleepProjection::Real { timer } => timer.poll(context),
            SleepProjection::Simulated { timer } => timer.as_mut().poll(context),
        }
    }
}

pub fn sleep(duration: Duration) -> Sleep {
    match host() {
        Some(host) => Sleep::Simulated { timer: host.sleep_until(host.now() + duration) },
        None => Sleep::Real { timer: tokio::time::sleep(duration) },
    }
}

pub fn sleep_until(deadline: Instant) -> Sleep {
    sleep(deadline - now())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("timed out")]
pub struct Elapsed;

pin_project! {
    pub struct Timeout<F> {
        #[pin] future: F,
        #[pin] timer: Sleep,
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.future.poll(context) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            Poll::Pending => this.timer.poll(context).map(|()| Err(Elapsed)),
        }
    }
}

pub fn timeout<F: Future>(duration: Duration, future: F) -> Timeout<F> {
    Timeout { future, timer: sleep(duration) }
}

pub fn timeout_at<F: Future>(deadline: Instant, future: F) -> Timeout<F> {
    Timeout { future, timer: sleep_until(deadline) }
}
