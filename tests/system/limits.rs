//! Each limit admits what is at it and refuses what is past it, and overload is pushed back.

use std::time::Duration;

use cornus_bench::local::{LocalCluster, Spec};
use cornus_client::{Client, Error, FailureKind, Op, Transaction};
use cornus_net::Endpoint;
use cornus_proto::limits::{KEY_BYTES, OPEN_BYTES, OPEN_TXNS, TXN_BYTES, TXN_OPS, VALUE_BYTES};
use futures::future::join_all;

use crate::support::{PATIENCE, eventually, key_on, spec, start};

const MIB: usize = 1 << 20;

/// With timers so long that a debug build's time over megabytes sets none off.
async fn cluster() -> LocalCluster {
    let mut spec = Spec { storage: 1, ..spec() };
    (spec.timers.max_rtt, spec.timers.txn_lifetime) = (Duration::from_secs(2), PATIENCE * 10);
    start(spec).await
}

/// A refusal is an abort, so it needs no settling, and it names the limit.
#[track_caller]
fn assert_refused<T>(ended: Result<T, Error>, kind: FailureKind, cause: &str) {
    match ended.map(drop) {
        Err(Error::Aborted { reason, .. }) if reason.is(kind) && reason.message.contains(cause) => {}
        other => panic!("expected {kind:?} with {cause:?}, got {other:?}"),
    }
}

/// A few bytes on the wire that make a value of the largest size.
fn inflate(key: String) -> Op {
    Op::patch(key, VALUE_BYTES as u32 - 1, "x")
}

#[tokio::test]
async fn values_of_one_mebibyte_commit_under_every_protocol_and_survive_a_restart() {
    let local = start(spec()).await;
    let (client, protocols) = (local.client().unwrap(), local.cluster().protocols());
    let keys = |index| [0, 1].map(|partition| key_on(local.cluster(), partition, &format!("{index}/")));
    for (index, &protocol) in (0u8..).zip(&protocols) {
        let (client, puts) =
            (client.protocol(protocol).unwrap(), keys(index).map(|key| Op::put(key, vec![index; MIB])));
        client.transact(async |txn| txn.execute(puts.clone()).await).await.unwrap();
    }
    local.kill_all();
    local.start_all().await.unwrap();
    for (index, protocol) in (0u8..).zip(protocols) {
        let read = eventually("a read commits", async || client.run(keys(index).map(Op::get)).await.ok()).await;
        assert!(read.results.iter().all(|found| found.value == Some(vec![index; MIB].into())), "{protocol}");
    }
}

