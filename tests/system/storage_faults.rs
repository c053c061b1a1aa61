//! Storage nodes whose files are torn, damaged, lost, full or another cluster's.
//!
//! The victim is s1. It leads the one partition whenever it can, so the reads that follow its return
//! come from its own copy.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use bytes::Bytes;
use cornus_bench::local::{LocalCluster, Port, Spec};
use cornus_bench::status::Monitor;
use cornus_log::Keys;
use cornus_net::Endpoint;

use crate::support::{Background, PROGRAM, Run, cornus_on, eventually, quick, spec, start};

const MIB: usize = 1 << 20;
const FIRST_SEGMENT: &str = "wal-000000000001.log";

struct Service {
    local: LocalCluster,
    keys: Keys,
}

impl Service {
    async fn start(spec: Spec) -> Self {
        let local = start(Spec { partitions: 1, compute: false, ..spec }).await;
        Self { keys: Keys::new(&Endpoint::client(local.cluster().clone())), local }
    }

    fn file(&self, node: &str, name: &str) -> PathBuf {
        self.local.cluster().storage_node(node).unwrap().data_dir.join(name)
    }

    fn files(&self, node: &str, ending: &str) -> impl Iterator<Item = PathBuf> {
        let paths = fs::read_dir(self.file(node, "")).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(move |path| path.extension().is_some_and(|found| found == ending))
    }

    async fn write(&self, keys: std::ops::Range<u8>, bytes: usize) {
        for key in keys {
            let write = async || self.keys.once(vec![key].into(), vec![key; bytes].into()).await.ok();
            eventually("a write succeeds", write).await;
        }
    }

    /// Starts s1, waits until it leads, and reads the keys.
    async fn check(&self, keys: std::ops::Range<u8>, bytes: usize) {
        self.local.start_all().await.unwrap();
        for key in keys {
            let entry = eventually("a read succeeds", async || self.keys.get(vec![key].into()).await.ok()).await;
            assert!(
                entry.value == vec![key; bytes],
                "key {key} has {} bytes at version {}",
                entry.value.len(),
                entry.version
            );
        }
    }

    /// Starts s1, and gives the line with which it ends.
    async fn refusal(&self) -> String {
        self.local.restart("s1").unwrap();
        let line = eventually("s1 ends", async || self.local.check_alive().err()).await.to_string();
        assert!(line.starts_with("s1 ended (exit status: 1)"), "{line}");
        line
    }

    /// Kills s1, and changes its latest log segment, which is given without its zeroed end.
    fn spoil_log(&self, change: impl FnOnce(&mut Vec<u8>)) -> PathBuf {
        self.local.kill("s1").unwrap();
        let path = self.files("s1", "log").max().unwrap();
        let mut bytes = fs::read(&path).unwrap();
        bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap() + 1);
        change(&mut bytes);
        fs::write(&path, bytes).unwrap();
        path
    }
}

#[tokio::test]
async fn a_lagging_replica_catches_up_from_a_large_snapshot() {
    const KEYS: u8 = 24;
    let service = Service::start(spec()).await;
    service.local.kill("s1").unwrap();
    service.write(0..KEYS, MIB).await;
    let has_compacted = |node| !service.file(node, FIRST_SEGMENT).exists();
    eventually("the others have dropped the log that s1 lacks", async || {
        let version = service.keys.get("garbage".into()).await.ok()?.version;
        service.keys.compare_and_swap("garbage".into(), version, Some(vec![1; MIB].into())).await.ok()?;
        (has_compacted("s2") && has_compacted("s3")).then_some(())
    })
    .await;
    service.check(0..KEYS, MIB).await;
}

