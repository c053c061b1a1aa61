//! Metrics, health checks, reflection and logs, as an operator's tools see them.

use std::io::{Read, Write};
use std::net::TcpStream;

use cornus_bench::local::{LocalCluster, Port, Spec};
use cornus_client::Op;
use cornus_proto::health::HealthCheckRequest;
use cornus_proto::health::health_check_response::ServingStatus;
use cornus_proto::health::health_client::HealthClient;
use tonic::transport::Channel;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::support::{PATIENCE, Run, cornus, eventually, key_on, spec, start};

/// The status and the body. The status is 0 if nothing listens.
pub fn get(address: &str, path: &str) -> (u16, String) {
    let Ok(mut stream) = TcpStream::connect(address) else { return (0, String::new()) };
    let mut answer = String::new();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn address<'a>(local: &'a LocalCluster, node: &str) -> &'a str {
    &local.cluster().node(node).unwrap().address
}

fn metric(local: &LocalCluster, node: &str, series: &str) -> Option<f64> {
    let page = get(address(local, node), "/metrics").1;
    page.lines().find_map(|line| line.strip_prefix("cornus_")?.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

async fn wait_for_status(address: &str, path: &str, status: u16) -> String {
    let what = format!("{address}{path} answers {status}");
    eventually(&what, async || Some(get(address, path)).filter(|answer| answer.0 == status)).await.1
}

async fn channel(local: &LocalCluster, node: &str) -> Channel {
    Channel::from_shared(format!("http://{}", address(local, node))).unwrap().connect().await.unwrap()
}

#[tokio::test]
async fn metrics_and_logs_tell_how_transactions_ended() {
    let variables = [("CORNUS_LOG_FORMAT", "json"), ("CORNUS_LOG", "warn,cornus=info,openraft=off,txn=info")];
    let environment = variables.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
    let local = start(Spec { environment, ..spec() }).await;
    let client = local.client().unwrap().via("c1").unwrap();
    let [near, far] = [0, 1].map(|partition| key_on(local.cluster(), partition, "k"));
    let committed = client.run([Op::put(&near, "1"), Op::put(&far, "1")]).await.unwrap();
    client.run([Op::get(&near)]).await.unwrap();
    let mut holder = client.begin().await;
    holder.get(&near).await.unwrap();
    client.run([Op::put(&near, "2")]).await.unwrap_err();

    for (series, value) in [
        (r#"transactions_total{protocol="cornus",outcome="committed"}"#, 2.0),
        (r#"aborts_total{protocol="cornus",cause="conflict"}"#, 1.0),
        (r#"commit_duration_seconds_count{protocol="cornus",scope="distributed",phase="prepare"}"#, 1.0),
        (r#"commit_duration_seconds_count{protocol="cornus",scope="read_only",phase="total"}"#, 1.0),
        ("transactions_open", 1.0),
        ("transactions_in_doubt", 0.0),
        ("is_owner", 1.0),
    ] {
        assert_eq!(metric(&local, "c1", series), Some(value), "{series}");
    }
    let page = get(address(&local, "s1"), "/metrics").1;
    let syncs = page.lines().find_map(|line| line.strip_prefix("cornus_wal_sync_duration_seconds_count"));
    assert!(syncs.is_some_and(|count| !count.ends_with(" 0")), "{page}");

    let log = std::fs::read_to_string(local.log_path("c1")).unwrap();
    let events: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about = events.iter().find(|event| event["txn"] == committed.id.to_string());
    assert_eq!(about.unwrap()["message"], "committed", "{log}");
    let fatal = cornus(["compute", "--name", "c1", "--config", "absent.toml", "--log-format", "json"]).run();
    assert_eq!(serde_json::from_str::<serde_json::Value>(&fatal.stderr).unwrap()["level"], "ERROR");
}

#[tokio::test]
async fn a_storage_node_polls_unless_it_is_told_not_to() {
    // A node polls only around quick syncs, and this machine's disk may have none.
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let lone_node = async |polling: &str| {
        let folder = Some(memory.path().join(polling));
        let environment = Vec::from_iter((polling != "default").then(|| ("CORNUS_POLLING".into(), polling.into())));
        start(Spec { storage: 1, partitions: 1, folder, environment, ..spec() }).await
    };
    let polled_after_a_write = async |local: &LocalCluster| {
        local.client().unwrap().run([Op::put("k", "v")]).await.unwrap();
        metric(local, "s1", "polling_seconds_total").unwrap()
    };
    let has_two_cores = std::thread::available_parallelism().unwrap().get() >= 2;
    for (polling, polls) in [("default", has_two_cores), ("on", true), ("off", false)] {
        let local = lone_node(polling).await;
        if polls {
            eventually("s1 has polled", async || (polled_after_a_write(&local).await > 0.0).then_some(())).await;
        } else {
            assert_eq!(polled_after_a_write(&local).await, 0.0, "{polling}");
        }
    }
    cornus(["storage", "--name", "s1", "--polling", "often"]).run().fails(2, "auto, on, off");
}

#[tokio::test]
async fn readiness_follows_leaders_and_owners() {
    let (local, port) = (LocalCluster::create(&Spec { standbys: 1, ..spec() }).unwrap(), Port::reserve().unwrap());
    let s2 = &port.address().to_string();
    let file = std::fs::read_to_string(local.config_path()).unwrap();
    local.give_file("s2", &file.replace("name = \"s2\"", &format!("name = \"s2\"\nmetrics = \"{s2}\""))).unwrap();
    local.restart("s2").unwrap();
    wait_for_status(s2, "/livez", 200).await;
    assert!(wait_for_status(s2, "/health", 503).await.starts_with(r#"{"health":"false","reason":"s2 is "#));

    local.start_all().await.unwrap();
    for node in local.cluster().nodes() {
        wait_for_status(&node.address, "/readyz", 200).await;
    }
    assert_eq!(wait_for_status(s2, "/health", 200).await, r#"{"health":"true","reason":""}"#);
    let owner = if metric(&local, "c1", "is_owner") == Some(1.0) { "c1" } else { "c3" };
    let standby = if owner == "c1" { "c3" } else { "c1" };
    let mut health = HealthClient::new(channel(&local, standby).await);
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    local.terminate(owner, PATIENCE).await.unwrap();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    let check = |service: &str| HealthCheckRequest { service: service.to_owned() };
    health.check(check("cornus.v1.Transactions")).await.unwrap();
    assert_eq!(health.check(check("cornus.v1.Log")).await.unwrap_err().code(), tonic::Code::NotFound);

    // s1 leads partition 0, and s2 partition 1.
    let changes = || metric(&local, "s2", r#"leader_changes_seen_total{partition="0"}"#);
    let before = changes();
    local.kill("s1").unwrap();
    eventually("s2 sees a new leader", async || (changes() > before).then_some(())).await;
    let client = local.client().unwrap();
    eventually("s1 lags", async || {
        let _ = client.run([Op::put(key_on(local.cluster(), 1, "k"), "x")]).await;
        metric(&local, "s2", r#"replica_lag_entries{partition="1",replica="s1"}"#).filter(|&lag| lag > 0.0)
    })
    .await;
    local.kill("s3").unwrap();
    assert!(wait_for_status(s2, "/readyz", 503).await.contains("has no leader"));
    wait_for_status(address(&local, standby), "/readyz", 503).await;
    for address in [s2, address(&local, "s2")] {
        assert_eq!([get(address, "/livez").0, get(address, "/mistyped").0], [200, 404]);
    }
}

#[tokio::test]
async fn reflection_describes_each_nodes_public_service() {
    let local = start(Spec { storage: 1, partitions: 1, ..spec() }).await;
    for (node, service) in [("s1", "cornus.v1.Log"), ("c1", "cornus.v1.Transactions")] {
        let requests =
            [MessageRequest::ListServices(String::new()), MessageRequest::FileContainingSymbol(service.into())];
        let requests = requests.map(|ask| ServerReflectionRequest { host: String::new(), message_request: Some(ask) });
        let mut client = ServerReflectionClient::new(channel(&local, node).await);
        let mut answers = client.server_reflection_info(futures::stream::iter(requests)).await.unwrap().into_inner();
        let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();
        let MessageResponse::ListServicesResponse(listed) = next().await else { panic!("{node} lists nothing") };
        let names: Vec<_> = listed.service.iter().map(|service| service.name.as_str()).collect();
        let keys = (node == "s1").then_some("cornus.v1.Keys");
        assert_eq!(names, Vec::from_iter(keys.into_iter().chain([service, "grpc.health.v1.Health"])));
        assert!(matches!(next().await, MessageResponse::FileDescriptorResponse(_)));
    }
}
