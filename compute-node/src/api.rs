//! Transactions as plain gRPC calls, for clients in any language.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use cornus_net::{Endpoint, Peer, env, security};
use cornus_proto::transactions_server::{Transactions, TransactionsServer};
use cornus_proto::{Body, Failure, OutcomeRequest, TxnId, TxnReply, TxnRequest, limits, reply};
use parking_lot::Mutex;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::{ComputeNode, access};

const MOST_REMEMBERED: usize = 1 << 21;

pub(crate) fn routes(node: &ComputeNode) -> Routes {
    let server = node.server();
    let client = Endpoint::new(server.endpoint().cluster().clone(), "", Arc::new(server));
    let lifetime = client.cluster().timers.txn_lifetime;
    let api = Api { node: Peer::new(&client, node.address()), begun: Mutex::default(), lifetime };
    Routes::new(TransactionsServer::new(api).max_decoding_message_size(limits::MESSAGE_BYTES))
}

/// An ordinary client of its own node. A caller has no connection that could close, so a
/// transaction that it abandons ends with its lifetime.
struct Api {
    node: Peer,
    /// Proxies and gRPC libraries resend calls unasked, and a resent first step would run again.
    begun: Mutex<BTreeSet<TxnId>>,
    lifetime: Duration,
}

impl Api {
    fn begin(&self, id: TxnId) -> Result<(), Status> {
        let mut begun = self.begun.lock();
        // The coordinator refuses any id outside this window.
        let (now, lifetime) = (env::wall_micros(), self.lifetime.as_micros() as u64);
        while begun.first().is_some_and(|oldest| oldest.micros < now.saturating_sub(lifetime)) {
            begun.pop_first();
        }
        if begun.len() >= MOST_REMEMBERED {
            return Err(Failure::overloaded("too many transactions have begun over plain gRPC calls").into());
        }
        if id.micros < now + lifetime && !begun.insert(id) {
            return Err(Status::already_exists(format!("transaction {id} has begun before; ask for its outcome")));
        }
        Ok(())
    }

    async fn call<T>(&self, request: Request<T>, wrap: fn(T) -> Body) -> Result<Response<TxnReply>, Status> {
        let role = security::caller(&request)?.clone();
        let body = wrap(request.into_inner());
        access::check(&role, &body)?;
        if let Body::Txn(TxnRequest { txn, step: 0, .. }) = body {
            self.begin(txn)?;
        }
        Ok(Response::new(reply!(TxnReply, self.node.first_link().await?.call(body).await?)?))
    }
}

#[tonic::async_trait]
impl Transactions for Api {
    async fn run(&self, request: Request<TxnRequest>) -> Result<Response<TxnReply>, Status> {
        self.call(request, Body::Txn).await
    }

    async fn outcome(&self, request: Request<OutcomeRequest>) -> Result<Response<TxnReply>, Status> {
        self.call(request, Body::Outcome).await
    }
}
