//! Wrong calls, and commands that need no running cluster.

use cornus_bench::local::LocalCluster;

use crate::support::{Run, cornus, cornus_on, key_on, spec};

#[test]
fn a_wrong_call_gets_one_line_and_status_2() {
    cornus(["up", "--protocol", "3pc"]).run().fails(2, "unknown protocol \"3pc\"; the protocols are 2pc, cornus");
    cornus(["up", "--storag", "3"]).run().fails(2, "--storage");
    cornus(["up", "--storage", "8"]).run().fails(2, "1 to 7 storage nodes, not 8");
    cornus(["up", "--rtt", "68"]).run().fails(2, "write one like 68ms");
    cornus(["locate"]).run().fails(2, "<KEY>");
    cornus(["locate", "--config", "absent.toml", "a"]).run().fails(2, "absent.toml");
}

#[test]
fn locate_prints_each_key_and_its_partition() {
    let local = LocalCluster::create(&spec()).unwrap();
    let [zero, one] = [0, 1].map(|partition| key_on(local.cluster(), partition, "k"));
    let tagged = format!("x{{{one}}}y");
    let printed = cornus_on(&local, &["locate", &zero, &one, &tagged]).run().ok();
    assert_eq!(printed, format!("{zero}\t0\n{one}\t1\n{tagged}\t1\n"));
}

#[test]
fn a_closed_standard_output_ends_a_command_quietly() {
    let local = LocalCluster::create(&spec()).unwrap();
    let (_, writer) = std::io::pipe().unwrap();
    let output = cornus_on(&local, &["locate", "a"]).stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}
