//! Each role is refused what it may not do, on streams and in unary calls.

use cornus_commit::Protocol;
use cornus_net::{Cluster, Endpoint, Peer};
use cornus_proto::acceptor_call::Call as Paxos;
use cornus_proto::log_call::Call;
use cornus_proto::log_client::LogClient;
use cornus_proto::transactions_client::TransactionsClient;
use cornus_proto::*;
use tonic::Code;

use super::{Secured, Stream, open};
use crate::support::{Run, cornus, cornus_on, key_on};

fn fresh_id() -> TxnId {
    TxnId::new(cornus_net::env::wall_micros(), cornus_net::env::random(), false)
}

fn log(call: Call) -> Body {
    Body::Log(LogCall { call: Some(call) })
}

fn paxos(partition: u32, call: Paxos) -> Body {
    Body::Acceptor(AcceptorCall { partition, call: Some(call), ..AcceptorCall::default() })
}

/// A vote as partition 0's coordinator would write it.
fn record(state: State, protocol: Protocol) -> Record {
    Record { protocol: protocol.code(), ..Record::bare(state) }
}

/// Under epoch 0, so that it is fenced and changes nothing if it is let through.
fn write(partition: u32, record: Record) -> Body {
    log(Call::LogOnce(LogOnce { partition, txn: fresh_id(), record, ..Default::default() }))
}

fn accept(partition: u32, txn: TxnId, round: u64, record: Record) -> Body {
    let ballot = Ballot { round, proposer: 1 };
    paxos(partition, Paxos::Accept(Accept { txn, ballot, record, ..Default::default() }))
}

fn decide(partition: u32, txn: TxnId, commit: bool) -> Body {
    paxos(partition, Paxos::Decide(LogDecisions { partition, decisions: vec![Decided { txn, commit }] }))
}

/// All that only a partition's own compute nodes may ask.
fn owners_calls(partition: u32) -> Vec<Body> {
    let fence = Fence { partition, ..Default::default() };
    let renew = Renew { partition, ..Default::default() };
    let trim = Trim { partition, ..Default::default() };
    vec![
        write(partition, record(State::Yes, Protocol::CORNUS)),
        write(partition, record(State::Commit, Protocol::DIRECT)),
        log(Call::LogDecisions(LogDecisions { partition, decisions: Vec::new() })),
        log(Call::ScanSlots(ScanSlots { partition, ..Default::default() })),
        log(Call::ReadOwner(ReadOwner { partition })),
        log(Call::Fence(fence)),
        log(Call::Renew(renew.clone())),
        log(Call::Trim(trim)),
        log(Call::WriteBlob(WriteBlob { partition, ..Default::default() })),
        log(Call::ReadBlob(ReadBlob { partition, ..Default::default() })),
        log(Call::ListBlobs(ListBlobs { partition, ..Default::default() })),
        accept(partition, fresh_id(), 0, record(State::Yes, Protocol::CORNUS_COLOCATED)),
        paxos(partition, Paxos::Survey(Survey::default())),
        paxos(partition, Paxos::ReadOwner(ReadOwner { partition })),
        paxos(partition, Paxos::Fence(fence)),
        paxos(partition, Paxos::Renew(renew)),
        paxos(partition, Paxos::Trim(trim)),
    ]
}

/// What any compute node may ask of any partition.
fn settling_calls(partition: u32) -> Vec<Body> {
    let txn = fresh_id();
    vec![
        log(Call::LogOnce(LogOnce::abort(partition, txn))),
        log(Call::ReadSlot(ReadSlot { partition, txn })),
        paxos(partition, Paxos::Prepare(Prepare { txn, ballot: Ballot::default() })),
        accept(partition, txn, 1, Record::bare(State::Abort)),
        decide(partition, txn, false),
    ]
}

fn key_calls(key: &'static str) -> Vec<Body> {
    vec![
        log(Call::GetKey(GetKey { key: key.into() })),
        log(Call::CompareAndSwap(CompareAndSwap { key: key.into(), ..Default::default() })),
        log(Call::ScanKeys(ScanKeys { prefix: key.into(), ..Default::default() })),
        on_keys(keys_call::Call::Write(WriteKeys::default().if_version("shop/b", 0).delete(key))),
        on_keys(keys_call::Call::Write(WriteKeys::default().if_version(key, 0).delete("shop/b"))),
        on_keys(keys_call::Call::List(ListKeys { prefix: key.into(), ..Default::default() })),
        on_keys(keys_call::Call::Changes(ReadChanges { prefix: key.into(), after: None })),
    ]
}

