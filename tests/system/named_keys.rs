//! The named keys' atomic writes, listings and watches: from the command line, and over plain gRPC.

use cornus_bench::local::Spec;
use cornus_proto::key_reply::Answer;
use cornus_proto::key_request::Call;
use cornus_proto::keys_client::KeysClient;
use cornus_proto::{FailureKind, GetKey, KeyRequest, KeyRequests, ListKeys, WriteKeys};
use futures::stream;
use serde_json::json;

use crate::support::{Background, Run, cornus, cornus_on, eventually, spec, start};

#[tokio::test]
async fn the_commands_write_list_and_watch() {
    let local = start(Spec { compute: false, ..spec() }).await;
    let command = |arguments: &str| {
        let mut command = cornus_on(&local, &["log"]);
        command.args(arguments.split(' '));
        command
    };
    let log = |arguments| command(arguments).run();
    assert_eq!(log("put {j}a old").ok(), "1\n");
    let mut watch = Background::start(&mut command("watch {j} --existing"));
    assert_eq!(watch.line(), "put\t{j}a\t1\told");
    let cursor = watch.line().strip_prefix("cursor\t").unwrap().to_owned();

    log("write --if-version {j}a 9 --put {j}b no").fails(1, "\"{j}a\" is not as expected, at version 1");
    log("write --if-version {j}a x").fails(2, "not a version");
    log("write --put {j}a 1 --delete {j}a").fails(1, "written twice");
    assert_eq!(log("write --if-value {j}a old --put {j}b -1 --delete {j}a").ok(), "{j}b\t2\n{j}a\t3\n");
    assert_eq!([watch.line(), watch.line()], ["put\t{j}b\t2\t-1", "delete\t{j}a\t3"]);
    assert_eq!(log("scan --keys-only --json").json(), json!({"rows": [{"key": "{j}b", "version": 2}]}));
    log("delete {j}b").ok();
    assert_eq!(log("scan --keys-only").ok(), "");

    let mut resumed = Background::start(&mut command(&format!("watch {{j}} --json --after {cursor}")));
    let [first, second] = [(); 2].map(|()| serde_json::from_str::<serde_json::Value>(&resumed.line()).unwrap());
    assert_eq!(first, json!({"changes": [], "cursor": cursor}));
    assert_eq!(second["changes"][2], json!({"key": "{j}b", "value": null, "version": 4}));
    log("watch --after 1,2,3").fails(1, "each of the 2 partitions");
}

#[tokio::test]
async fn a_stream_to_any_node_answers_every_request() {
    let local = start(Spec { compute: false, ..spec() }).await;
    for node in &local.cluster().storage {
        let client = KeysClient::connect(format!("http://{}", node.node.address)).await.unwrap();
        let exchange = async |calls: Vec<Call>| {
            let requests: Vec<_> = (0..).zip(calls).map(|(id, call)| KeyRequest { id, call: Some(call) }).collect();
            let messages: Vec<_> = requests.chunks(50).map(|few| KeyRequests { requests: few.to_vec() }).collect();
            let mut stream = client.clone().exchange(stream::iter(messages)).await.unwrap().into_inner();
            let mut replies = Vec::new();
            while let Some(message) = stream.message().await.unwrap() {
                replies.extend(message.replies);
            }
            replies.sort_by_key(|reply| reply.id);
            assert!(replies.iter().map(|reply| reply.id).eq(0..requests.len() as u64));
            Vec::from_iter(replies.into_iter().filter_map(|reply| reply.answer))
        };
        let key = |number: usize| format!("{}/{number}", node.node.name);
        let puts = async || {
            let answers =
                exchange((0..300).map(|n| Call::Write(WriteKeys::default().put(key(n), key(n)))).collect()).await;
            answers.iter().all(|answer| matches!(answer, Answer::Written(_))).then_some(())
        };
        eventually("every put succeeds", puts).await;

        let list = ListKeys { prefix: node.node.name.clone().into(), ..ListKeys::default() };
        let gets = (0..300).map(|number| Call::Get(GetKey { key: key(number).into() }));
        let answers =
            exchange([Call::Write(WriteKeys::default()), Call::List(list)].into_iter().chain(gets).collect()).await;
        assert!(matches!(&answers[0], Answer::Failure(failure) if failure.is(FailureKind::Invalid)));
        assert!(matches!(&answers[1], Answer::Listing(listing) if listing.entries.len() == 300));
        assert!(answers[2..].iter().all(|answer| matches!(answer, Answer::Entry(entry) if entry.value == entry.key)));
    }
}

#[tokio::test]
async fn the_keys_workload_counts_its_keys_and_removes_them_unless_told_to_keep_them() {
    let local = start(Spec { compute: false, ..spec() }).await;
    for (options, left) in [("--value-bytes 10", 0), ("--unary --keep", 150)] {
        let mut bench = cornus(["bench", "--workload", "keys", "--rows", "150", "--json", "--config"]);
        let report = bench.arg(local.config_path()).args(options.split(' ')).run().json();
        assert!(report["check"].as_str().unwrap().starts_with("150 keys were created"), "{report:#}");
        let listed = cornus_on(&local, &["log", "scan", "--keys-only"]).run().ok().lines().count();
        assert!(listed >= left && (listed == 0) == (left == 0), "{listed}");
    }
}
