//! What only Redis has: ACLs, unsafe settings, and trimming in steps.

use cornus_log::external;
use cornus_proto::{Decided, FailureKind, Fence, LogDecisions, LogOnce, Position, Renew, State, Trim, WriteBlob};
use cornus_test_stores::{Kind, Server};
use futures::future::try_join_all;

use crate::support::{DATA, Way, id, scan, yes};

fn commits(partition: u32, txns: std::ops::Range<u64>) -> LogDecisions {
    LogDecisions { partition, decisions: txns.map(|txn| Decided { txn: id(txn), commit: true }).collect() }
}

fn trim(partition: u32, watermark: u64, covered: u64) -> Trim {
    Trim { partition, epoch: 1, watermark: id(watermark), covered: Position { epoch: 1, sequence: covered } }
}

#[tokio::test]
async fn partition_1_settles_partition_10s_transactions_and_cannot_read_its_data() {
    for server in [Kind::Redis, Kind::RedisCluster].into_iter().filter_map(Server::start) {
        access_is_separate(&server).await;
    }
}

async fn access_is_separate(server: &Server) {
    let users = external::redis_users(&Way::to(server).cluster());
    for answer in users.iter().flat_map(|user| server.redis_everywhere(&user.command)) {
        assert_eq!(answer, "+OK\r\n");
    }
    let login = |partition: usize| {
        let user = &users[partition];
        let variables = [("REDIS_USERNAME", &user.name), ("REDIS_PASSWORD", &user.password)];
        Way::new(server.url(), variables.map(|(name, value)| (name.to_owned(), value.clone())).into())
    };
    let (one, ten) = (login(1).open().await, login(10).open().await);
    ten.shared.fence(Fence { partition: 10, epoch: 1, claim: 1 }).await.unwrap();
    ten.shared.log_once(yes(10, 1)).await.unwrap();
    let blob = WriteBlob { partition: 10, epoch: 1, name: "head".to_owned(), value: Some(DATA.into()) };
    ten.checkpoints.write(blob.clone()).await.unwrap();

    assert_eq!(one.shared.log_once(LogOnce::abort(10, id(1))).await.unwrap().state(), State::Yes);
    assert_eq!(one.shared.log_once(LogOnce::abort(10, id(2))).await.unwrap().state(), State::Abort);
    assert_eq!(one.shared.log_once(yes(10, 3)).await.unwrap().state(), State::Yes, "a direct vote");
    one.shared.log(commits(10, 1..2)).await.unwrap();
    assert_eq!(ten.shared.read(10, id(1)).await.unwrap().state(), State::Commit);
    assert_eq!(one.shared.owner(10).await.unwrap().epoch, 1);

    let refusals = [
        scan(&*one.shared, 10).await.err(),
        one.checkpoints.read(10, "head").await.err(),
        one.checkpoints.write(blob).await.err(),
        one.shared.fence(Fence { partition: 10, epoch: 2, claim: 1 }).await.err(),
        one.shared.trim(trim(10, 9, 9)).await.err(),
    ];
    assert!(
        refusals.iter().all(|refusal| refusal.as_ref().is_some_and(|f| f.is(FailureKind::Denied))),
        "{refusals:#?}"
    );
    for (partition, may_read) in [(1, false), (10, true)] {
        let answer = server.redis(&format!("ACL DRYRUN {} HGET cornus:demo:{{10}}:data field", users[partition].name));
        assert_eq!(answer == "+OK\r\n", may_read, "{answer}");
    }

    assert!(scan(&*ten.shared, 10).await.unwrap().iter().map(|slot| &slot.record.data).eq([DATA, DATA]));
    assert_eq!(ten.checkpoints.list(10, "").await.unwrap(), ["head"]);
    ten.shared.trim(trim(10, 2, 9)).await.unwrap();
    assert!(!server.redis_everywhere("HVALS cornus:demo:{10}:states").concat().contains(DATA), "a state holds data");
}

