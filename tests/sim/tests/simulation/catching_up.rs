//! Replicas that fall behind, and callers that reach only some of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use cornus_client::{Bytes, Protocol};
use cornus_log::Keys;
use cornus_net::env;
use cornus_proto::{Body, RaftCall, RaftSnapshotChunk, raft_call};
use cornus_sim::world::Message;
use cornus_sim::{Layout, Testbed};
use futures::future::try_join_all;
use parking_lot::Mutex;

use crate::support::{AMPLE, at_message, client, counters_within, increments, ms, on};

const KIB: usize = 1024;

fn compacting_often(partitions: u32) -> Layout {
    let mut layout = Layout { has_compute: false, ..Layout::new(3, partitions, ms(10)) };
    layout.storage_tuning.compact_bytes = 256 * KIB as u64;
    layout.storage_tuning.history_bytes = 64 * KIB;
    layout
}

async fn overwrite(keys: &Keys, key: &str, bytes: usize) {
    let key = Bytes::from(key.to_owned());
    let version = keys.get(key.clone()).await.unwrap().version;
    assert!(keys.compare_and_swap(key, version, Some(vec![7; bytes].into())).await.unwrap().swapped);
}

async fn log_shrinks(bed: &Testbed, name: &str, most_bytes: usize) {
    let is_small = async || match bed.storage_status(name).await.map(|status| status.wal_bytes) {
        Some(bytes) if bytes < most_bytes as u64 => Ok(()),
        other => Err(format!("it holds {other:?} bytes")),
    };
    bed.eventually(AMPLE, "the log shrinks", is_small).await;
}

async fn catches_up(bed: &Testbed, name: &str) {
    let same = async || (bed.replica_states(name) == bed.replica_states("s0")).then_some(()).ok_or_else(String::new);
    bed.eventually(AMPLE * 4, "it catches up", same).await;
}

fn chunk_of<'a>(message: &Message<'a>) -> Option<&'a RaftSnapshotChunk> {
    match message.body {
        Body::Raft(RaftCall { call: Some(raft_call::Call::Snapshot(chunk)), .. }) => Some(chunk),
        _ => None,
    }
}

#[test]
fn a_follower_whose_disk_hangs_does_not_make_the_leader_keep_its_log() {
    on(compacting_often(1), async |bed| {
        let keys = Keys::new(&bed.observer());
        bed.machine("s2").drive.hang_for(AMPLE * 3);
        for _ in 0..64 {
            overwrite(&keys, "key", 64 * KIB).await;
            env::sleep(ms(50)).await;
        }
        log_shrinks(bed, "s0", 512 * KIB).await;
        catches_up(bed, "s2").await;
    });
}

/// The link breaks again and again, and the leader takes new snapshots meanwhile.
#[test]
fn rule_18_a_snapshot_transfer_goes_on_from_where_it_was_and_is_needed_once() {
    on(compacting_often(1), async |bed| {
        let keys = Keys::new(&bed.observer());
        bed.machine("s2").kill();
        for number in 0..24 {
            overwrite(&keys, &format!("key-{number}"), 1024 * KIB).await;
        }
        log_shrinks(bed, "s0", 512 * KIB).await;

        let (transfers, route) = (Arc::new(Mutex::new(BTreeSet::new())), bed.network.route("s0", "s2"));
        let (seen, mut next_break) = (transfers.clone(), 0);
        bed.network.tap(move |message| {
            let Some(chunk) = chunk_of(message) else { return true };
            seen.lock().insert(chunk.transfer);
            if chunk.offset > next_break + 6 * 1024 * KIB as u64 {
                next_break = chunk.offset;
                route.sever();
            }
            true
        });
        bed.machine("s2").drive.set_longest_job(ms(150));
        let mut ends =
            Box::pin(at_message(bed, |message| chunk_of(message).is_some_and(|chunk| chunk.last), |_, _| {}));
        let snapshot_index = async || bed.storage_status("s0").await.unwrap().groups[0].snapshot_index;
        let first_snapshot = snapshot_index().await;
        bed.start("s2");
        while env::timeout(ms(100), &mut ends).await.is_err() {
            overwrite(&keys, "busy", 64 * KIB).await;
        }
        assert!(snapshot_index().await > first_snapshot);
        catches_up(bed, "s2").await;
        assert_eq!(transfers.lock().len(), 1);
    });
}

