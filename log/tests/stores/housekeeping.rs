//! Sharing a store, and failing clearly when it is not as the URL says.

use cornus_log::external;
use cornus_proto::{FailureKind, Fence, State, WriteBlob, limits};
use cornus_test_stores::{Kind, Server};

use crate::support::{Way, id, patiently, scan, yes};

#[tokio::test]
async fn removing_a_cluster_leaves_its_neighbour() {
    for kind in [Kind::RedisCluster, Kind::Azure, Kind::S3, Kind::DynamoDb, Kind::Bigtable, Kind::Etcd] {
        let Some(server) = Server::start(kind) else { continue };
        let ways = ["shop", "shop/states*"].map(|name| Way { name, ..Way::to(&server).separate(true) });
        for way in &ways {
            let logs = way.open().await;
            patiently(|| logs.shared.fence(Fence { partition: 1, epoch: 1, claim: 1 })).await.unwrap();
            patiently(|| logs.shared.log_once(yes(1, 7))).await.unwrap();
            let value = Some(vec![1; limits::PAGE_BYTES + 1].into());
            let blob = WriteBlob { partition: 1, epoch: 1, name: "head".to_owned(), value };
            patiently(|| logs.checkpoints.write(blob.clone())).await.unwrap();
        }
        let removed = ways[0].cluster();
        patiently(|| external::remove_cluster_with(&removed, ways[0].variables())).await.unwrap();
        for (way, left) in ways.iter().zip([0, 1]) {
            let logs = way.open().await;
            assert_eq!(scan(&*logs.shared, 1).await.unwrap().len(), left, "{kind:?}");
            assert_eq!(logs.checkpoints.list(1, "").await.unwrap().len(), left, "{kind:?}");
            assert_eq!(logs.shared.owner(1).await.unwrap().epoch, left as u64, "{kind:?}");
            assert_eq!(logs.shared.read(1, id(7)).await.unwrap().state(), [State::Empty, State::Yes][left]);
        }
        if !matches!(kind, Kind::RedisCluster | Kind::Etcd) {
            let way =
                Way { url: server.url().replace("tests", "absent").replace("?create=true", ""), ..Way::to(&server) };
            let failure = way.refusal().await;
            assert!(failure.is(FailureKind::Invalid) && failure.message.contains("create=true"), "{failure:?}");
        }
    }
}

#[tokio::test]
async fn a_store_that_is_gone_is_unavailable_and_its_password_is_not_shown() {
    // Bound and not listening, so it is ours and refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    let variables = [
        ("AWS_ENDPOINT_URL", format!("http://{address}")),
        ("AWS_ACCESS_KEY_ID", "dummy".to_owned()),
        ("AWS_SECRET_ACCESS_KEY", "hunter2".to_owned()),
        (
            "AZURE_STORAGE_CONNECTION_STRING",
            format!("BlobEndpoint=http://{address}/a;SharedAccessSignature=sig=hunter2"),
        ),
    ]
    .map(|(name, value)| (name.to_owned(), value));
    let with_hosts = ["redis", "redis+cluster", "etcd"].map(|scheme| format!("{scheme}://me:hunter2@{address}"));
    let urls = with_hosts.into_iter().chain(["s3://tests", "az://tests"].map(str::to_owned));
    let ways: Vec<_> = urls.map(|url| Way::new(url, variables.to_vec())).collect();
    for failure in futures::future::join_all(ways.iter().map(Way::refusal)).await {
        assert!(failure.is(FailureKind::Unavailable) && !failure.message.contains("hunter2"), "{failure:?}");
    }
}
