//! The standard gRPC health service. A load balancer routes by it, so a standby is not serving.

use std::sync::Arc;
use std::time::Duration;

use cornus_proto::health::health_check_response::ServingStatus;
use cornus_proto::health::health_server::{Health, HealthServer};
use cornus_proto::health::{HealthCheckRequest, HealthCheckResponse};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tonic::{Request, Response, Status};

use super::Observed;
use crate::env;

const WATCH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(super) struct Service(Arc<dyn Observed>);

pub(super) fn service(node: Arc<dyn Observed>) -> HealthServer<Service> {
    HealthServer::new(Service(node))
}

impl Service {
    fn status(&self, service: &str) -> ServingStatus {
        let is_known = service.is_empty() || service == self.0.service() || self.0.other_services().contains(&service);
        match self.0.serving() {
            _ if !is_known => ServingStatus::ServiceUnknown,
            Ok(()) => ServingStatus::Serving,
            Err(_) => ServingStatus::NotServing,
        }
    }
}

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        match self.status(&request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found(format!("this node serves {}", self.0.service()))),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), request.into_inner().service, ServingStatus::Unknown);
        let changes = stream::unfold(start, async |(health, service, told)| {
            loop {
                let status = health.status(&service);
                if status != told {
                    return Some((Ok(HealthCheckResponse { status: status.into() }), (health, service, status)));
                }
                env::sleep(WATCH_INTERVAL).await;
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
