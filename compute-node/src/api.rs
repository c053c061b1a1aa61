//! Transactions as plain gRPC calls, for clients in any language.

use std::sync::Arc;

use cornus_commit::Protocol;
use cornus_net::{Endpoint, Peer, env, security};
use cornus_proto::transactions_server::{Transactions, TransactionsServer};
use cornus_proto::{Body, OutcomeRequest, TxnReply, TxnRequest, limits, reply};
use tonic::metadata::MetadataValue;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::access;
use crate::node::ComputeNode;
use crate::service::Service;

/// A released reply can gain no field.
const PROTOCOL_HEADER: &str = "cornus-protocol";

pub(crate) fn routes(node: &ComputeNode) -> Routes {
    let server = node.server();
    let client = Endpoint::new(server.endpoint().cluster().clone(), "", Arc::new(server));
    let api = Api { node: Peer::new(&client, node.address()), service: node.service() };
    Routes::new(TransactionsServer::new(api).max_decoding_message_size(limits::MESSAGE_BYTES))
}

/// An ordinary client of its own node. A caller has no connection that could close, so a
/// transaction that it abandons ends with its lifetime.
struct Api {
    node: Peer,
    service: Arc<Service>,
}

impl Api {
    /// The protocol under which a first step runs.
    fn protocol_of(&self, request: &TxnRequest) -> Option<Protocol> {
        let cluster = self.service.endpoint.cluster();
        let asked = if request.protocol.is_empty() { cluster.protocol } else { request.protocol.parse().ok()? };
        (request.step == 0).then(|| cluster.protocol_for(asked, request, false))
    }

    async fn call<T>(&self, request: Request<T>, wrap: fn(T) -> Body) -> Result<Response<TxnReply>, Status> {
        let role = security::caller(&request)?.clone();
        let body = wrap(request.into_inner());
        access::check(&role, &body)?;
        let link = match self.node.first_link().await {
            // The node refused it while it started, and it is about to dial again.
            Err(refusal) if self.service.tenure().is_ok() => {
                let patience = self.service.endpoint.cluster().timers.attempt();
                env::timeout(patience, self.node.connected()).await.map_err(|_| refusal)?
            }
            link => link?,
        };
        Ok(Response::new(reply!(TxnReply, link.call(body).await?)?))
    }
}

#[tonic::async_trait]
impl Transactions for Api {
    async fn run(&self, request: Request<TxnRequest>) -> Result<Response<TxnReply>, Status> {
        // Proxies and gRPC libraries repeat calls unasked.
        let protocol = self.protocol_of(request.get_ref());
        let mut response = self.call(request, Body::RepeatableTxn).await?;
        if let Some(protocol) = protocol {
            response.metadata_mut().insert(PROTOCOL_HEADER, MetadataValue::from_static(protocol.name()));
        }
        Ok(response)
    }

    async fn outcome(&self, request: Request<OutcomeRequest>) -> Result<Response<TxnReply>, Status> {
        self.call(request, Body::Outcome).await
    }
}
