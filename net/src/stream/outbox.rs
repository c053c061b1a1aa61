//! The messages waiting to leave on one link. Emulated delay happens here and nowhere else.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use cornus_proto::{Envelope, Frame, limits};
use futures::Stream;
use parking_lot::Mutex;
use prost::Message;

use super::precise_timer::PreciseTimer;
use crate::env::{self, Instant};

/// A frame takes no further message once it is this large.
const FRAME_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub(super) struct Outbox(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    messages: VecDeque<Queued>,
    bytes: usize,
    delay: Duration,
    gathers: bool,
    closed: bool,
    waker: Option<Waker>,
}

struct Queued {
    /// Stamped on entry, so that the delays of successive messages overlap.
    due: Option<Instant>,
    bytes: usize,
    envelope: Envelope,
}

impl Outbox {
    pub(super) fn set_delay(&self, one_way: Duration) {
        self.0.lock().delay = one_way;
    }

    /// Holds each frame until the thread has nothing else to do. A write to a socket and the peer's
    /// wake-up cost more than most messages do, so a busy node gains, and an idle one hardly waits.
    pub(super) fn gather(&self) {
        self.0.lock().gathers = true;
    }

    /// False if the link is closed, or so far behind that it must be.
    pub(super) fn push(&self, envelope: Envelope) -> bool {
        let bytes = envelope.encoded_len() + size_of::<Queued>();
        let mut queue = self.0.lock();
        if queue.closed || queue.bytes + bytes > limits::STREAM_QUEUE_BYTES {
            return false;
        }
        let due = (!queue.delay.is_zero()).then(|| env::now() + queue.delay);
        queue.bytes += bytes;
        queue.messages.push_back(Queued { due, bytes, envelope });
        let waker = queue.waker.take();
        drop(queue);
        waker.into_iter().for_each(Waker::wake);
        true
    }

    /// What is queued still leaves.
    pub(super) fn close(&self) {
        let mut queue = self.0.lock();
        queue.closed = true;
        let waker = queue.waker.take();
        drop(queue);
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn frames(self: Arc<Self>) -> super::Frames {
        Box::pin(Outgoing { outbox: self, timer: PreciseTimer::default(), gathered: false })
    }
}

struct Outgoing {
    outbox: Arc<Outbox>,
    timer: PreciseTimer,
    gathered: bool,
}

impl Stream for Outgoing {
    type Item = Frame;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Frame>> {
        let this = self.get_mut();
        let mut queue = this.outbox.0.lock();
        let Some(first) = queue.messages.front() else {
            if queue.closed {
                return Poll::Ready(None);
            }
            queue.waker = Some(context.waker().clone());
            return Poll::Pending;
        };
        let mut now = None;
        if let Some(due) = first.due {
            ready!(this.timer.poll_until(due, context));
            now = Some(env::now());
        } else if queue.gathers && queue.bytes < FRAME_BYTES && !this.gathered && env::defer(context) {
            this.gathered = true;
            return Poll::Pending;
        }
        this.gathered = false;
        let (mut envelopes, mut bytes) = (Vec::new(), 0);
        while let Some(next) = queue.messages.pop_front_if(|next| bytes < FRAME_BYTES && next.due <= now) {
            bytes += next.bytes;
            envelopes.push(next.envelope);
        }
        queue.bytes -= bytes;
        Poll::Ready(Some(Frame { envelopes }))
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        *self.outbox.0.lock() = Queue { closed: true, ..Queue::default() };
    }
}
