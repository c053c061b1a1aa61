//! How many requests a winning vote costs, counted on the wire.

use std::sync::Arc;

use cornus_proto::{Fence, State};
use cornus_test_stores::{Kind, Proxy, Server};
use futures::future::try_join_all;

use crate::support::{Way, patiently, yes};

#[tokio::test]
async fn a_winning_vote_is_one_request_or_two_with_separate_access_on_an_object_store() {
    for (kind, costs) in [(Kind::Redis, [1, 1]), (Kind::Azure, [1, 2]), (Kind::S3, [1, 2]), (Kind::DynamoDb, [1, 1])] {
        let Some(server) = Server::start(kind).map(Arc::new) else { continue };
        let (proxy, url, variables) = Proxy::before(&server).await;
        for (partition, cost) in (0..).zip(costs) {
            let log = Way::new(url.clone(), variables.clone()).separate(partition == 1).open().await.shared;
            patiently(|| log.fence(Fence { partition, epoch: 1, claim: 1 })).await.unwrap();
            // Some votes also refresh the watermark, and on a busy machine some are retried.
            let mut fewest = usize::MAX;
            for txn in 0..10 {
                let before = proxy.requests();
                assert_eq!(patiently(|| log.log_once(yes(partition, txn))).await.unwrap().state(), State::Yes);
                fewest = fewest.min(proxy.requests() - before);
            }
            assert_eq!(fewest, cost, "{kind:?}, partition {partition}");
        }
    }
}

#[tokio::test]
async fn concurrent_votes_on_redis_share_a_script() {
    let Some(server) = Server::start(Kind::Redis) else { return };
    let log = Way::to(&server).open().await.shared;
    log.log_once(yes(0, 0)).await.unwrap();
    server.redis("CONFIG RESETSTAT");
    let answers = try_join_all((1..=25).map(|txn| log.log_once(yes(0, txn)))).await.unwrap();
    assert!((1..).zip(answers).all(|(txn, answer)| answer == yes(0, txn).record.without_data()));
    let statistics = server.redis("INFO commandstats");
    // A retry after a time-out would be a second call.
    assert!((1..=3).any(|calls| statistics.contains(&format!("cmdstat_evalsha:calls={calls},"))), "{statistics}");
}
