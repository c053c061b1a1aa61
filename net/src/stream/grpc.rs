//! Streams over gRPC.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use cornus_proto::peer_client::PeerClient;
use cornus_proto::peer_server::PeerServer;
use cornus_proto::{Failure, FailureKind, Frame, limits};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{Frames, Server, Transport};
use crate::security::{self, Credentials};
use crate::{ConfigError, Node};

/// HTTP/2's default of 64 KB would add a round trip to every large record on a long link.
const WINDOW_BYTES: u32 = 32 << 20;
const HTTP2_FRAME_BYTES: u32 = 1 << 20;

pub(super) struct Grpc {
    /// `None` without TLS.
    credentials: Result<Option<Credentials>, ConfigError>,
}

impl Grpc {
    pub(super) fn new(credentials: Result<Option<Credentials>, ConfigError>) -> Self {
        Self { credentials }
    }
}

#[async_trait::async_trait]
impl Transport for Grpc {
    async fn dial(&self, node: &Node, outgoing: Frames) -> Result<Frames, Failure> {
        let at = |scheme| tonic::transport::Endpoint::from_shared(format!("{scheme}://{}", node.address));
        let target = match &self.credentials {
            Ok(None) => at("http"),
            Ok(Some(credentials)) => at("https").and_then(|target| target.tls_config(credentials.dialling(&node.name))),
            Err(unusable) => return Err(Failure::new(FailureKind::Denied, unusable)),
        };
        let channel = target
            .map_err(|error| root_cause(&error))?
            .tcp_nodelay(true)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(HTTP2_FRAME_BYTES)
            .connect()
            .await
            .map_err(|error| root_cause(&error))?;
        let mut client = PeerClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES);
        let response = client.exchange(Outgoing(outgoing)).await.map_err(|error| root_cause(&error))?;
        Ok(until_error(response.into_inner()))
    }
}

/// Handing tonic a bare trait object trips the compiler's check that the future is `Send`.
struct Outgoing(Frames);

impl Stream for Outgoing {
    type Item = Frame;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Frame>> {
        self.0.poll_next_unpin(context)
    }
}

/// Binds the node's `listen` address. The error names it.
pub async fn bind(node: &Node) -> io::Result<TcpListener> {
    TcpListener::bind(&node.listen).await.map_err(|error| {
        io::Error::new(error.kind(), format!("{} cannot listen on {}: {error}", node.name, node.listen))
    })
}

/// Serves streams, and the node's public services in `routes`, until the listener fails.
pub async fn serve(listener: TcpListener, server: Server, routes: Routes) -> io::Result<()> {
    let endpoint = server.endpoint().clone();
    let streams = PeerServer::new(server).max_decoding_message_size(limits::MESSAGE_BYTES);
    let (cluster, name) = (endpoint.cluster(), endpoint.name());
    security::check_exposure(cluster, name, listener.local_addr()?).map_err(io::Error::other)?;
    let mut builder = tonic::transport::Server::builder();
    if let Some(credentials) = Credentials::of_node(cluster, name).map_err(io::Error::other)? {
        builder = builder.tls_config(credentials.serving(cluster.timers.attempt() * 2)).map_err(io::Error::other)?;
    }
    let identify = axum::middleware::from_fn_with_state(endpoint, security::identify);
    builder
        .accept_http1(true)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(HTTP2_FRAME_BYTES)
        .add_routes(routes.add_service(streams).into_axum_router().layer(identify).into())
        // The builder's own `tcp_nodelay` is ignored with a listener of ours.
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
        .await
        .map_err(io::Error::other)
}

#[tonic::async_trait]
impl cornus_proto::peer_server::Peer for Server {
    type ExchangeStream = BoxStream<'static, Result<Frame, Status>>;

    async fn exchange(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::ExchangeStream>, Status> {
        let role = security::caller(&request)?.clone();
        Ok(Response::new(self.accept_from(role, until_error(request.into_inner())).map(Ok).boxed()))
    }
}

fn until_error(frames: Streaming<Frame>) -> Frames {
    frames.scan((), |(), frame| std::future::ready(frame.ok())).boxed()
}

/// tonic's outer errors say only "transport error".
fn root_cause(error: &(dyn Error + 'static)) -> Failure {
    let causes = || std::iter::successors(Some(error), |&error| error.source());
    let root = causes().last().unwrap_or(error);
    let tls = causes().find_map(|cause| cause.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref::<rustls::Error>());
    match (tls, error.downcast_ref::<Status>()) {
        (Some(refusal), _) => Failure::new(FailureKind::Denied, format_args!("TLS failed: {refusal}")),
        (_, Some(status)) if status.code() == Code::PermissionDenied => {
            Failure::new(FailureKind::Denied, status.message())
        }
        _ => Failure::unavailable(root),
    }
}
