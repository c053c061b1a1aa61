//! The one suite, on each store.

use std::sync::Arc;

use cornus_log::conformance::Suite;
use cornus_test_stores::{Kind, Proxy, Server};

use crate::support::Way;

/// The first node goes through a proxy, and the second straight to the server.
async fn conforms_under_faults(kind: Kind, is_separate: bool) {
    let Some(server) = Server::start(kind).map(Arc::new) else { return };
    let (proxy, url, variables) = Proxy::before(&server).await;
    let first = Way::new(url, variables).separate(is_separate).open().await;
    let suite = Suite::shared([&first, &Way::to(&server).separate(is_separate).open().await]);
    suite.run().await;
    suite.run_with_faults(&proxy).await;
}

/// A proxy can neither read TLS nor follow a Cluster's redirects, so the only fault is a restart.
async fn conforms(kind: Kind) {
    let Some(server) = Server::start(kind) else { return };
    let way = Way::to(&server);
    let nodes = [way.open().await, way.open().await];
    server.restart();
    Suite::shared(nodes.each_ref()).run().await;
}

macro_rules! stores {
    ($($name:ident: $test:expr,)*) => {
        $(#[tokio::test]
        async fn $name() {
            $test.await;
        })*
    };
}

stores! {
    redis: conforms_under_faults(Kind::Redis, false),
    redis_with_tls: conforms(Kind::RedisTls),
    redis_cluster: conforms(Kind::RedisCluster),
    azure: conforms_under_faults(Kind::Azure, false),
    azure_with_separate_access: conforms_under_faults(Kind::Azure, true),
    s3: conforms_under_faults(Kind::S3, false),
    dynamodb_with_separate_access: conforms_under_faults(Kind::DynamoDb, true),
    bigtable: conforms_under_faults(Kind::Bigtable, false),
    etcd: conforms_under_faults(Kind::Etcd, false),
    etcd_with_tls: conforms(Kind::EtcdTls),
}
