//! The service `Keys`. The leader sees only this node's certificate, so the caller's is checked here.

use std::sync::Arc;

use cornus_log::WatchError;
use cornus_net::{Role, security};
use cornus_proto::key_reply::Answer;
use cornus_proto::key_request::Call;
use cornus_proto::keys_server::Keys;
use cornus_proto::{
    Changes, Entry, Failure, GetKey, KeyReplies, KeyReply, KeyRequest, KeyRequests, ListKeys, Listing, WatchKeys,
    WriteKeys, Written, limits, reply,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Request, Response, Status, Streaming};

use super::Api;
use crate::access::check_names;

/// What one stream may have under way or unsent. Past it, its next requests wait.
const STREAM_CALLS: usize = 4096;
const STREAM_BYTES: usize = 64 << 20;
/// The same for all streams together. Past it, requests are refused.
pub(super) const ALL_STREAMS_BYTES: usize = 512 << 20;

/// A request's share of both.
type Room = (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>);

impl Api {
    async fn write_as(&self, role: &Role, write: WriteKeys) -> Result<Written, Failure> {
        check_names(role, write.keys())?;
        let service = &self.0.service;
        let partition = write.validate(service.endpoint.cluster().partitions)?;
        if self.leads(partition)
            && service.admit_write(partition, &write).is_ok()
            && let Some(answer) = self.propose(partition, write.clone().into()).await
        {
            return reply!(Written, answer?);
        }
        // Boxed, since it is large and most writes do not need it.
        Box::pin(self.keys().write(write)).await
    }

    async fn get_as(&self, role: &Role, GetKey { key }: GetKey) -> Result<Entry, Failure> {
        check_names(role, [&key])?;
        Box::pin(self.keys().get(key)).await
    }

    async fn list_as(&self, role: &Role, list: ListKeys) -> Result<Listing, Failure> {
        check_names(role, [&list.prefix])?;
        Box::pin(self.keys().list(list)).await
    }

    async fn answer(&self, role: &Role, KeyRequest { id, call }: KeyRequest, has_room: bool) -> KeyReply {
        let answer = match call {
            _ if !has_room => Err(Failure::overloaded("the streams of this node hold too many requests and replies")),
            Some(Call::Write(write)) => self.write_as(role, write).await.map(Answer::Written),
            Some(Call::Get(get)) => self.get_as(role, get).await.map(Answer::Entry),
            Some(Call::List(list)) => self.list_as(role, list).await.map(Answer::Listing),
            None => Err(Failure::invalid("the request has no call that this release knows")),
        };
        KeyReply { id, answer: Some(answer.unwrap_or_else(Answer::Failure)) }
    }
}

/// A read is counted for what its answer may hold, since the caller may never take that.
fn weight(request: &KeyRequest) -> usize {
    match &request.call {
        Some(Call::Write(write)) => write.encoded_len().min(STREAM_BYTES),
        _ => limits::VALUE_BYTES,
    }
}

/// No message is much larger than its largest reply, since many clients take only 4 MiB.
fn in_messages(replies: Vec<Result<(KeyReply, Room), Status>>) -> Vec<Result<(KeyReplies, Vec<Room>), Status>> {
    let (mut messages, mut bytes) = (Vec::<Result<(KeyReplies, Vec<_>), _>>::new(), 0);
    for reply in replies {
        let length = reply.as_ref().map_or(0, |(reply, _)| reply.encoded_len());
        bytes += length;
        match (messages.last_mut(), reply) {
            (Some(Ok((message, rooms))), Ok((reply, room))) if bytes <= limits::PAGE_BYTES => {
                message.replies.push(reply);
                rooms.push(room);
            }
            (_, reply) => {
                messages.push(reply.map(|(reply, room)| (KeyReplies { replies: vec![reply] }, vec![room])));
                bytes = length;
            }
        }
    }
    messages
}

#[tonic::async_trait]
impl Keys for Api {
    type WatchStream = BoxStream<'static, Result<Changes, Status>>;
    type ExchangeStream = BoxStream<'static, Result<KeyReplies, Status>>;

    async fn write(&self, request: Request<WriteKeys>) -> Result<Response<Written>, Status> {
        let role = security::caller(&request)?.clone();
        Ok(Response::new(self.write_as(&role, request.into_inner()).await?))
    }

    async fn get(&self, request: Request<GetKey>) -> Result<Response<Entry>, Status> {
        let role = security::caller(&request)?.clone();
        Ok(Response::new(self.get_as(&role, request.into_inner()).await?))
    }

    async fn list(&self, request: Request<ListKeys>) -> Result<Response<Listing>, Status> {
        let role = security::caller(&request)?.clone();
        Ok(Response::new(self.list_as(&role, request.into_inner()).await?))
    }

    async fn watch(&self, request: Request<WatchKeys>) -> Result<Response<Self::WatchStream>, Status> {
        check_names(security::caller(&request)?, [&request.get_ref().prefix])?;
        let WatchKeys { prefix, after } = request.into_inner();
        let watch = self.keys().watch(prefix, after).await?;
        let first = Changes { changes: Vec::new(), cursor: watch.cursor().clone() };
        let rest = stream::try_unfold(watch, async |mut watch| match watch.next().await {
            Ok(changes) => Ok(Some((changes, watch))),
            Err(WatchError::Failed(failure)) => Err(failure.into()),
            Err(too_old) => Err(Status::out_of_range(too_old.to_string())),
        });
        Ok(Response::new(stream::iter([Ok(first)]).chain(rest).boxed()))
    }

    async fn exchange(
        &self,
        request: Request<Streaming<KeyRequests>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let caller = Arc::new((self.clone(), security::caller(&request)?.clone()));
        let room = Arc::new(Semaphore::new(STREAM_BYTES));
        let admit = move |request: KeyRequest| {
            let (caller, room, bytes) = (caller.clone(), room.clone(), weight(&request) as u32);
            async move {
                let own = room.acquire_many_owned(bytes).await.map_err(Failure::unavailable)?;
                let shared = caller.0.0.stream_room.clone().try_acquire_many_owned(bytes).ok();
                Ok(async move { Ok((caller.0.answer(&caller.1, request, shared.is_some()).await, (own, shared))) })
            }
        };
        let requests = request.into_inner().map_ok(|message| stream::iter(message.requests).map(Ok::<_, Status>));
        let replies = requests.try_flatten().and_then(admit).try_buffer_unordered(STREAM_CALLS);
        let messages = replies.ready_chunks(STREAM_CALLS).map(in_messages).flat_map(stream::iter);
        Ok(Response::new(messages.map_ok(|(message, _sent)| message).boxed()))
    }
}
