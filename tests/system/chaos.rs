//! `cornus chaos` passes a sound build, fails a broken one, and shows who blocks.

use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{Background, Run, cornus, eventually};

fn chaos(out: &Path, arguments: &str) -> Command {
    let mut command = cornus(["chaos", "--json", "--compute", "2", "--rate", "50", "--out"]);
    command.arg(out).args(arguments.split(' '));
    command
}

fn history(out: &Path) -> Vec<Value> {
    let text = std::fs::read_to_string(out.join("history.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_short_run_finds_no_anomaly() {
    let out = tempfile::tempdir().unwrap();
    let report = chaos(out.path(), "--duration 12s --max-rtt 100ms").run().json();
    assert!(report["passed"] == true && report["strict_serializable"] == true, "{report:#}");
    let tallies = report["transactions"].as_object().unwrap();
    assert!(
        tallies.len() == cornus_client::Protocol::ALL.len() && tallies.values().all(|tally| tally["wrote"] != 0),
        "{report:#}"
    );
    let careless = |count: &str| report["careless"][count].as_u64().unwrap();
    assert!(careless("wrote") > 0 && careless("answers") > careless("wrote"), "{report:#}");
    assert!(
        report["named_keys_linearizable"] == true && report["changes_watched"] != 0 && report["named_key_swaps"] != 0,
        "{report:#}"
    );
    assert_ne!(report["faults"], json!({}));
    let history = history(out.path());
    for f in ["txn", "transfer", "read"] {
        assert!(history.iter().any(|line| line["f"] == f && line["type"] == "ok"), "no {f} committed");
    }
    let not_committed = history.iter().filter(|line| line["f"] == "txn" && line["type"] != "ok");
    let mut micro_ops = not_committed.flat_map(|line| line["value"].as_array().unwrap());
    assert!(micro_ops.all(|op| op[0] != "r" || op[2].is_null()), "the checker would believe these reads");
}

#[cfg(debug_assertions)]
#[test]
fn a_planted_bug_fails_the_run() {
    let out = tempfile::tempdir().unwrap();
    // A busy machine may commit too little in one run for the lists to show it.
    let is_caught = |seed| {
        // The delay keeps each commit under way for long enough that others read past it.
        let mut run = chaos(out.path(), &format!("--seed {seed} --duration 8s --rtt 10ms --faults none --standbys 0"));
        let ran = run.env("CORNUS_PLANTED_BUG", "ReadsPassVotedLocks").run();
        ran.code == Some(1) && ran.stderr.contains("error: the history is not strictly serializable")
    };
    assert!((1..=5).any(is_caught));
    let report: Value = serde_json::from_slice(&std::fs::read(out.path().join("report.json")).unwrap()).unwrap();
    assert!(report["passed"] == false && report["strict_serializable"] == false, "{report:#}");
}

#[tokio::test]
async fn a_node_that_ends_by_itself_fails_the_run() {
    let out = tempfile::tempdir().unwrap();
    let mut run = Background::start(&mut chaos(out.path(), "--duration 600s --faults reset --standbys 0"));
    // The first line of progress is the first fault.
    std::io::Read::read_exact(run.0.stderr.as_mut().unwrap(), &mut [0]).unwrap();
    let children = Command::new("pgrep").args(["-P", &run.0.id().to_string()]).run().ok();
    kill_process(Pid::from_raw(children.lines().next().unwrap().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    eventually("the run ends", async || run.0.try_wait().unwrap()).await;
    let ran = run.finish();
    assert!(ran.code == Some(1) && ran.stdout.contains("ended (signal: 9"), "{ran:#?}");
}

#[test]
fn a_dead_coordinator_blocks_two_phase_commit_and_not_cornus() {
    let arguments = "chaos coordinator --json --downtime 3s --protocol 2pc,cornus,direct-colocated";
    let report = cornus(arguments.split(' ')).run().json();
    let blocked: Vec<_> = report["rows"].as_array().unwrap().iter().map(|row| &row["blocked"]).collect();
    assert_eq!(blocked, [true, false, false], "{report:#}");
}

#[test]
fn the_measurements_run() {
    let rows = |arguments: &str| cornus(arguments.split(' ')).run().json()["rows"].take();
    let growth = rows("chaos growth --json --transactions 10 --storage 1");
    assert!(growth[1]["transactions"] == 100 && growth[2]["data_folder_mb"].as_f64() > Some(0.0), "{growth:#}");
    let large = rows("chaos large --json --megabytes 2 --storage 1");
    assert!(large[4]["phase"] == "read every row back" && large[4]["data_folder_mb"].as_f64() > Some(2.0), "{large:#}");
}

#[test]
fn a_wrong_call_gets_one_line() {
    cornus(["chaos", "--faults", "flood"]).run().fails(2, "kill-all");
    cornus(["chaos", "--rate", "0"]).run().fails(2, "a whole number from");
    cornus(["chaos", "storage-loss", "--storage", "2"]).run().fails(2, "no majority");
}

#[test]
fn large_values_cross_slow_and_cut_links() {
    let out = tempfile::tempdir().unwrap();
    let arguments = "--duration 8s --max-rtt 100ms --standbys 0 --faults large-values,throttle,cut-one-link";
    let report = chaos(out.path(), arguments).run().json();
    assert!(report["passed"] == true && report["large_values"]["wrote"] != 0 && report["probes"] != 0, "{report:#}");
}

#[test]
fn changing_the_replica_count_leaves_a_clean_history() {
    let out = tempfile::tempdir().unwrap();
    let report =
        chaos(out.path(), "--duration 1s --max-rtt 100ms --standbys 0 --storage 5 --faults replicas").run().json();
    assert!(report["passed"] == true, "{report:#}");
    assert!(history(out.path()).iter().any(|line| line["f"] == "replicas" && line["value"] == "3, 5, 3"));
}

#[test]
fn changing_members_leaves_a_clean_history() {
    let out = tempfile::tempdir().unwrap();
    let report = chaos(out.path(), "--duration 1s --max-rtt 100ms --standbys 0 --faults members").run().json();
    assert!(report["passed"] == true && report["faults"]["members"].as_u64() > Some(0), "{report:#}");
}