#[tokio::test]
async fn each_size_limit_admits_its_figure_and_refuses_more() {
    let local = cluster().await;
    let client = local.client().unwrap();
    let refused = async |ops: Vec<Op>, what: &str, limit: usize| {
        let ended = client.run(ops).await.map(drop);
        assert_refused(ended.clone(), FailureKind::Invalid, what);
        assert_refused(ended, FailureKind::Invalid, &format!("the limit is {limit}"));
    };
    let bytes = |count| vec![b'x'; count];

    client.run([Op::put(bytes(KEY_BYTES), "")]).await.unwrap();
    refused(vec![Op::get(bytes(KEY_BYTES + 1))], "the key", KEY_BYTES).await;
    refused(vec![Op::scan("", bytes(KEY_BYTES + 1), 0)], "the scan's end", KEY_BYTES).await;

    client.run([Op::put("full", bytes(VALUE_BYTES))]).await.unwrap();
    refused(vec![Op::put("a", bytes(VALUE_BYTES + 1))], "the value", VALUE_BYTES).await;
    refused(vec![Op::append("full", "x")], "the value", VALUE_BYTES).await;
    refused(vec![Op::patch("a", u32::MAX, "x")], "the value", VALUE_BYTES).await;

    let adds = |count| vec![Op::add("sum", 1); count];
    client.run(adds(TXN_OPS)).await.unwrap();
    refused(adds(TXN_OPS + 1), "operations", TXN_OPS).await;

    // All on one partition, so that they are one record in its log.
    let rows = TXN_BYTES / VALUE_BYTES;
    let puts =
        |spare| (0..rows).map(|n| Op::put(format!("{{r}}{n}"), bytes(VALUE_BYTES - 4 + spare))).collect::<Vec<_>>();
    client.run(puts(0)).await.unwrap();
    refused(puts(1), "the transaction", TXN_BYTES).await;

    client.run(vec![Op::get("full"); rows]).await.unwrap();
    refused(vec![Op::get("full"); rows + 1], "what the operations return", TXN_BYTES).await;
    refused(vec![Op::scan_prefix("", 0)], "return", TXN_BYTES).await;
    refused((0..=4 * rows).map(|n| inflate(format!("{{i}}{n}"))).collect(), "in one partition", 4 * TXN_BYTES).await;

    let keys = cornus_log::Keys::new(&Endpoint::client(local.cluster().clone()));
    keys.once(bytes(KEY_BYTES).into(), bytes(VALUE_BYTES).into()).await.unwrap();
    for (key, value) in [(KEY_BYTES + 1, 0), (1, VALUE_BYTES + 1)] {
        let refusal = keys.once(bytes(key).into(), bytes(value).into()).await.map(drop).unwrap_err();
        assert!(refusal.is(FailureKind::Invalid) && refusal.message.contains("the limit is"), "{refusal}");
    }
    let sum = client.run([Op::get("sum")]).await.unwrap().results.remove(0).value;
    assert_eq!(sum, Some(TXN_OPS.to_string().into()));
}

async fn open(client: &Client, ops: Vec<Op>) -> Result<Transaction, Error> {
    let mut txn = client.begin().await;
    txn.execute(ops).await.map(|_| txn)
}

#[tokio::test]
async fn too_many_open_transactions_are_pushed_back_until_some_end() {
    let local = cluster().await;
    let [first, second] = ["c1", "c2"].map(|node| local.client().unwrap().via(node).unwrap());
    let get = || vec![Op::get(key_on(local.cluster(), 0, "key"))];
    let mut held = Vec::new();
    while held.len() < OPEN_TXNS {
        held.extend(join_all((0..500).map(|_| open(&first, get()))).await.into_iter().map(Result::unwrap));
    }
    assert_refused(first.run(get()).await, FailureKind::Overloaded, "the coordinator has 10000 open transactions");
    assert_refused(second.run(get()).await, FailureKind::Overloaded, "partition 0 has 10000 open transactions");
    let (retried, ()) =
        tokio::join!(second.transact(async |txn| txn.execute(get()).await), async { held.truncate(10) });
    retried.unwrap();
    held.pop().unwrap().commit().await.unwrap();
}

#[tokio::test]
async fn too_many_bytes_in_open_transactions_are_pushed_back_until_some_end() {
    let local = cluster().await;
    let client = local.client().unwrap().via("c1").unwrap();
    let sent = |_| vec![Op::get(vec![b'x'; KEY_BYTES]); 4 * MIB / KEY_BYTES];
    let staged = |n| vec![inflate(key_on(local.cluster(), 1, &format!("{n}/")))];
    let fillings: [(&dyn Fn(usize) -> Vec<Op>, _); 2] =
        [(&sent, "the coordinator has too many bytes"), (&staged, "partition 1 has too many writes")];
    for (four_mebibytes, cause) in fillings {
        let (mut held, most) = (Vec::new(), OPEN_BYTES / (4 * MIB));
        let refusal = loop {
            match open(&client, four_mebibytes(held.len())).await {
                Ok(txn) if held.len() < most => held.push(txn),
                ended => break ended,
            }
        };
        assert_refused(refusal, FailureKind::Overloaded, cause);
        assert!(held.len() >= most - 1, "refused after only {}", held.len());
        drop(held);
        eventually("there is room again", async || client.run(four_mebibytes(0)).await.ok()).await;
    }
}
