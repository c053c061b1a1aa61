//! The public gRPC services, for clients in any language. A client may call any storage node: what the
//! node does not lead, it passes on.

mod keys;
mod log;

use std::sync::{Arc, OnceLock};

use cornus_log::{Keys, RaftLog};
use cornus_net::env;
use cornus_proto::keys_server::KeysServer;
use cornus_proto::log_server::LogServer;
use cornus_proto::{Body, Command, Failure, FailureKind, limits};
use tokio::sync::{Semaphore, oneshot};
use tonic::service::Routes;

use crate::service::Service;

pub(crate) fn routes(service: &Arc<Service>) -> Routes {
    let stream_room = Arc::new(Semaphore::new(keys::ALL_STREAMS_BYTES));
    let api = Api(Arc::new(Shared { service: service.clone(), log: OnceLock::new(), stream_room }));
    Routes::new(LogServer::new(api.clone()).max_decoding_message_size(limits::MESSAGE_BYTES))
        .add_service(KeysServer::new(api).max_decoding_message_size(limits::MESSAGE_BYTES))
}

#[derive(Clone)]
struct Api(Arc<Shared>);

struct Shared {
    service: Arc<Service>,
    /// Dialled on first use.
    log: OnceLock<Arc<RaftLog>>,
    stream_room: Arc<Semaphore>,
}

impl Api {
    fn log(&self) -> &Arc<RaftLog> {
        self.0.log.get_or_init(|| Arc::new(RaftLog::new(&self.0.service.endpoint)))
    }

    fn keys(&self) -> Keys {
        Keys::over(self.log().clone())
    }

    fn leads(&self, partition: u32) -> bool {
        self.0.service.check_serving().is_ok() && self.0.service.groups()[partition as usize].is_serving()
    }

    /// Spares a write the way round through this node's own port. `None` if it was not proposed.
    async fn propose(&self, partition: u32, command: Command) -> Option<Result<Body, Failure>> {
        let (service, (done, answer)) = (&self.0.service, oneshot::channel());
        service.groups()[partition as usize].propose(command, move |body| drop(done.send(body)));
        match env::timeout(service.endpoint.cluster().timers.storage_call(), answer).await {
            Ok(Ok(Body::Failure(failure))) => match failure.kind() {
                FailureKind::WrongNode | FailureKind::Overloaded => None,
                _ => Some(Err(failure)),
            },
            Ok(Ok(body)) => Some(Ok(body)),
            _ => Some(Err(Failure::unavailable("it may or may not have happened: no majority answered in time"))),
        }
    }
}
