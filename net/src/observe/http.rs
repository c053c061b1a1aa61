//! The HTTP endpoints, at the paths that etcd uses.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::{Observed, Page};
use crate::security;

type Node = State<Arc<dyn Observed>>;

pub(super) fn router(node: Arc<dyn Observed>) -> Router {
    // Requests are served by the thread that does the node's work, so any answer shows it alive.
    let routes = Router::new().route("/livez", get(async || "ok\n"));
    routes.route("/readyz", get(ready)).route("/health", get(health)).route("/metrics", get(metrics)).with_state(node)
}

/// gRPC's own answer has the status 200, with which a probe of a mistyped path would always pass.
pub(super) async fn not_found(request: Request) -> Response {
    if security::is_grpc(&request) {
        return tonic::Status::unimplemented("this node has no such service").into_http();
    }
    (StatusCode::NOT_FOUND, "the paths are /livez, /readyz, /health and /metrics\n").into_response()
}

async fn ready(State(node): Node) -> impl IntoResponse {
    match node.ready() {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

async fn health(State(node): Node) -> impl IntoResponse {
    let cause = node.ready().err();
    let status = if cause.is_none() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let body = serde_json::json!({"health": cause.is_none().to_string(), "reason": cause.unwrap_or_default().message});
    (status, [(CONTENT_TYPE, "application/json")], body.to_string())
}

async fn metrics(State(node): Node) -> impl IntoResponse {
    let mut page = Page::new();
    page.gauges("build_info", "The release", [(vec![("version", env!("CARGO_PKG_VERSION").to_owned())], 1)]);
    page.gauge("ready", "Whether /readyz succeeds", node.ready().is_ok().into());
    node.metrics(&mut page);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], page.text())
}
