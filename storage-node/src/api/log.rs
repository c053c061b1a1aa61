//! The service `Log`.

use cornus_net::security;
use cornus_proto::log_call::Call;
use cornus_proto::log_server::Log;
use cornus_proto::{self as proto, Body, Failure, reply};
use tonic::{Request, Response, Status};

use super::Api;
use crate::access;
use crate::service::check_pace;

impl Api {
    async fn call(&self, call: Call) -> Result<Body, Failure> {
        let service = &self.0.service;
        if let Call::CompareAndSwap(_) = call
            && let partition = call.validate(service.endpoint.cluster().partitions)?
            && self.leads(partition)
            && let group = &service.groups()[partition as usize]
            && service.room.check_call(group, &call).and_then(|()| check_pace(group, partition)).is_ok()
            && let Some(answer) = self.propose(partition, call.clone().into()).await
        {
            return answer;
        }
        // Boxed, since it is large and most writes do not need it.
        Box::pin(self.log().call(call)).await
    }
}

macro_rules! forward {
    ($($method:ident($request:ident) -> $variant:ident($response:ident);)*) => {
        #[tonic::async_trait]
        impl Log for Api {
            $(async fn $method(&self, request: Request<proto::$request>) -> Result<Response<proto::$response>, Status> {
                // The leader sees only this node's certificate, so the caller's is checked here.
                let role = security::caller(&request)?.clone();
                let call = Call::$request(request.into_inner());
                access::check_log(self.0.service.endpoint.cluster(), &role, &call)?;
                Ok(Response::new(reply!($variant, self.call(call).await?)?))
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
