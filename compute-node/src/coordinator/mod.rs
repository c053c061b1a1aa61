//! The coordinator's side: what a client's request sets going, and keeping every answer true.

mod answers;
mod copies;
mod host;
mod outcome;
mod session;
mod stray;

use std::sync::Arc;

use answers::Delivery;
use copies::Rivals;
use cornus_commit::Protocol;
use cornus_core::coordinator::Manner;
use cornus_net::{Reply, env};
use cornus_proto::txn_request::Then;
use cornus_proto::{Failure, Op, TxnId, TxnRequest};
pub(crate) use outcome::{check_id, outcome};
use session::Session;

use crate::tenure::Tenure;

/// Takes one request from a client.
pub(crate) fn handle(tenure: &Arc<Tenure>, mut request: TxnRequest, manner: Manner, mut reply: Reply) {
    let mut delivery = if manner.has_copies { Delivery::Repeatable } else { Delivery::Once };
    let is_lone_read = request.step == 0 && request.then() == Then::Commit && !request.ops.iter().any(Op::writes);
    if delivery == Delivery::Repeatable && is_lone_read {
        // Each copy is a read of its own, and they need not meet.
        // It is younger than what its client sent before, so that it waits for that one's locks.
        let (now_us, lifetime_us) = (tenure.clock().now(), tenure.timers.txn_lifetime.as_micros() as u64);
        let micros = if (now_us..now_us + lifetime_us / 10 * 9).contains(&request.txn.micros) {
            request.txn.micros
        } else {
            now_us
        };
        (request.txn, delivery) = (TxnId::new(micros, env::random(), true), Delivery::Once);
    }
    let begins = request.step == 0 && request.then() != Then::RollBack;
    if !begins || delivery == Delivery::Repeatable {
        let Some(undelivered) = tenure.sessions.deliver(request, reply) else { return };
        (request, reply) = undelivered;
    }
    if !begins {
        return stray::answer(tenure, &request, delivery, reply);
    }
    // This is a failure, not an abort: the client may take the same id to another node.
    if let Err(closing) = tenure.check_open() {
        return reply.send(closing);
    }
    let protocol = match request.protocol.as_str() {
        "" => Ok(tenure.cluster.protocol),
        name => name.parse::<Protocol>(),
    };
    let protocol = match protocol {
        Ok(asked) => tenure.cluster.protocol_for(asked, &request, manner.separate_execution || manner.no_wait),
        Err(unknown) => {
            let failure = Failure::invalid(unknown);
            return copies::answer_abort(tenure, request.txn, tenure.cluster.protocol, None, failure, reply.into());
        }
    };
    let rivals = Rivals::of(tenure, &request, protocol, delivery);
    match Session::open(tenure, &request, protocol, manner, delivery, reply.link()) {
        Ok(session) => env::spawn(session.run(rivals, request, reply)),
        Err(failure) => copies::answer_abort(tenure, request.txn, protocol, rivals, failure, reply.into()),
    }
}