fn on_keys(call: keys_call::Call) -> Body {
    Body::Keys(KeysCall { call: Some(call), ..KeysCall::default() })
}

fn peer_messages(partition: u32) -> Vec<Body> {
    vec![
        Body::Step(TxnMessage { txn: fresh_id(), from: partition, kind: Some(txn_message::Kind::Confirm(Empty {})) }),
        Body::Serving(Serving { partition, ..Default::default() }),
        Body::Recall(Recall { partition, ..Default::default() }),
    ]
}

fn transactions() -> Vec<Body> {
    let txn = fresh_id();
    vec![Body::Txn(TxnRequest { txn, ..Default::default() }), Body::Outcome(OutcomeRequest { txn })]
}

fn diagnostics() -> Vec<Body> {
    vec![Body::Trace(TraceControl::default()), Body::Probe(Probe { node: "s2".to_owned(), count: 1 })]
}

/// What a protocol's entry in `allow` opens to partition 0's node in partition 1.
async fn cross_partition_calls(secured: &Secured) -> Vec<Body> {
    let (txn, yes) = (fresh_id(), record(State::Yes, Protocol::CORNUS_COLOCATED));
    secured.stream("node.c2", "s1").await.call(&accept(1, txn, 1, yes.clone())).await.unwrap();
    vec![
        write(1, record(State::Yes, Protocol::DIRECT)),
        accept(1, fresh_id(), 0, record(State::Yes, Protocol::DIRECT_COLOCATED)),
        paxos(1, Paxos::Prepare(Prepare { txn, ballot: Ballot::default() })),
        accept(1, txn, 2, yes),
        accept(1, txn, 3, Record::bare(State::Abort)),
        decide(1, txn, false),
        decide(1, fresh_id(), true),
    ]
}

async fn expect(secured: &Secured, holder: &str, node: &str, allowed: &[Vec<Body>], denied: &[Vec<Body>]) {
    let stream = secured.stream(holder, node).await;
    for body in allowed.concat().iter().chain([&Body::AskStatus(Empty {})]) {
        assert!(!stream.denies(body).await, "{node} denies {holder} {body:?}");
    }
    for body in denied.concat() {
        assert!(stream.denies(&body).await, "{node} allows {holder} {body:?}");
    }
}

/// A stream to `s1` that shows the disk of `s2`, and the certificate of that node or of `s9`, which is no member.
async fn as_storage_node(secured: &Secured, name: &str) -> Stream {
    let file = secured.0.folder().join("with-s9.toml");
    let s9 = "\n[[storage]]\nname = 's9'\naddress = '127.0.0.1:1'\ndata_dir = 's9'\n";
    std::fs::write(&file, std::fs::read_to_string(secured.0.config_path()).unwrap() + s9).unwrap();
    if name == "s9" {
        cornus(["certs", "nodes", "s9", "--config"]).arg(&file).run().ok();
    }
    let endpoint = Endpoint::node(Cluster::load(&file).unwrap().into(), name).unwrap();
    endpoint.set_disk(open(&secured.stream("admin.root", "s2").await.0).await.remote().disk);
    Stream(Peer::new(&endpoint, secured.0.cluster().node("s1").unwrap()))
}

#[tokio::test]
async fn membership_and_backup_need_an_administrator() {
    let secured = &Secured::start("");
    // A stale revision, so that it changes nothing if it is let through.
    let configure = || vec![log(Call::ConfigureGroup(ConfigureGroup::default()))];
    let handover = || vec![paxos(0, Paxos::Export(Export::default())), paxos(0, Paxos::Import(Import::default()))];
    let backup = || vec![Body::Backup(BackupStep { step: Some(backup_step::Step::Begin(Empty {})) })];
    for holder in ["client.shop", "node.c1"] {
        expect(secured, holder, "s1", &[], &[configure(), handover()]).await;
        expect(secured, holder, "c2", &[], &[backup()]).await;
    }
    expect(secured, "admin.root", "s1", &[configure()], &[]).await;
    expect(secured, "admin.root", "c2", &[backup()], &[]).await;

    let member = as_storage_node(secured, "s2").await;
    assert!(member.denies(&configure()[0]).await && !member.denies(&handover()[0]).await);
    let outsider = as_storage_node(secured, "s9").await;
    for body in [configure(), handover(), vec![Body::Raft(RaftCall::default())]].concat() {
        assert!(outsider.denies(&body).await, "s1 allows a storage node that is no member {body:?}");
    }
}