#[test]
fn rule_15_all_groups_together_have_little_on_its_way_to_a_returning_node() {
    const PARTITIONS: u32 = 24;
    on(compacting_often(PARTITIONS), async |bed| {
        let keys = Keys::new(&bed.observer());
        cornus_log::Members::new(&bed.observer())
            .move_leader(&Vec::from_iter(0..PARTITIONS), Some("s0"))
            .await
            .unwrap();
        let leads_all = async || {
            let groups = bed.storage_status("s0").await.ok_or_else(String::new)?.groups;
            groups.iter().all(|group| group.serving).then_some(()).ok_or_else(String::new)
        };
        bed.eventually(AMPLE, "s0 leads every group", leads_all).await;
        bed.machine("s2").kill();
        let write = |partition| keys.once(bed.key_on(partition).into(), vec![7; 1024 * KIB].into());
        try_join_all((0..PARTITIONS).map(write)).await.unwrap();
        log_shrinks(bed, "s0", 512 * KIB).await;

        // Nothing is acknowledged from the first chunk on.
        let sent = Arc::new(Mutex::new(0));
        let (counted, back) = (sent.clone(), bed.network.route("s2", "s0"));
        bed.network.tap(move |message| {
            *counted.lock() += chunk_of(message).map_or(0, |chunk| chunk.bytes.len());
            true
        });
        let cut = back.clone();
        bed.start("s2");
        at_message(bed, |message| chunk_of(message).is_some(), move |_, _| cut.cut()).await;
        env::sleep(bed.cluster.timers.ping()).await;
        assert!(*sent.lock() <= 4096 * KIB, "{} bytes", sent.lock());
        back.mend();
        catches_up(bed, "s2").await;
    });
}

/// Entries that have left memory are read back from the disk, so a slow disk draws their replay out.
#[test]
fn leadership_returns_to_a_node_only_once_it_has_applied_its_log() {
    on(Layout { has_compute: false, ..Layout::new(3, 1, ms(10)) }, async |bed| {
        let keys = Keys::new(&bed.observer());
        for _ in 0..48 {
            overwrite(&keys, "key", 1024 * KIB).await;
        }
        let status = async |name| bed.storage_status(name).await.map(|mut status| status.groups.remove(0));
        let written = status("s0").await.unwrap().applied_index;
        let roster = cornus_log::Members::new(&bed.observer()).progress().await.unwrap().roster;
        let s0 = roster.seat("s0").unwrap().member.disk;
        bed.machine("s0").kill();
        let moves = async || status("s1").await.and_then(|group| group.leader).filter(|leader| leader != "s0");
        bed.eventually(AMPLE, "another leads", async || moves().await.ok_or_else(String::new)).await;
        bed.machine("s0").drive.set_longest_job(ms(200));
        bed.start("s0");
        let is_transfer = move |message: &Message| matches!(message.body, Body::Raft(RaftCall { call: Some(raft_call::Call::Transfer(transfer)), .. }) if transfer.to == s0);
        at_message(bed, is_transfer, |_, _| {}).await;
        assert!(status("s0").await.unwrap().applied_index >= written);
    });
}

#[test]
fn rule_13_a_node_on_an_older_copy_of_its_folder_stops_and_stays_stopped() {
    on(Layout { has_compute: false, ..Layout::new(3, 1, ms(10)) }, async |bed| {
        let (keys, machine) = (Keys::new(&bed.observer()), bed.machine("s2"));
        let older = machine.drive.copy();
        overwrite(&keys, "key", 1).await;
        catches_up(bed, "s2").await;
        machine.kill();
        machine.drive.swap_with(&older);
        for _ in 0..2 {
            bed.start("s2");
            let error = bed.eventually(AMPLE, "it stops", async || bed.error_of("s2").ok_or_else(String::new)).await;
            assert!(error.contains("an older copy") && error.contains("cornus member replace s2"), "{error}");
            // No other leader could tell.
            bed.machine("s0").kill();
        }
    });
}

#[test]
fn an_owner_that_is_cut_off_from_its_leader_alone_commits_through_a_follower() {
    on(Layout::new(3, 1, ms(10)), async |bed| {
        let client = client(bed, "c0", Protocol::CORNUS);
        [("c0", "s0"), ("s0", "c0")].into_iter().for_each(|(from, to)| bed.network.route(from, to).cut());
        // Until the streams have fallen silent, a commit may end as unknown.
        env::sleep(Duration::from_secs(4)).await;
        client.run(increments(bed, &[0])).await.unwrap();
        // So does a takeover.
        bed.machine("c0").kill();
        bed.start("c0");
        assert_eq!(counters_within(bed, AMPLE, &client, &[0]).await, [1]);
        assert!(bed.storage_status("s0").await.unwrap().groups[0].serving);
    });
}
