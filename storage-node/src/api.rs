//! The Log API as plain gRPC calls, for clients in any language. Each is passed on to its group's
//! leader, so a client may call any storage node.

use std::sync::OnceLock;

use cornus_log::RaftLog;
use cornus_net::{Endpoint, security};
use cornus_proto::log_call::Call;
use cornus_proto::log_server::{Log, LogServer};
use cornus_proto::{self as proto, limits, reply};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::access;

pub(crate) fn routes(endpoint: &Endpoint) -> Routes {
    let api = Api { endpoint: endpoint.clone(), log: OnceLock::new() };
    Routes::new(LogServer::new(api).max_decoding_message_size(limits::MESSAGE_BYTES))
}

struct Api {
    endpoint: Endpoint,
    /// Dialled on first use.
    log: OnceLock<RaftLog>,
}

macro_rules! forward {
    ($($method:ident($request:ident) -> $variant:ident($response:ident);)*) => {
        #[tonic::async_trait]
        impl Log for Api {
            $(async fn $method(&self, request: Request<proto::$request>) -> Result<Response<proto::$response>, Status> {
                // The leader sees only this node's certificate, so the caller's is checked here.
                let role = security::caller(&request)?.clone();
                let call = Call::$request(request.into_inner());
                access::check_log(self.endpoint.cluster(), &role, &call)?;
                let log = self.log.get_or_init(|| RaftLog::new(&self.endpoint));
                Ok(Response::new(reply!($variant, log.call(call).await?)?))
            })*
        }
    };
}

forward! {
    log_once(LogOnce) -> Record(Record);
    log_decisions(LogDecisions) -> Done(Empty);
    read_slot(ReadSlot) -> Record(Record);
    scan_slots(ScanSlots) -> SlotPage(SlotPage);
    read_owner(ReadOwner) -> Owner(Owner);
    fence(Fence) -> Owner(Owner);
    renew(Renew) -> Done(Empty);
    trim(Trim) -> Done(Empty);
    write_blob(WriteBlob) -> Done(Empty);
    read_blob(ReadBlob) -> Blob(Blob);
    list_blobs(ListBlobs) -> BlobNames(BlobNames);
    compare_and_swap(CompareAndSwap) -> Swap(Swap);
    get_key(GetKey) -> Entry(Entry);
    scan_keys(ScanKeys) -> KeyPage(KeyPage);
}