#[tokio::test]
async fn a_vote_in_another_partition_cannot_fence_it_or_hide_data_in_an_abort() {
    let secured = &Secured::start("'all'");
    let (stranger, owner) = (secured.stream("node.c1", "s1").await, secured.stream("node.c2", "s1").await);
    let record = record(State::Yes, Protocol::DIRECT_COLOCATED);
    let vote = paxos(1, Paxos::Accept(Accept { txn: fresh_id(), record, epoch: 1000, ..Default::default() }));
    let refusal = open(&stranger.0).await.call(vote).await.unwrap_err();
    assert_eq!(refusal.message, "partition 1 has not begun epoch 1000 here");
    let answer = owner.call(&paxos(1, Paxos::ReadOwner(ReadOwner { partition: 1 }))).await.unwrap();
    assert!(reply!(Owner, answer).unwrap().epoch < 1000);

    let abort = Record { data: "redo".into(), ..Record::bare(State::Abort) };
    assert_eq!(stranger.call(&accept(1, fresh_id(), 1, abort)).await.unwrap_err().message, "an abort carries no data");
}

#[tokio::test]
async fn each_role_is_refused_what_it_may_not_do() {
    let secured = &Secured::start("");
    let raft = || vec![Body::Raft(RaftCall::default())];
    let others_keys = [key_calls(""), key_calls("shop"), key_calls("shops/a"), key_calls("root/a")].concat();

    let denied = [raft(), owners_calls(0), settling_calls(0), others_keys, diagnostics()];
    expect(secured, "client.shop", "s1", &[key_calls("shop/a")], &denied).await;
    expect(secured, "client.shop", "c2", &[transactions()], &[peer_messages(0), diagnostics()]).await;

    let across = cross_partition_calls(secured).await;
    let denied = [raft(), owners_calls(1), across, key_calls("c1/a"), diagnostics()];
    expect(secured, "node.c1", "s1", &[owners_calls(0), settling_calls(1)], &denied).await;
    let (txn, vote) = (fresh_id(), Record { data: "private".into(), ..record(State::Yes, Protocol::CORNUS) });
    let log_as = |holder| LogClient::new(secured.channel(Some(secured.identity(holder)), "s1"));
    let yes = LogOnce { partition: 1, txn, record: vote.clone(), epoch: u64::MAX, ..Default::default() };
    log_as("node.c2").log_once(yes).await.unwrap();
    let read = log_as("node.c1").read_slot(ReadSlot { partition: 1, txn }).await.unwrap().into_inner();
    let settled = log_as("node.c1").log_once(LogOnce::abort(1, txn)).await.unwrap().into_inner();
    assert_eq!([read, settled], [vote.without_data(), vote.without_data()]);
    let own_recall = peer_messages(0).split_off(2);
    expect(secured, "node.c1", "c2", &[own_recall], &[peer_messages(1), transactions(), diagnostics()]).await;

    expect(secured, "node.s1", "c2", &[], &[peer_messages(0), transactions(), diagnostics()]).await;

    expect(secured, "admin.root", "s1", &[key_calls("shop/a"), settling_calls(0), diagnostics()], &[raft()]).await;
    expect(secured, "admin.root", "c2", &[transactions(), diagnostics()], &[peer_messages(0)]).await;

    // Every storage node passes unary calls on under its own certificate.
    for node in ["s1", "s2", "s3"] {
        let log = |holder| LogClient::new(secured.channel(Some(secured.identity(holder)), node));
        let get = |key: &'static str| GetKey { key: key.into() };
        log("client.shop").get_key(get("shop/a")).await.unwrap();
        assert_eq!(log("client.shop").get_key(get("root/a")).await.unwrap_err().code(), Code::PermissionDenied);
        let mut keys = keys_client::KeysClient::new(secured.channel(Some(secured.identity("client.shop")), node));
        for (name, is_allowed) in [("shop/a", true), ("root/a", false)] {
            let request = KeyRequest { id: 1, call: Some(key_request::Call::Get(get(name))) };
            let stream = keys.exchange(futures::stream::iter([KeyRequests { requests: vec![request] }])).await;
            let reply = stream.unwrap().into_inner().message().await.unwrap().unwrap().replies.remove(0);
            let allowed = [
                matches!(reply.answer, Some(key_reply::Answer::Entry(_))),
                keys.get(get(name)).await.is_ok(),
                keys.write(WriteKeys::default().put(name, "v")).await.is_ok(),
                keys.list(ListKeys { prefix: name.into(), ..Default::default() }).await.is_ok(),
                keys.watch(WatchKeys { prefix: name.into(), after: None }).await.is_ok(),
            ];
            assert_eq!(allowed, [is_allowed; 5], "{name}");
        }
        let list = |partition| ListBlobs { partition, prefix: String::new() };
        log("node.c1").list_blobs(list(0)).await.unwrap();
        assert_eq!(log("node.c1").list_blobs(list(1)).await.unwrap_err().code(), Code::PermissionDenied);
    }
    let mut as_node = TransactionsClient::new(secured.channel(Some(secured.identity("node.s1")), "c1"));
    let refusal = as_node.run(TxnRequest { txn: fresh_id(), ..Default::default() }).await.unwrap_err();
    assert_eq!(refusal.code(), Code::PermissionDenied);
    assert_eq!(refusal.message(), "the storage node s1 may not run transactions");
}

