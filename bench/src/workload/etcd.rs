//! The baseline for the log workload: put-if-absent of 1 KB on etcd, as one plain `Txn` a write.
//!
//! It goes around the Log API, whose epoch and watermark checks would only slow etcd down, and
//! straight to the leader, as the log workload does.

use std::cell::Cell;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use cornus_net::ConfigError;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use super::log::RECORD_BYTES;
use super::{Attempt, Phases, Requests, Rng, noise};

const CALL_WITHIN: std::time::Duration = std::time::Duration::from_secs(30);

pub(crate) struct Etcd {
    leader: Channel,
    prefix: String,
    value: Bytes,
    written: Cell<u64>,
}

impl Etcd {
    /// Takes `etcd://HOST:PORT,HOST:PORT`.
    pub(crate) async fn connect(url: &str, prefix: &str) -> Result<Self> {
        let wrong = || ConfigError::new("the etcd workload needs --backend etcd://HOST:PORT,HOST:PORT");
        let members = url.strip_prefix("etcd://").filter(|members| !members.contains('@')).ok_or_else(wrong)?;
        for member in members.trim_end_matches('/').split(',') {
            let endpoint = Channel::from_shared(format!("http://{member}")).map_err(|_| wrong())?;
            let channel = endpoint.connect_timeout(CALL_WITHIN).connect_lazy();
            let status: Status = call(&channel, "/etcdserverpb.Maintenance/Status", ())
                .await
                .with_context(|| format!("cannot reach etcd at {member}"))?;
            if status.header.is_some_and(|header| header.member_id == status.leader) {
                let value = noise(RECORD_BYTES).into();
                return Ok(Self { leader: channel, prefix: prefix.to_owned(), value, written: Cell::new(0) });
            }
        }
        bail!("none of the etcd members {members} is the leader")
    }

    pub(crate) async fn remove(&self) -> Result<()> {
        let end = cornus_proto::prefix_end(self.prefix.as_bytes());
        call(&self.leader, "/etcdserverpb.KV/DeleteRange", Pair(self.prefix.clone().into(), end.into())).await
    }
}

impl Requests for Etcd {
    type Request = ();

    fn draw(&self, _: u32, _: &mut Rng) {}

    async fn attempt(&self, _: u32, (): &()) -> Result<Attempt> {
        let sequence = self.written.replace(self.written.get() + 1);
        let key = Bytes::from([self.prefix.as_bytes(), &sequence.to_be_bytes()].concat());
        let txn = Txn {
            compare: Some(Compare { target: CREATE_REVISION, key: key.clone(), create_revision: Some(0) }),
            success: Some(Put { put: Some(Pair(key, self.value.clone())) }),
        };
        let reply: TxnReply = call(&self.leader, "/etcdserverpb.KV/Txn", txn).await.context("etcd refused a write")?;
        ensure!(reply.succeeded, "etcd says that a fresh key exists");
        Ok(Attempt::Committed(Phases::default()))
    }
}

async fn call<Reply>(channel: &Channel, path: &'static str, request: impl prost::Message + 'static) -> Result<Reply>
where
    Reply: prost::Message + Default + 'static,
{
    let exchange = async {
        let mut grpc = Grpc::new(channel.clone());
        grpc.ready().await?;
        let (request, codec) = (tonic::Request::new(request), tonic_prost::ProstCodec::default());
        let reply = grpc.unary(request, PathAndQuery::from_static(path), codec).await;
        Ok(reply.map_err(|status| anyhow::anyhow!("{}", status.message()))?.into_inner())
    };
    tokio::time::timeout(CALL_WITHIN, exchange).await?
}

// Only the fields of etcd's messages that are used here.

const CREATE_REVISION: i32 = 1;

/// A put's key and value, or a range's start and end.
#[derive(prost::Message)]
struct Pair(#[prost(bytes, tag = 1)] Bytes, #[prost(bytes, tag = 2)] Bytes);

#[derive(prost::Message)]
struct Txn {
    #[prost(message, tag = 1)]
    compare: Option<Compare>,
    #[prost(message, tag = 2)]
    success: Option<Put>,
}

#[derive(prost::Message)]
struct Compare {
    #[prost(int32, tag = 2)]
    target: i32,
    #[prost(bytes, tag = 3)]
    key: Bytes,
    #[prost(int64, optional, tag = 5)]
    create_revision: Option<i64>,
}

#[derive(prost::Message)]
struct Put {
    #[prost(message, tag = 2)]
    put: Option<Pair>,
}

#[derive(prost::Message)]
struct TxnReply {
    #[prost(bool, tag = 2)]
    succeeded: bool,
}

#[derive(prost::Message)]
struct Status {
    #[prost(message, tag = 1)]
    header: Option<Header>,
    #[prost(uint64, tag = 4)]
    leader: u64,
}

#[derive(prost::Message)]
struct Header {
    #[prost(uint64, tag = 2)]
    member_id: u64,
}
