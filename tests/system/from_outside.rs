//! The files that people copy: the Python example, and the cluster files in `deploy/`.

use std::path::Path;
use std::process::Command;

use cornus_net::Cluster;

use crate::security::Secured;
use crate::support::{Run, key_on};

/// Python with the example's requirements, which are installed under `target/` on first use.
fn python(stubs: &Path) -> Command {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).join("python");
    let marker = packages.join("installed");
    if !marker.exists() {
        let install = "-m pip install --quiet --upgrade -r examples/python/requirements.txt --target";
        Command::new("python3").args(install.split(' ')).arg(&packages).run().ok();
        std::fs::write(marker, "").unwrap();
    }
    let mut python = Command::new("python3");
    python.env("PYTHONPATH", std::env::join_paths([&packages, stubs]).unwrap()).env("no_grpc_proxy", "127.0.0.1");
    python
}

#[test]
fn the_python_example_transfers_over_tls() {
    let stubs = tempfile::tempdir().unwrap();
    let outputs = ["python", "grpc_python"].map(|kind| format!("--{kind}_out={}", stubs.path().display()));
    let generate = ["-m", "grpc_tools.protoc", "-Iproto", "cornus/log.proto", "cornus/txn.proto"];
    python(stubs.path()).args(generate).args(outputs).run().ok();

    let secured = Secured::start("");
    let cluster = secured.0.cluster();
    let [alice, bob] = [0, 1].map(|partition| key_on(cluster, partition, "account"));
    secured.run_as("client.shop", &["put", &alice, "100"]).ok();
    let transfer = || {
        let mut command = python(stubs.path());
        command.args(["examples/python/transfer.py", &cluster.node("c1").unwrap().address, &alice, &bob, "70"]);
        command.arg("--authority").arg(secured.file("ca.crt")).arg("--cert").arg(secured.file("client.shop.crt")).run()
    };
    assert_eq!(transfer().ok(), "committed\n");
    transfer().fails(1, "aborted: the client rolled it back");
    assert_eq!([alice, bob].map(|key| secured.run_as("client.shop", &["get", &key]).ok()), ["30\n", "70\n"]);
}

#[test]
fn the_deployment_cluster_files_load_and_use_tls() {
    for file in ["three-regions.toml", "compose/cluster.toml", "kubernetes/cluster.toml"] {
        assert!(Cluster::load(&Path::new("deploy").join(file)).unwrap().tls.is_some(), "{file}");
    }
}
