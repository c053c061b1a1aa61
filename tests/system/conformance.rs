//! The Log API's conformance suite on Cornus's own storage nodes.

use std::net::SocketAddr;
use std::sync::Arc;

use cornus_log::Logs;
use cornus_log::conformance::{PARTITIONS, Suite};
use cornus_net::{Cluster, Endpoint};
use cornus_test_stores::Proxy;

use crate::support::{spec, start};

async fn open(cluster: Cluster) -> Logs {
    cornus_log::open(&Endpoint::client(Arc::new(cluster)), Arc::new(|_, _, _| {})).await.unwrap()
}

async fn conforms(suite: impl Fn([&Logs; 2]) -> Suite) {
    let mut spec = spec();
    (spec.partitions, spec.compute) = (PARTITIONS, false);
    let local = Arc::new(start(spec).await);
    let direct = Cluster::clone(local.cluster());
    let servers: Vec<SocketAddr> = direct.nodes().map(|node| node.address.parse().unwrap()).collect();
    let restart_all = move || {
        local.kill_all();
        local.cluster().nodes().for_each(|node| local.restart(&node.name).unwrap());
    };
    let proxy = Proxy::before_grpc(&servers, restart_all).await;
    let mut proxied = direct.clone();
    for (storage, address) in proxied.storage.iter_mut().zip(proxy.addresses()) {
        storage.node.address = address.to_string();
    }
    let suite = suite([&open(proxied).await, &open(direct).await]);
    suite.run().await;
    suite.run_with_faults(&proxy).await;
}

#[tokio::test]
async fn the_raft_log() {
    conforms(Suite::shared).await;
}

#[tokio::test]
async fn the_quorum_log() {
    conforms(|nodes| Suite::quorum(nodes).unwrap()).await;
}
