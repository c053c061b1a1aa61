//! Atomic writes, listings and watches, and the shelves under them.

use cornus_client::Bytes;
use cornus_log::{Keys, Watch, WatchError};
use cornus_net::env;
use cornus_proto::{Body, Change, Cursor, ListKeys, Mismatch, RaftCall, WriteKeys, limits, raft_call};
use cornus_sim::{Layout, Testbed};

use crate::support::{AMPLE, ms, on};

/// Rows go to the shelf after a few dozen writes.
fn layout(replicas: usize, partitions: u32) -> Layout {
    let mut layout = Layout { has_compute: false, ..Layout::new(replicas, partitions, ms(10)) };
    (layout.storage_tuning.spill_bytes, layout.storage_tuning.compact_bytes) = (2048, 16 << 10);
    layout
}

fn key(number: usize) -> Bytes {
    format!("k/{number:04}").into()
}

async fn create(bed: &Testbed, keys: &Keys, number: usize) {
    let once = async || keys.once(key(number), key(number)).await.map_err(|failure| failure.message);
    bed.eventually(AMPLE, "a key is created", once).await;
}

async fn next_changes(watch: &mut Watch) -> Vec<Change> {
    match env::timeout(AMPLE, watch.next()).await.expect("the watch goes on") {
        Err(WatchError::Failed(failure)) if failure.is_transient() => Vec::new(),
        next => next.unwrap().changes,
    }
}

#[test]
fn a_watcher_that_reconnects_through_leader_kills_sees_every_change_once_and_in_order() {
    const COUNT: usize = 300;
    on(layout(3, 1), async |bed| {
        let keys = Keys::new(&bed.observer());
        let mut cursor = keys.watch("k/".into(), None).await.unwrap().cursor().clone();
        let write = async {
            for number in 0..COUNT {
                create(bed, &keys, number).await;
                if number % 40 == 39 {
                    let status = bed.storage_status("s1").await.unwrap();
                    let leader = status.groups[0].leader.clone().unwrap_or("s0".to_owned());
                    bed.machine(&leader).cut_power();
                    env::sleep(ms(3000)).await;
                    bed.start(&leader);
                }
            }
        };
        let watch = async {
            let mut seen = Vec::new();
            while seen.len() < COUNT {
                let mut watch = Keys::new(&bed.observer()).watch("k/".into(), Some(cursor.clone())).await.unwrap();
                for _ in 0..7 {
                    if seen.len() < COUNT {
                        seen.extend(next_changes(&mut watch).await.into_iter().map(|change| change.value.unwrap()));
                    }
                }
                cursor = watch.cursor().clone();
            }
            seen
        };
        assert_eq!(tokio::join!(biased; write, watch).1, Vec::from_iter((0..COUNT).map(key)));
    });
}

#[test]
fn a_watch_gives_replaced_values_after_a_restart_and_says_when_it_is_too_old() {
    let mut layout = layout(1, 1);
    layout.storage_tuning.history_changes = 100;
    on(layout, async |bed| {
        let keys = Keys::new(&bed.observer());
        for number in 1..=150 {
            keys.put("hot".into(), vec![number; 200].into()).await.unwrap();
        }
        env::sleep(AMPLE).await;
        bed.machine("s0").cut_power();
        bed.start("s0");
        let after = async |version| keys.watch("".into(), Some(Cursor { versions: vec![version] })).await.unwrap();
        let kept = after(50).await.next().await.unwrap().changes;
        assert_eq!(Vec::from_iter(kept.iter().map(|it| it.value.as_ref().unwrap()[0])), Vec::from_iter(51..=150));
        assert!(matches!(after(49).await.next().await, Err(WatchError::TooOld { kept_after: 50, .. })));
        assert!(after(151).await.next().await.unwrap_err().to_string().contains("another cluster"));
    });
}

