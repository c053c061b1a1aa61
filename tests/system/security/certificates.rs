//! Making certificates, and what happens without the right one.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use cornus_bench::local::{LocalCluster, Port};
use cornus_net::Peer;
use cornus_proto::health::HealthCheckRequest;
use cornus_proto::health::health_client::HealthClient;
use cornus_proto::log_client::LogClient;
use cornus_proto::peer_client::PeerClient;
use cornus_proto::transactions_client::TransactionsClient;
use cornus_proto::{Body, Envelope, FailureKind, Frame, GetKey, Hello, TxnRequest};
use futures::StreamExt;
use tonic::transport::Channel;

use super::Secured;
use crate::support::{Run, cornus, cornus_on, eventually, spec};

/// Opens a stream under this name, and gives the answer to its greeting.
async fn greet(channel: Channel, node: &str) -> Option<Body> {
    let hello =
        Hello { wire_version: 1, cluster: "secured".into(), node: node.into(), partitions: 2, ..Default::default() };
    let envelope = Envelope { id: Some(0), body: Some(Body::Hello(hello)), ..Default::default() };
    let frames = futures::stream::iter([Frame { envelopes: vec![envelope] }]).chain(futures::stream::pending());
    let mut answers = PeerClient::new(channel).exchange(frames).await.ok()?.into_inner();
    answers.message().await.ok()??.envelopes.remove(0).body
}

/// Which of a stream, the two public services and the health service answer.
async fn answered(to: impl Fn(&str) -> Channel) -> [bool; 5] {
    [
        greet(to("s1"), "").await.is_some(),
        greet(to("c1"), "").await.is_some(),
        LogClient::new(to("s1")).get_key(GetKey { key: "root/a".into() }).await.is_ok(),
        TransactionsClient::new(to("c1")).run(TxnRequest::default()).await.is_ok(),
        HealthClient::new(to("s1")).check(HealthCheckRequest::default()).await.is_ok(),
    ]
}

#[tokio::test]
async fn a_caller_with_no_certificate_or_a_foreign_one_is_refused_everything() {
    let (secured, foreign) = (Secured::start(""), Secured::create(""));
    let cluster = secured.0.cluster();
    assert_eq!(answered(|node| secured.channel(Some(secured.identity("admin.root")), node)).await, [true; 5]);
    assert_eq!(answered(|node| secured.channel(None, node)).await, [false; 5]);
    for holder in ["admin.root", "node.s2", "node.c2"] {
        assert_eq!(answered(|node| secured.channel(Some(foreign.identity(holder)), node)).await, [false; 5]);
    }
    let plain = |node: &str| Channel::from_shared(format!("http://{}", cluster.node(node).unwrap().address));
    assert_eq!(answered(|node| plain(node).unwrap().connect_lazy()).await, [false; 5]);

    // The right authority signs for a compute node that the running cluster does not have.
    let other = fs::read_to_string(secured.0.config_path()).unwrap().replace("\"c2\"", "\"gone\"");
    let other = secured.0.give_file("gone", &other).unwrap();
    cornus(["certs", "nodes", "gone", "--config"]).arg(other).run().ok();
    assert_eq!(answered(|node| secured.channel(Some(secured.identity("node.gone")), node)).await, [false; 5]);

    for (holder, name) in [("client.shop", "c1"), ("admin.root", "s2"), ("node.c2", "c1"), ("node.c1", "")] {
        let answer = greet(secured.channel(Some(secured.identity(holder)), "s1"), name).await;
        let Some(Body::Failure(refusal)) = answer else { panic!("{holder} connected as {name:?}: {answer:?}") };
        assert!(refusal.is(FailureKind::Denied) && refusal.message.contains("may not connect as"), "{refusal}");
    }

    // A caller checks the node in turn: its authority, and that it is the node that was meant.
    let mut misplaced = cluster.node("s1").unwrap().clone();
    misplaced.name = "s2".to_owned();
    for (caller, node) in [(&foreign, cluster.node("s1").unwrap()), (&secured, &misplaced)] {
        let peer = Peer::new(&caller.endpoint("admin.root"), node);
        let refusal =
            eventually("the node is refused", async || peer.link().err().filter(|it| !it.is_transient())).await;
        assert!(refusal.message.contains("invalid peer certificate"), "{refusal}");
    }
}

