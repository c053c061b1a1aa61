//! A timer good to tens of microseconds. tokio's overshoots by about a millisecond, which is more
//! than the whole round trip within a region.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::env::{self, Instant};

/// Waits out an emulated delay.
pub async fn precise_sleep(duration: Duration) {
    let deadline = env::now() + duration;
    let mut timer = PreciseTimer::default();
    std::future::poll_fn(|context| timer.poll_until(deadline, context)).await;
}

/// Deadlines must not go backwards.
#[derive(Default)]
pub(super) struct PreciseTimer {
    #[cfg(target_os = "linux")]
    timerfd: Option<timerfd::TimerFd>,
    fallback: Option<BoxFuture<'static, ()>>,
}

impl PreciseTimer {
    pub(super) fn poll_until(&mut self, deadline: Instant, context: &mut Context<'_>) -> Poll<()> {
        loop {
            let left = deadline - env::now();
            if left.is_zero() {
                return Poll::Ready(());
            }
            ready!(self.poll_wait(left, context));
        }
    }

    /// May be ready early.
    fn poll_wait(&mut self, left: Duration, context: &mut Context<'_>) -> Poll<()> {
        let simulated = env::host().is_some();
        #[cfg(target_os = "linux")]
        if !simulated {
            if self.timerfd.is_none() {
                self.timerfd = timerfd::TimerFd::new().ok();
            }
            if let Some(timer) = &mut self.timerfd
                && ready!(timer.poll_wait(left, context)).is_ok()
            {
                return Poll::Ready(());
            }
        }
        let wait = self.fallback.get_or_insert_with(|| match simulated {
            true => env::sleep(left).boxed(),
            false => env::blocking(move || std::thread::sleep(left)).boxed(),
        });
        ready!(wait.poll_unpin(context));
        self.fallback = None;
        Poll::Ready(())
    }
}

#[cfg(target_os = "linux")]
mod timerfd {
    use std::io;
    use std::os::fd::OwnedFd;
    use std::task::{Context, Poll, ready};
    use std::time::Duration;

    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
    };
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    pub(super) struct TimerFd {
        fd: AsyncFd<OwnedFd>,
        armed: bool,
    }

    impl TimerFd {
        #[allow(
            deprecated,
            reason = "the replacement is unsafe only because a raw descriptor may close; ours is owned"
        )]
        pub(super) fn new() -> io::Result<Self> {
            let fd = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
            Ok(Self { fd: AsyncFd::with_interest(fd, Interest::READABLE)?, armed: false })
        }

        pub(super) fn poll_wait(&mut self, left: Duration, context: &mut Context<'_>) -> Poll<io::Result<()>> {
            if !self.armed {
                let it_value = Timespec { tv_sec: left.as_secs() as _, tv_nsec: left.subsec_nanos() as _ };
                let once = Itimerspec { it_interval: Timespec::default(), it_value };
                timerfd_settime(&self.fd, TimerfdTimerFlags::empty(), &once).map_err(io::Error::from)?;
                self.armed = true;
            }
            // Arming resets the count of expiries, so the descriptor need not be read.
            ready!(self.fd.poll_read_ready(context))?.clear_ready();
            self.armed = false;
            Poll::Ready(Ok(()))
        }
    }
}