#[tokio::test]
async fn a_trim_of_many_steps_frees_covered_data_and_forgotten_slots_even_on_a_full_server() {
    let Some(server) = Server::start(Kind::Redis) else { return };
    let log = Way::to(&server).open().await.shared;
    try_join_all((0..5000).map(|txn| log.log_once(yes(0, txn)))).await.unwrap();
    log.log(commits(0, 0..4900)).await.unwrap();
    let sizes = || ["HLEN", "HLEN", "ZCARD", "ZCARD"].into_iter().zip(["states", "data", "live", "done"]);
    let sizes =
        || sizes().map(|(size, key)| server.redis(&format!("{size} cornus:demo:{{0}}:{key}"))).collect::<String>();

    server.redis("CONFIG SET maxmemory 1");
    let mut renewal = Renew::default();
    renewal.lease.pulse.sequence = 1;
    log.renew(renewal).await.unwrap();
    log.trim(trim(0, 1500, 4000)).await.unwrap();
    assert_eq!(sizes(), ":3500\r\n:1000\r\n:1000\r\n:2500\r\n");
    log.trim(trim(0, 5000, 4000)).await.unwrap();
    assert_eq!(sizes(), ":0\r\n".repeat(4));
}

#[tokio::test]
async fn check_names_each_unsafe_setting_and_leaves_nothing_behind() {
    let Some(server) = Server::start(Kind::Redis) else { return };
    let check = async || external::check(&server.url(), Default::default(), std::future::pending()).await.unwrap();
    let report = check().await;
    assert!(report.is_safe(), "{report:#?}");

    server.redis("CONFIG SET appendonly no appendfsync everysec maxmemory-policy allkeys-lru");
    let Some(replica) = Server::start(Kind::Redis) else { return };
    replica.redis(&format!("REPLICAOF 127.0.0.1 {}", server.port()));
    let began = std::time::Instant::now();
    while !server.redis("INFO replication").contains("connected_slaves:1") {
        assert!(began.elapsed().as_secs() < 90, "the replica never connected");
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    let report = check().await;
    let cures = ["`appendonly yes`", "`appendfsync always`", "`maxmemory-policy noeviction`", "`replica-priority 0`"];
    assert!(!report.is_safe() && report.hazards.len() == cures.len(), "{report:#?}");
    assert!(report.hazards.iter().zip(cures).all(|(hazard, cure)| hazard.contains(cure)), "{report:#?}");
    assert_eq!(server.redis("DBSIZE"), ":0\r\n");
}

#[tokio::test]
async fn one_unsafe_node_of_a_cluster_is_named() {
    let Some(server) = Server::start(Kind::RedisCluster) else { return };
    server.redis("CONFIG SET appendfsync no maxmemory-policy allkeys-lru");
    let warnings = external::warnings(&Way::to(&server).cluster()).await;
    assert!(warnings.len() == 2 && warnings[0].contains("appendfsync no"), "{warnings:#?}");
}

#[tokio::test]
async fn a_newer_format_and_a_wrong_password_are_refused() {
    let Some(server) = Server::start(Kind::Redis) else { return };
    let log = Way::to(&server).open().await.shared;
    server.redis("HSET cornus:demo:{0}:marks format 2");
    let failure = log.log_once(yes(0, 1)).await.unwrap_err();
    assert!(failure.is(FailureKind::Invalid) && failure.message.contains("format 2"), "{failure:?}");

    server.redis("CONFIG SET requirepass hunter2");
    for login in ["", ":hunter3@"] {
        let failure = Way::new(format!("redis://{login}127.0.0.1:{}", server.port()), Vec::new()).refusal().await;
        assert!(failure.is(FailureKind::Invalid) && failure.message.contains("password"), "{failure:?}");
        assert!(!failure.message.contains("hunter"), "{failure:?}");
    }
}
