//! A baseline for the keys workload: put-if-absent of 1 KB on etcd, as one plain `Txn` a write.
//!
//! It goes around the Log API, whose epoch and watermark checks would only slow etcd down, and
//! straight to the leader, as the keys workload does.

use anyhow::{Context, Result, bail, ensure};
use cornus_log::external::etcd_wire::{
    Compare, DeleteRangeRequest, PutRequest, RequestOp, StatusResponse, TxnRequest, TxnResponse,
};
use cornus_net::ConfigError;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use super::fresh::{FreshKeys, VALUE_BYTES};
use super::{Attempt, Phases, Requests, Rng};

const CALL_WITHIN: std::time::Duration = std::time::Duration::from_secs(30);

pub(crate) struct Etcd {
    leader: Channel,
    fresh: FreshKeys,
}

impl Etcd {
    /// Takes `etcd://HOST:PORT,HOST:PORT`.
    pub(crate) async fn connect(url: &str, prefix: &str) -> Result<Self> {
        let wrong = || ConfigError::new("the etcd workload needs --backend etcd://HOST:PORT,HOST:PORT");
        let members = url.strip_prefix("etcd://").filter(|members| !members.contains('@')).ok_or_else(wrong)?;
        for member in members.trim_end_matches('/').split(',') {
            let endpoint = Channel::from_shared(format!("http://{member}")).map_err(|_| wrong())?;
            let channel = endpoint.connect_timeout(CALL_WITHIN).connect_lazy();
            let status: StatusResponse = call(&channel, "/etcdserverpb.Maintenance/Status", ())
                .await
                .with_context(|| format!("cannot reach etcd at {member}"))?;
            if status.header.member_id == status.leader {
                return Ok(Self { leader: channel, fresh: FreshKeys::new(prefix, VALUE_BYTES) });
            }
        }
        bail!("none of the etcd members {members} is the leader")
    }

    /// In parts, since etcd gives up on deleting a million keys at once.
    pub(crate) async fn remove(&self) -> Result<()> {
        for key in self.fresh.part_prefixes() {
            let range = DeleteRangeRequest { range_end: cornus_proto::prefix_end(key.as_bytes()), key };
            call::<()>(&self.leader, "/etcdserverpb.KV/DeleteRange", range).await?;
        }
        Ok(())
    }
}

impl Requests for Etcd {
    type Request = ();

    fn draw(&self, _: u32, _: &mut Rng) {}

    async fn attempt(&self, _: u32, (): &()) -> Result<Attempt> {
        let key = self.fresh.next();
        let put = RequestOp {
            put: Some(PutRequest { key: key.clone(), value: self.fresh.value.clone() }),
            ..RequestOp::default()
        };
        let txn = TxnRequest { compare: vec![Compare::modified_at(key, 0)], success: vec![put], failure: Vec::new() };
        let reply: TxnResponse =
            call(&self.leader, "/etcdserverpb.KV/Txn", txn).await.context("etcd refused a write")?;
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
