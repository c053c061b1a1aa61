//! `get`, `put`, `delete`, `scan`, `txn`, `outcome` and `status` on a running cluster.

use cornus_commit::Protocol;
use serde_json::{Value, json};

use crate::support::{Background, Run, cornus_on, key_on, spec, start};

#[tokio::test]
async fn one_key_commands_read_what_they_wrote() {
    let local = start(spec()).await;
    let run = |arguments: &[&str]| cornus_on(&local, arguments).run();
    run(&["get", "a"]).fails(1, "has no value");
    for (key, value) in [("user/2", "two"), ("user/1", "-1"), ("user/3", "drei ü"), ("other", "")] {
        assert_eq!(run(&["put", key, value]).ok(), "");
        assert_eq!(run(&["get", key, "--via", "c2"]).ok(), format!("{value}\n"));
    }
    assert_eq!(run(&["scan", "user/"]).ok(), "user/1\t-1\nuser/2\ttwo\nuser/3\tdrei ü\n");
    assert_eq!(run(&["scan", "p", "user/2"]).ok(), "user/1\t-1\n");
    run(&["delete", "other"]).ok();
    assert_eq!(run(&["scan", "--limit", "1", "--json"]).json(), json!({"rows": [{"key": "user/1", "value": "-1"}]}));

    let large = "x".repeat(1 << 20);
    cornus_on(&local, &["put", "large"]).run_with_input(large.clone()).ok();
    assert!(run(&["get", "large"]).ok() == large + "\n");
    run(&["get", "a", "--via", "s1"]).fails(2, "no compute node named \"s1\"; it has c1, c2");
}

#[tokio::test]
async fn every_protocol_commits_across_partitions_and_outcome_agrees() {
    let local = start(spec()).await;
    let run = |arguments: &[&str]| cornus_on(&local, arguments).run();
    let [from, to] = [0, 1].map(|partition| key_on(local.cluster(), partition, "account"));
    for (protocol, total) in Protocol::ALL.iter().zip((5..).step_by(5)) {
        let answer = run(&["txn", "--protocol", protocol.name(), "add", &from, "-5", "add", &to, "5"]).json();
        assert_eq!(answer["results"], json!([format!("-{total}"), format!("{total}")]), "{protocol}");
        assert_eq!(run(&["outcome", "--via", "c2", answer["id"].as_str().unwrap()]).ok(), "committed\n", "{protocol}");
    }
    let refused = run(&["txn", "put", &from, "words", "add", &from, "1"]).fails(1, "aborted");
    let answer: Value = serde_json::from_str(&refused.stdout).unwrap();
    assert_eq!(run(&["outcome", answer["id"].as_str().unwrap()]).ok(), "aborted\n");
    assert_eq!(run(&["get", &from]).ok(), format!("-{}\n", 5 * Protocol::ALL.len()));
}

#[tokio::test]
async fn stdin_answers_each_line_before_the_next() {
    let local = start(spec()).await;
    let [mut first, mut second] = [(); 2].map(|()| Background::start(&mut cornus_on(&local, &["txn", "--stdin"])));
    first.ask(r#"{"ops":[{"put":"a","value":"old"},{"put":"n","value":"100"}]}"#);
    let answer = first.ask(
        r#"{"ops":[{"get":"a"},{"put":"b","value":"x"},{"append":"c","value":"y"},{"add":"n","delta":-5},{"delete":"d"}]}"#,
    );
    assert_eq!(
        answer,
        json!({"outcome": "committed", "id": answer["id"], "protocol": "cornus", "results": ["old", null, null, "95", null]})
    );

    let open = first.ask(r#"{"ops":[{"put":"a","value":"new"}],"commit":false}"#);
    assert_eq!(open["outcome"], "open");
    let rival = second.ask(r#"{"ops":[{"get":"a"}]}"#);
    assert!(rival["outcome"] == "aborted" && rival["reason"].is_string(), "{rival}");
    assert_eq!(
        first.ask(r#"{"ops":[]}"#),
        json!({"outcome": "committed", "id": open["id"], "protocol": "cornus", "results": []})
    );
    assert_eq!(second.ask(r#"{"ops":[{"scan":"a","end":"b"}]}"#)["results"], json!([[{"key": "a", "value": "new"}]]));

    // Neither a wrong line nor the end of the input lets part of a transaction commit.
    first.ask(r#"{"ops":[{"put":"b","value":"half"}],"commit":false}"#);
    assert_eq!(first.ask(r#"{"ops":[{"put":"c"}]}"#)["outcome"], "aborted");
    first.ask(r#"{"ops":[]}"#);
    first.finish().fails(2, "line 6: operation 1 takes a `value`");
    second.ask(r#"{"ops":[{"put":"c","value":"half"}],"commit":false}"#);
    second.finish().fails(0, "rolled back");
    assert_eq!(cornus_on(&local, &["scan", "b", "d"]).run().ok(), "b\tx\nc\ty\n");
}

#[tokio::test]
async fn status_shows_who_serves_and_fails_when_nobody_does() {
    let local = start(spec()).await;
    let status = || cornus_on(&local, &["status", "--json", "--wait", "90s"]).run().json();
    let roles =
        |status: Value| [0, 1].map(|p| json!([status["partitions"][p]["owner"], status["partitions"][p]["leader"]]));
    assert_eq!(roles(status()), [json!(["c1", "s1"]), json!(["c2", "s2"])]);

    local.kill("c2").unwrap();
    let down = cornus_on(&local, &["status"]).run().fails(1, "partition 1 has no owner").stdout;
    assert!(down.contains("1 of 2 partitions serve") && down.contains("cannot reach c2"), "{down}");
    cornus_on(&local, &["get", "a", "--via", "c2"]).run().fails(1, "cannot reach c2");
    local.restart("c2").unwrap();
    assert_eq!(status()["partitions"][1]["owner"], "c2");
}
