//! Mutual TLS, and the role that a certificate gives its holder.
//!
//! This module finds out who a caller is. What each [`Role`] may do is up to the node that serves it.

mod credentials;
mod holder;
mod role;

use std::net::{SocketAddr, ToSocketAddrs};

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use cornus_proto::{Failure, FailureKind};
pub(crate) use credentials::Credentials;
pub use credentials::{CERTIFICATE_VARIABLE, key_path, verify};
pub use holder::{Holder, Kind, server_name};
pub use role::Role;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use crate::{Cluster, ConfigError, Endpoint};

/// Refuses to start a node that has no usable certificate, or that would be open to the network
/// without one.
pub fn check_node(cluster: &Cluster, name: &str) -> Result<(), ConfigError> {
    if Credentials::of_node(cluster, name)?.is_some() {
        return Ok(());
    }
    let listens = cluster.node(name).into_iter().flat_map(|node| std::iter::once(&node.listen).chain(&node.metrics));
    // An address that does not resolve fails when it is bound.
    let mut addresses = listens.flat_map(|listen| listen.to_socket_addrs().into_iter().flatten());
    addresses.try_for_each(|address| check_exposure(cluster, name, address))
}

/// Refuses a client's certificate that the cluster would refuse, or the lack of one.
pub fn check_client(cluster: &Cluster) -> Result<(), ConfigError> {
    Credentials::of_client(cluster).map(drop)
}

pub(crate) fn check_exposure(cluster: &Cluster, name: &str, address: SocketAddr) -> Result<(), ConfigError> {
    if cluster.tls.is_some() || cluster.insecure || address.ip().to_canonical().is_loopback() {
        return Ok(());
    }
    Err(ConfigError::new(format_args!(
        "{name} would listen on {address} without TLS; add a [tls] table to the cluster file, or `insecure = true`"
    )))
}

/// Who made a gRPC call that [`grpc::serve`](crate::stream::grpc::serve) let in.
pub fn caller<T>(request: &tonic::Request<T>) -> Result<&Role, Failure> {
    request.extensions().get().ok_or_else(unidentified)
}

fn unidentified() -> Failure {
    Failure::new(FailureKind::Denied, "the caller has shown no certificate")
}

/// Stands before everything on a node's port, and gives each request its caller's role.
pub(crate) async fn identify(State(endpoint): State<Endpoint>, mut request: Request, next: Next) -> Response {
    match role_of(endpoint.cluster(), &request) {
        Ok(role) => {
            request.extensions_mut().insert(role);
            next.run(request).await
        }
        Err(denied) if is_grpc(&request) => tonic::Status::from(denied).into_http(),
        Err(denied) => (StatusCode::FORBIDDEN, denied.message).into_response(),
    }
}

fn role_of(cluster: &Cluster, request: &Request) -> Result<Role, Failure> {
    if cluster.tls.is_none() {
        return Ok(Role::Unchecked);
    }
    let connection = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
    let chain = connection.and_then(TlsConnectInfo::peer_certs).unwrap_or_default();
    let role = Holder::of(chain.first().ok_or_else(unidentified)?).and_then(|holder| holder.role(cluster));
    role.map_err(|cause| Failure::new(FailureKind::Denied, format_args!("the caller's certificate {cause}")))
}

pub(crate) fn is_grpc(request: &Request) -> bool {
    request.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}
