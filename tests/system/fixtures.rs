//! Data that earlier releases wrote, which every later one must open whole. Never rewrite a fixture:
//! add a folder for a new format.
//!
//! `v1` is one storage node with two partitions, killed with snapshots on disk and commits of every
//! protocol in its log. Each of 30 transactions appended to `a` and `c`, and moved 2 from `d` to `b`.
//! The backup was taken after the twentieth.
//!
//! `v2` is one storage node with two partitions, whose snapshot refers to a pack. The named key `large`
//! is in that pack, `name` in a snapshot and `later` in the log.

use std::path::{Path, PathBuf};

use cornus_bench::local::{LocalCluster, Spec};

use crate::support::{Run, cornus_on, spec, start};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn assert_holds(local: &LocalCluster, transactions: usize) {
    let read = |arguments: &[&str]| cornus_on(local, arguments).run().ok();
    let expected = [
        "x".repeat(transactions),
        (2 * transactions).to_string(),
        "y".repeat(transactions),
        format!("-{}", 2 * transactions),
    ];
    assert_eq!(["a", "b", "c", "d"].map(|key| read(&["get", key]).trim_end().to_owned()), expected);
    assert_eq!(read(&["scan"]).lines().count(), 4);
    assert!(read(&["log", "get", "name"]).contains("kept") && read(&["log", "get", "later"]).contains("too"));
}

async fn open(version: &str) -> LocalCluster {
    let local = LocalCluster::create(&Spec { name: Some("fixture".to_owned()), storage: 1, ..spec() }).unwrap();
    let folder = &local.cluster().storage[0].data_dir;
    std::fs::create_dir_all(folder).unwrap();
    for file in std::fs::read_dir(fixture(version).join("s1")).unwrap().map(Result::unwrap) {
        std::fs::write(folder.join(file.file_name()), std::fs::read(file.path()).unwrap()).unwrap();
    }
    local.start_all().await.unwrap();
    local
}

#[tokio::test]
async fn a_version_1_data_folder_opens() {
    assert_holds(&open("v1").await, 30);
}

#[tokio::test]
async fn a_version_2_data_folder_opens() {
    let local = open("v2").await;
    let read = |key| cornus_on(&local, &["log", "get", key]).run().ok();
    assert!(read("large").contains(&"0123456789".repeat(2000)));
    assert!(read("name").contains("kept") && read("later").contains("too"));
}

#[tokio::test]
async fn a_version_1_backup_restores() {
    let local = start(Spec { storage: 1, ..spec() }).await;
    cornus_on(&local, &["backup", "restore"]).arg(fixture("v1/backup.cornus")).run().ok();
    assert_holds(&local, 20);
}