#[test]
fn a_wrong_certificate_is_reported_by_name() {
    let (secured, foreign) = (Secured::create(""), Secured::create(""));
    let get = || cornus_on(&secured.0, &["get", "a"]);
    get().env_remove("CORNUS_CERT").run().fails(2, "--cert FILE or CORNUS_CERT");
    get().arg("--cert").arg(foreign.file("admin.root.crt")).run().fails(2, "was not issued by the authority in");
    secured.run_as("node.c1", &["get", "a"]).fails(2, "is a node's certificate");
    secured.run_as("client.nobody", &["get", "a"]).fails(2, "client.nobody.crt: No such file");
    fs::copy(secured.file("admin.root.key"), secured.file("client.shop.key")).unwrap();
    secured.run_as("client.shop", &["get", "a"]).fails(2, "client.shop.key is not the key of");

    for extension in ["crt", "key"] {
        fs::copy(secured.file(&format!("node.c1.{extension}")), secured.file(&format!("node.s1.{extension}"))).unwrap();
    }
    let start = cornus_on(&secured.0, &["storage", "--name", "s1"]).run();
    start.fails(2, "is for cornus://secured/compute/c1, not for the storage node s1");
}

#[test]
fn keys_are_private_and_an_authority_is_never_overwritten() {
    let secured = Secured::create("");
    let read = |name| fs::read(secured.file(name)).unwrap();
    let (authority, node, client) = (read("ca.key"), read("node.s1.key"), read("client.shop.key"));
    secured.certs(&["authority", "--replace"]).fails(1, "an authority is never overwritten");
    secured.certs(&["client", "shop"]).fails(1, "--replace renews it");
    secured.certs(&["client", "../shop"]).fails(2, "is not a name");
    secured.certs(&["nodes", "s9"]).fails(2, "no node named \"s9\"");
    assert_eq!(secured.certs(&["nodes"]).ok(), "");
    fs::set_permissions(secured.file("client.shop.key"), fs::Permissions::from_mode(0o644)).unwrap();
    secured.certs(&["client", "shop", "--replace"]).ok();
    assert!(read("ca.key") == authority && read("node.s1.key") == node && read("client.shop.key") != client);
    for key in ["ca.key", "node.s1.key", "node.c1.key", "client.shop.key", "admin.root.key"] {
        assert_eq!(fs::metadata(secured.file(key)).unwrap().permissions().mode() & 0o777, 0o600, "{key}");
    }
    fs::copy(Secured::create("").file("ca.key"), secured.file("ca.key")).unwrap();
    secured.certs(&["admin", "other"]).fails(1, "ca.key does not belong to this cluster's authority");
}

#[test]
fn listening_beyond_loopback_needs_tls_or_consent() {
    let local = LocalCluster::create(&spec()).unwrap();
    let port = Port::reserve().unwrap().address().port();
    let file = fs::read_to_string(local.config_path()).unwrap();
    for (kind, name, key) in [("storage", "s1", "listen"), ("compute", "c1", "listen"), ("compute", "c1", "metrics")] {
        let line = format!("name = \"{name}\"");
        let open = file.replace(&line, &format!("{line}\n{key} = \"0.0.0.0:{port}\""));
        let start = cornus([kind, "--name", name, "--config"]).arg(local.give_file(name, &open).unwrap()).run();
        start.fails(2, &format!("{name} would listen on 0.0.0.0:{port} without TLS"));
        let consenting = cornus_net::Cluster::parse(&format!("insecure = true\n{open}"), local.folder()).unwrap();
        cornus_net::security::check_node(&consenting, name).unwrap();
    }
    let both = cornus_net::Cluster::parse(&format!("insecure = true\n{file}\n[tls]"), local.folder());
    assert!(both.unwrap_err().to_string().starts_with("line 1: `insecure` takes the place of [tls]"));
}