#[tokio::test]
async fn large_values_stay_out_of_snapshots_and_damage_to_them_is_refused() {
    let service = Service::start(quick()).await;
    service.write(0..4, MIB).await;
    let snapshot = service.file("s1", "raft-0.snap");
    let of_version_2 = async || fs::read(&snapshot).ok().filter(|file| file.starts_with(b"CRNSNAP\0\x02"));
    assert!(eventually("a snapshot refers to packs", of_version_2).await.len() < MIB);
    service.local.kill_all();
    service.check(0..4, MIB).await;
    service.local.kill("s1").unwrap();
    let pack = service.files("s1", "pack").min().unwrap();
    let mut bytes = fs::read(&pack).unwrap();
    bytes[1000] ^= 1;
    fs::write(&pack, bytes).unwrap();
    let line = service.refusal().await;
    assert!(line.contains(&format!("{} is damaged at offset 12", pack.display())), "{line}");
}

#[tokio::test]
async fn a_torn_tail_is_cut() {
    let service = Service::start(quick()).await;
    service.write(1..10, 100).await;
    // What a write that never finished leaves: a frame's header and part of its payload.
    service.spoil_log(|log| {
        let start_of_a_frame = log[32..32 + 16].to_vec();
        log.extend([0; 16].into_iter().chain(start_of_a_frame));
    });
    service.check(1..10, 100).await;
    service.write(10..20, 100).await;
    service.local.kill_all();
    service.check(1..20, 100).await;
}

#[tokio::test]
async fn damage_before_the_tail_is_refused_with_its_file_and_offset() {
    let service = Service::start(quick()).await;
    service.write(1..20, 100).await;
    let mut flipped = 0;
    let path = service.spoil_log(|log| {
        flipped = log.windows(100).position(|value| value == [10; 100]).unwrap();
        log[flipped] ^= 1;
    });
    let (damaged, line) = (fs::read(&path).unwrap(), service.refusal().await);
    let (_, place) = line.split_once(&format!("{} is damaged at offset ", path.display())).expect(&line);
    let offset: usize = place.split(':').next().unwrap().parse().unwrap();
    assert!((flipped.saturating_sub(1000)..=flipped).contains(&offset), "byte {flipped} was changed: {line}");
    assert!(fs::read(&path).unwrap() == damaged, "the evidence was changed");
    service.write(20..21, 100).await;
}

#[tokio::test]
async fn a_damaged_or_missing_sled_folder_is_rebuilt() {
    const BYTES: usize = 16_000;
    let service = Service::start(quick()).await;
    let file = service.local.config_path();
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("data_dir", "engine = 'sled'\ndata_dir")).unwrap();
    service.local.kill("s1").unwrap();
    service.local.start_all().await.unwrap();
    service.write(0..100, BYTES).await;
    let sled = service.file("s1", "sled");
    let holds_rows = async || (fs::metadata(sled.join("db")).ok()?.len() > 50 * BYTES as u64).then_some(());
    eventually("rows have gone to sled", holds_rows).await;
    service.local.kill("s1").unwrap();
    ["db", "conf"].iter().for_each(|name| fs::write(sled.join(name), [0xa5; 5000]).unwrap());
    service.check(0..100, BYTES).await;
    service.local.kill("s1").unwrap();
    fs::remove_dir_all(&sled).unwrap();
    service.check(0..100, BYTES).await;
}

#[tokio::test]
async fn a_full_disk_stops_its_node_with_the_cause_and_loses_nothing() {
    const BYTES: usize = 200_000;
    let service = Service::start(quick()).await;
    service.local.kill("s1").unwrap();
    // In blocks of 512 or 1024 bytes, by the shell.
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -f 2048 && exec "$@""#, "sh", PROGRAM, "storage", "--name", "s1", "--config"]);
    let mut s1 = Background::start(limited.arg(service.local.config_path()));
    let monitor = Monitor::new(service.local.cluster());
    eventually("s1 leads", async || monitor.status().await.leader(0).filter(|(name, _)| *name == "s1").map(drop)).await;
    service.write(0..30, BYTES).await;
    eventually("s1 ends", async || s1.0.try_wait().unwrap()).await;
    let ended = s1.finish();
    let line = ended.stderr.lines().last().unwrap_or_default();
    assert!(ended.code == Some(1) && line.contains("data/s1") && line.contains("File too large"), "{ended:#?}");
    service.check(0..30, BYTES).await;
}

