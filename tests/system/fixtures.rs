//! Data that earlier releases wrote, which every later one must open whole. Never rewrite a fixture:
//! add a folder for a new format.
//!
//! `v1` is one storage node with two partitions, killed with snapshots on disk and commits of every
//! protocol in its log. Each of 30 transactions appended to `a` and `c`, and moved 2 from `d` to `b`.
//! The backup was taken after the twentieth.
//!
//! `v2` is one storage node with two partitions, whose snapshot refers to a pack. The named key `large`
//! is in that pack, `name` in a snapshot and `later` in the log.
//!
//! `v3` is one storage node with two partitions, one of whose snapshots rests on a shelf. The keys `{t}0` to
//! `{t}10999` were put there, each with its number as its value, and `{t}wide` with 2,000 bytes. Then `{t}0` was
//! deleted, which is in the snapshot, and `{t}1` put again, which is in the log.

use std::path::{Path, PathBuf};

use cornus_bench::local::{LocalCluster, Spec};

use crate::support::{Background, Run, cornus_on, spec, start};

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

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match std::fs::read(entry.path()) {
            Ok(bytes) => std::fs::write(to.join(entry.file_name()), bytes).unwrap(),
            Err(_) => copy(&entry.path(), &to.join(entry.file_name())),
        }
    }
}

const ENGINES: [&str; 2] = ["fjall", "sled"];

fn lay_out(version: &str, engine: &str) -> LocalCluster {
    let local = LocalCluster::create(&Spec { name: Some("fixture".to_owned()), storage: 1, ..spec() }).unwrap();
    let text = std::fs::read_to_string(local.config_path()).unwrap();
    std::fs::write(local.config_path(), text.replace("data_dir", &format!("engine = '{engine}'\ndata_dir"))).unwrap();
    copy(&fixture(version).join("s1"), &local.cluster().storage[0].data_dir);
    local
}

async fn open(version: &str, engine: &str) -> LocalCluster {
    let local = lay_out(version, engine);
    local.start_all().await.unwrap();
    local
}

#[tokio::test]
async fn a_version_1_data_folder_opens() {
    for engine in ENGINES {
        assert_holds(&open("v1", engine).await, 30);
    }
}

#[tokio::test]
async fn a_version_2_data_folder_opens() {
    for engine in ENGINES {
        let local = open("v2", engine).await;
        let read = |key| cornus_on(&local, &["log", "get", key]).run().ok();
        assert!(read("large").contains(&"0123456789".repeat(2000)));
        assert!(read("name").contains("kept") && read("later").contains("too"));
    }
}

fn assert_holds_shelved_keys(local: &LocalCluster) {
    let read = |key| cornus_on(local, &["log", "get", key]).run().ok();
    assert_eq!([read("{t}1"), read("{t}10999"), read("{t}wide")], ["again\n", "10999\n", &("w".repeat(2000) + "\n")]);
    assert_eq!(cornus_on(local, &["log", "scan", "--keys-only"]).run().ok().lines().count(), 11_000);
}

#[tokio::test]
async fn a_version_3_data_folder_opens_with_its_history() {
    for engine in ENGINES {
        let local = open("v3", engine).await;
        assert_holds_shelved_keys(&local);
        let mut watch = Background::start(&mut cornus_on(&local, &["log", "watch", "{t}", "--after", "0,0"]));
        assert_eq!([watch.line(), watch.line(), watch.line()], ["cursor\t0,0", "put\t{t}0\t1\t0", "put\t{t}1\t2\t1"]);
    }
}

#[tokio::test]
async fn a_version_3_data_folder_is_salvaged() {
    let (lost, local) = (lay_out("v3", "fjall"), start(Spec { storage: 1, ..spec() }).await);
    let (folder, file) = (&lost.cluster().storage[0].data_dir, lost.folder().join("salvaged"));
    cornus_on(&lost, &["backup", "salvage"]).arg(&file).arg("--from").arg(folder).run().ok();
    cornus_on(&local, &["backup", "restore"]).arg(&file).run().ok();
    assert_holds_shelved_keys(&local);
}

#[tokio::test]
async fn a_data_folder_that_lacks_its_shelf_is_refused() {
    let local = lay_out("v3", "fjall");
    let paths = std::fs::read_dir(&local.cluster().storage[0].data_dir).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_dir()).for_each(|shelf| std::fs::remove_dir_all(shelf).unwrap());
    let ran = cornus_on(&local, &["storage", "--name", "s1"]).run();
    assert!(ran.code == Some(1) && ran.stderr.contains("/current is missing"), "{ran:?}");
}

#[tokio::test]
async fn a_version_1_backup_restores() {
    let local = start(Spec { storage: 1, ..spec() }).await;
    cornus_on(&local, &["backup", "restore"]).arg(fixture("v1/backup.cornus")).run().ok();
    assert_holds(&local, 20);
}
