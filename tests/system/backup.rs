//! `cornus backup`.

use cornus_bench::local::Spec;
use cornus_client::Op;

use crate::support::{Run, cornus, cornus_on, spec, start};
use crate::transfers::{Transfers, audit};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_backup_under_load_restores_onto_other_partitions_and_stores() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let source = start(spec()).await;
    let client = source.client().unwrap();
    // Several pages a partition, so that writes land while rows are being copied.
    let ballast = vec![7; 400_000];
    client.run((0..16).map(|n| Op::put(format!("ballast/{n}"), &ballast))).await.unwrap();
    let load = Transfers::start(&client);
    load.go_on().await;
    let before = load.committed();
    cornus_on(&source, &["backup", "save", &path("rows")]).run().ok();
    // Each of the three workers may have one commit that it has not yet counted.
    let taken_between = before..=load.committed() + 3;
    load.go_on().await;
    load.finish().await;
    cornus_on(&source, &["backup", "save", &path("rows")]).run().fails(1, "exists already");
    cornus_on(&source, &["backup", "restore", &path("rows")]).run().fails(1, "holds data");
    cornus_on(&source, &["log", "once", "name", "kept"]).run().ok();
    cornus_on(&source, &["backup", "save", &path("named")]).run().ok();
    drop(source);

    let redis = cornus_test_stores::Server::start(cornus_test_stores::Kind::Redis);
    let backends = [None].into_iter().chain(redis.as_ref().map(|redis| Some(redis.url())));
    for backend in backends {
        let is_external = backend.is_some();
        let target = start(Spec { partitions: 3, storage: 1, backend, ..spec() }).await;
        let mut damaged = std::fs::read(path("rows")).unwrap();
        let late = damaged.len() - 100;
        damaged[late] ^= 1;
        std::fs::write(path("damaged"), damaged).unwrap();
        cornus_on(&target, &["backup", "restore", &path("damaged")]).run().fails(1, "damaged at offset");
        if is_external {
            cornus_on(&target, &["backup", "restore", &path("named")]).run().fails(1, "1 named keys");
        }

        // The refusals wrote nothing, or this one would find the cluster in use.
        cornus_on(&target, &["backup", "restore", &path("rows")]).run().ok();
        let restored = target.client().unwrap();
        let transfers = audit(&restored).await;
        assert!(taken_between.contains(&transfers), "{transfers} is outside {taken_between:?}");
        let rows = restored.run([Op::scan_prefix("ballast/", 0)]).await.unwrap().results.remove(0).rows;
        assert!(rows.len() == 16 && rows.iter().all(|(_, value)| *value == ballast));
    }

    let target = start(Spec { partitions: 1, storage: 1, ..spec() }).await;
    cornus(["backup", "verify", &path("named")]).run().ok();
    cornus_on(&target, &["backup", "restore", &path("named")]).run().ok();
    assert!(cornus_on(&target, &["log", "get", "name"]).run().ok().contains("kept"));
}
