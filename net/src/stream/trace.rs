//! Records the messages of one chosen transaction, for timelines.
//!
//! A message belongs to the transaction if its bytes contain the id's random half, or if it replies
//! to one that does. So no layer above has to carry a tracing context.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cornus_proto::{Body, Envelope, TraceLog, TracedMessage, TxnId, acceptor_call, log_call, txn_message};
use parking_lot::Mutex;
use prost::Message;

use super::{Endpoint, Link};
use crate::Clock;
use crate::env::{self, Instant};

/// Searching every message is costly, so a trace that nobody stops ends by itself.
const LONGEST_TRACE: Duration = Duration::from_secs(30);
const MOST_MESSAGES: usize = 1000;

#[derive(Default)]
pub(super) struct Tracer {
    armed: AtomicBool,
    trace: Mutex<Trace>,
}

#[derive(Default)]
struct Trace {
    nonce: [u8; 8],
    started: Instant,
    /// The link and id of each traced request that was received.
    requests: Vec<(u64, u64)>,
    messages: Vec<TracedMessage>,
}

impl Tracer {
    /// Starts a trace or stops it, and returns the one before.
    pub(super) fn control(&self, txn: Option<TxnId>) -> TraceLog {
        let next =
            Trace { nonce: txn.unwrap_or_default().nonce.to_le_bytes(), started: env::now(), ..Trace::default() };
        let last = std::mem::replace(&mut *self.trace.lock(), next);
        self.armed.store(txn.is_some(), Ordering::Relaxed);
        TraceLog { messages: last.messages }
    }

    pub(super) fn sending(&self, link: u64, clock: &Clock, envelope: &mut Envelope) {
        if !self.armed.load(Ordering::Relaxed) {
            return;
        }
        let trace = self.trace.lock();
        if trace.started.elapsed() > LONGEST_TRACE {
            return self.armed.store(false, Ordering::Relaxed);
        }
        let answers = envelope.reply_to.is_some_and(|id| trace.requests.contains(&(link, id)));
        if answers || envelope.encode_to_vec().windows(8).any(|window| window == trace.nonce) {
            envelope.traced_at_us = Some(clock.now());
        }
    }

    pub(super) fn received(&self, link: &Link, me: &Endpoint, envelope: &Envelope) {
        let mut trace = self.trace.lock();
        if !self.armed.load(Ordering::Relaxed) || trace.messages.len() >= MOST_MESSAGES {
            return;
        }
        trace.requests.extend(envelope.id.map(|id| (link.id(), id)));
        trace.messages.push(TracedMessage {
            from: link.remote().node.clone(),
            to: me.name().to_owned(),
            label: envelope.body.as_ref().map_or("", label).to_owned(),
            sent_us: envelope.traced_at_us.unwrap_or_default(),
            received_us: me.clock().now(),
        });
    }
}

fn label(body: &Body) -> &str {
    match body {
        Body::Txn(_) | Body::RepeatableTxn(_) | Body::TxnWithOptions(_) => "request",
        Body::TxnReply(_) => "answer",
        Body::Step(message) => match &message.kind {
            Some(txn_message::Kind::Execute(_) | txn_message::Kind::Operations(_)) => "execute",
            Some(txn_message::Kind::VoteRequest(_)) => "vote request",
            Some(txn_message::Kind::Vote(_)) => "vote",
            Some(txn_message::Kind::Decision(_) | txn_message::Kind::Release(_)) => "decision",
            Some(txn_message::Kind::Confirm(_)) => "confirm",
            Some(txn_message::Kind::Signal(signal)) => &signal.name,
            Some(txn_message::Kind::Line(_)) => "proposal",
            _ => "ask",
        },
        Body::Executed(_) => "executed",
        Body::Log(log) if matches!(log.call, Some(log_call::Call::LogOnce(_))) => "log once",
        Body::Log(_) => "log decision",
        Body::Record(_) => "logged",
        Body::Raft(_) => "append",
        Body::RaftReply(_) => "appended",
        Body::Acceptor(acceptor) => match acceptor.call {
            Some(acceptor_call::Call::Prepare(_)) => "prepare",
            Some(acceptor_call::Call::Accept(ref accept)) if accept.record.is_intent() => "intent",
            Some(acceptor_call::Call::Accept(_)) => "accept",
            _ => "log decision",
        },
        Body::AcceptorReply(_) | Body::Witnessed(_) => "accepted",
        Body::Forwarded(_) | Body::Proposed(_) => "forwarded vote",
        Body::Failure(_) => "failure",
        _ => "done",
    }
}