#[test]
fn a_write_is_all_or_nothing_and_a_copy_of_it_writes_nothing() {
    on(layout(3, 4), async |bed| {
        let (keys, both) = (Keys::new(&bed.observer()), WriteKeys::default().put("{t}a", "1").put("{t}b", "1"));
        let first = WriteKeys { request_id: Some(7), ..both.clone() };
        assert_eq!(keys.write(first.clone()).await.unwrap().versions, [1, 2]);
        keys.put("{t}a".into(), "2".into()).await.unwrap();
        assert_eq!(keys.write(first).await.unwrap().versions, [1, 2]);
        let refused = keys.write(both.if_value("{t}b", "1").if_version("{t}a", 1)).await.unwrap();
        assert_eq!((refused.versions.len(), refused.mismatch), (0, Some(Mismatch { comparison: 1, version: 3 })));
        assert_eq!(keys.get("{t}a".into()).await.unwrap().value, "2");

        let late = WriteKeys { request_id: Some(8), ..WriteKeys::default().if_version("{t}a", 0).put("{t}a", "3") };
        let refusal = keys.write(late.clone()).await.unwrap();
        let other_with_the_same_id = WriteKeys { request_id: Some(7), ..WriteKeys::default().delete("{t}a") };
        assert_eq!(keys.write(other_with_the_same_id).await.unwrap().versions, [4]);
        assert_eq!((refusal.mismatch.is_some(), keys.write(late).await.unwrap()), (true, refusal));
    });
}

#[test]
fn pages_of_any_limit_give_every_key_once_across_partitions() {
    on(layout(1, 3), async |bed| {
        let keys = Keys::new(&bed.observer());
        for number in 0..200 {
            keys.put(key(number), vec![7; if number % 9 == 0 { 300_000 } else { 9 }].into()).await.unwrap();
        }
        for number in (0..200).filter(|number| number % 4 == 1) {
            keys.delete(key(number)).await.unwrap();
        }
        for (limit, keys_only) in [(Some(1), true), (Some(7), false), (None, true), (None, false)] {
            let (mut found, mut start) = (Vec::new(), Some(Bytes::new()));
            while start.is_some() {
                let list = ListKeys { prefix: "k/".into(), start, limit, keys_only: Some(keys_only) };
                let page = keys.list(list).await.unwrap();
                assert!(limit.is_none_or(|limit| page.entries.len() <= limit as usize));
                assert!(page.entries.iter().all(|entry| entry.value.is_empty() == keys_only));
                found.extend(page.entries.into_iter().map(|entry| entry.key));
                start = page.next;
            }
            assert_eq!(found, Vec::from_iter((0..200).filter(|number| number % 4 != 1).map(key)));
        }
    });
}

#[test]
fn a_follower_that_has_missed_much_gets_the_shelf_too_and_keeps_it_through_a_power_cut() {
    let mut layout = layout(3, 1);
    layout.storage_tuning.history_changes = 50;
    on(layout, async |bed| {
        let (keys, world) = (Keys::new(&bed.observer()), bed.world.clone());
        bed.network.tap(move |message| {
            if let Body::Raft(RaftCall { call: Some(raft_call::Call::Snapshot(_)), .. }) = message.body {
                world.count("chunks");
            }
            true
        });
        bed.machine("s2").kill();
        for number in 0..600 {
            create(bed, &keys, number).await;
            if number % 3 == 0 && number >= 300 {
                keys.delete(key(number - 300)).await.unwrap();
            }
        }
        env::sleep(AMPLE).await;
        for _ in 0..2 {
            bed.start("s2");
            let same =
                async || (bed.replica_states("s2") == bed.replica_states("s0")).then_some(()).ok_or_else(String::new);
            bed.eventually(AMPLE, "it catches up", same).await;
            env::sleep(AMPLE).await;
            bed.machine("s2").cut_power();
        }
        assert_ne!(bed.world.tally().get("chunks"), None);
    });
}

#[test]
fn a_small_write_of_many_large_keys_is_refused_whole() {
    on(layout(1, 1), async |bed| {
        let keys = Keys::new(&bed.observer());
        for number in 0..9 {
            keys.put(key(number), vec![7; limits::VALUE_BYTES].into()).await.unwrap();
        }
        let delete = async |count| keys.write((0..count).map(key).fold(WriteKeys::default(), WriteKeys::delete)).await;
        assert!(delete(9).await.unwrap_err().message.contains("which is the limit"));
        assert_eq!(delete(8).await.unwrap().versions, Vec::from_iter(10..18));
    });
}