#[tokio::test]
async fn a_wiped_node_is_refused_under_its_old_name() {
    let service = Service::start(quick()).await;
    service.write(1..3, 100).await;
    service.local.kill("s1").unwrap();
    fs::remove_file(service.file("s1", FIRST_SEGMENT)).unwrap();
    let line = service.refusal().await;
    assert!(line.contains("its write-ahead log is missing"), "{line}");
    fs::remove_dir_all(service.file("s1", "")).unwrap();
    let line = service.refusal().await;
    assert!(line.contains("disk"), "{line}");
    service.write(3..4, 100).await;
}

#[tokio::test]
async fn a_node_of_another_cluster_at_a_known_address_counts_for_nothing() {
    let twin = || Service::start(Spec { name: Some("twins".to_owned()), ..quick() });
    let (ours, theirs) = tokio::join!(twin(), twin());
    ours.write(1..3, 100).await;
    theirs.write(1..3, 7).await;
    ours.local.kill("s1").unwrap();
    let address = |service: &Service| service.local.cluster().node("s1").unwrap().address.clone();
    let file = fs::read_to_string(theirs.local.config_path()).unwrap();
    theirs.local.give_file("s1", &file.replace(&address(&theirs), &address(&ours))).unwrap();
    theirs.local.restart("s1").unwrap();
    let warned =
        async || fs::read_to_string(ours.local.log_path("s2")).ok()?.contains("different clusters").then_some(());
    eventually("s2 warns of the stranger", warned).await;

    ours.write(3..5, 100).await;
    ours.local.kill("s3").unwrap();
    let written = ours.keys.once("key".into(), Bytes::new()).await;
    assert!(written.is_err(), "the stranger made a majority: {written:?}");
    theirs.local.give_file("s1", &file).unwrap();
    theirs.local.kill("s1").unwrap();
    theirs.check(1..3, 7).await;
    ours.check(1..5, 100).await;
}

#[tokio::test]
async fn with_no_majority_calls_fail_and_say_why() {
    let local = start(quick()).await;
    let run = |arguments: &[&str]| cornus_on(&local, arguments).run();
    eventually("a write commits", async || (run(&["put", "a", "kept"]).code == Some(0)).then_some(())).await;
    local.kill("s1").unwrap();
    local.pause("s2").unwrap();
    run(&["log", "once", "key", "value"]).fails(1, "majority");
    let monitor = Monitor::new(local.cluster());
    let lapsed = async || Some(monitor.status().await).filter(|status| status.owner(0).or(status.owner(1)).is_none());
    eventually("the leases have lapsed", lapsed).await;
    run(&["put", "a", "lost"]).fails(1, "majority");
    run(&["get", "a"]).fails(1, "majority");
    run(&["status"]).fails(1, "1 of 3 storage nodes answer");
    local.resume("s2").unwrap();
    let read = eventually("a read commits", async || Some(run(&["get", "a"])).filter(|ran| ran.code == Some(0))).await;
    assert_eq!(read.stdout, "kept\n");
}

#[tokio::test]
async fn a_changed_partition_count_is_refused_by_both_kinds_of_node() {
    let local = start(Spec { storage: 1, ..quick() }).await;
    let (file, spare) = (fs::read_to_string(local.config_path()).unwrap(), Port::reserve().unwrap());
    let file = format!("{file}\n[[compute]]\nname = \"c3\"\npartition = 2\naddress = \"{}\"\n", spare.address());
    for node in ["c1", "s1"] {
        local.give_file(node, &file).unwrap();
    }
    local.restart("c1").unwrap();
    let warned = async || fs::read_to_string(local.log_path("c1")).ok()?.contains("the partition count").then_some(());
    eventually("c1 warns that its file differs", warned).await;
    local.kill("c1").unwrap();
    local.restart("s1").unwrap();
    let line = eventually("s1 ends", async || local.check_alive().err()).await.to_string();
    assert!(line.contains("holds 2 partitions, and the cluster file has 3"), "{line}");
}
