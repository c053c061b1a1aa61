//! Seeing inside a node: metrics, liveness and readiness over HTTP, gRPC health and reflection.

mod health;
mod http;
mod metrics;
mod ports;

use std::io;
use std::sync::Arc;

use cornus_proto::Failure;
pub use metrics::{Counters, Labels, Latencies, Page};
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::Server;
use crate::stream::grpc;
use crate::stream::listener::{self, Connections};

/// A node, as its operator sees it.
pub trait Observed: Send + Sync + 'static {
    /// The full name of its public gRPC service.
    fn service(&self) -> &'static str;

    /// Those of any others.
    fn other_services(&self) -> &'static [&'static str] {
        &[]
    }

    /// Whether it serves requests now, or why not.
    fn serving(&self) -> Result<(), Failure>;

    /// Whether it is doing its job, which for a standby is to wait.
    fn ready(&self) -> Result<(), Failure> {
        self.serving()
    }

    fn metrics(&self, page: &mut Page);
}

/// [`grpc::serve`], with the operator's endpoints beside `routes`. If the node has a `metrics`
/// address, the HTTP ones are there too, without TLS.
pub fn serve(
    listener: TcpListener,
    server: Server,
    routes: Routes,
    node: Arc<dyn Observed>,
) -> futures::future::BoxFuture<'static, io::Result<()>> {
    // Boxed, so that the HTTP stack is compiled once, here.
    Box::pin(serve_all(listener, server, routes, node))
}

async fn serve_all(listener: TcpListener, server: Server, routes: Routes, node: Arc<dyn Observed>) -> io::Result<()> {
    let endpoint = server.endpoint().clone();
    let connections = Connections::new(endpoint.cluster());
    let node: Arc<dyn Observed> =
        Arc::new(ports::WithPorts { node, trust: endpoint.trust()?, connections: connections.clone() });
    let plain = async {
        let name = endpoint.name();
        let Some(address) = endpoint.cluster().node(name).and_then(|node| node.metrics.as_ref()) else {
            return std::future::pending().await;
        };
        let listener = TcpListener::bind(address).await.map_err(|error| {
            io::Error::new(error.kind(), format!("{name} cannot listen on {address} for metrics: {error}"))
        })?;
        let routes = http::router(node.clone()).fallback(http::not_found);
        listener::serve(listener, tonic::transport::Server::builder(), routes, connections.clone(), None).await
    };
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure();
        let builder = builder.register_encoded_file_descriptor_set(cornus_proto::DESCRIPTORS);
        let builder = node.other_services().iter().fold(builder, |builder, &name| builder.with_service_name(name));
        builder.with_service_name(node.service()).with_service_name(cornus_proto::health::health_server::SERVICE_NAME)
    };
    let mut routes = routes
        .add_service(health::service(node.clone()))
        .add_service(reflection().build_v1().map_err(io::Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(io::Error::other)?);
    let router = routes.axum_router_mut();
    *router = std::mem::take(router).merge(http::router(node.clone())).fallback(http::not_found);
    tokio::select! {
        biased;
        served = plain => served,
        served = grpc::serve_among(connections.clone(), listener, server, routes) => served,
    }
}