/// Commits across both partitions, and finds the outcome again through the other one.
fn commit_and_look_up(secured: &Secured, protocol: Protocol) {
    let ops = [0, 1].map(|partition| key_on(secured.0.cluster(), partition, protocol.name()));
    let line = serde_json::json!({"ops": ops.map(|key| serde_json::json!({"put": key, "value": "x"}))}).to_string();
    let mut command = cornus_on(&secured.0, &["txn", "--stdin", "--protocol", protocol.name(), "--cert"]);
    let answer = command.arg(secured.file("client.shop.crt")).run_with_input(line).json();
    assert_eq!(answer["outcome"], "committed", "{protocol}: {answer}");
    let looked_up = secured.run_as("client.shop", &["outcome", answer["id"].as_str().unwrap(), "--via", "c2"]);
    assert_eq!(looked_up.ok(), "committed\n", "{protocol}");
}

#[tokio::test]
async fn a_protocol_that_reaches_across_partitions_must_be_allowed() {
    let secured = &Secured::start("");
    let served = secured.0.cluster().protocols();
    let names: Vec<_> = served.iter().map(|protocol| protocol.name()).collect();
    assert_eq!(names, ["2pc", "cornus", "cornus-forward", "cornus-broadcast", "3pc", "easy-commit"]);
    served.iter().for_each(|&protocol| commit_and_look_up(secured, protocol));
    // Settling an unknown id closes every slot, those of the quorum log too.
    assert_eq!(secured.run_as("client.shop", &["outcome", &fresh_id().to_string()]).stdout, "aborted\n");

    let cause = "add \"direct\" to `allow` under [tls]";
    secured.run_as("client.shop", &["put", "a", "b", "--protocol", "direct"]).fails(2, cause);
    let request = TxnRequest { txn: fresh_id(), protocol: "direct".to_owned(), ..Default::default() };
    let mut unary = TransactionsClient::new(secured.channel(Some(secured.identity("client.shop")), "c1"));
    assert!(unary.run(request).await.unwrap().into_inner().failure.unwrap().message.contains(cause));

    let config = secured.0.config_path();
    let rtt = ["rtt", "--samples", "2", "--config", config.to_str().unwrap()];
    let measured = secured.run_as("admin.root", &rtt).ok();
    assert!(measured.contains("Not measured: paxos-commit lets a compute node"), "{measured}");
    assert!(secured.run_as("client.shop", &rtt).stderr.contains("takes an administrator's certificate"));
}

#[tokio::test]
async fn allowed_protocols_commit_and_open_no_more_than_they_need() {
    let secured = &Secured::start("'all'");
    Protocol::ALL.iter().for_each(|&protocol| commit_and_look_up(secured, protocol));
    let anothers_vote = vec![write(1, Record { coordinator: 1, ..record(State::Yes, Protocol::DIRECT) })];
    let across = cross_partition_calls(secured).await;
    expect(secured, "node.c1", "s1", &[across], &[owners_calls(1), anothers_vote]).await;

    // A takeover needs nothing beyond its own partition either.
    secured.0.restart("c2").unwrap();
    secured.run_as("client.shop", &["status", "--wait", "90s"]).ok();
    for protocol in Protocol::ALL {
        let key = key_on(secured.0.cluster(), 1, protocol.name());
        assert_eq!(secured.run_as("client.shop", &["get", &key, "--via", "c2"]).ok(), "x\n");
    }
}
