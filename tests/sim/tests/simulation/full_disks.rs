//! Disks that fill up.

use cornus_client::{Op, Protocol};
use cornus_log::Keys;
use cornus_proto::FailureKind;
use cornus_sim::{Layout, Testbed};

use crate::support::{AMPLE, client, ms, on};

const CAPACITY: u64 = 24 << 20;
const VALUE_BYTES: usize = 32 << 10;

fn with_small_logs(has_compute: bool) -> Layout {
    let mut layout = Layout { has_compute, ..Layout::new(3, 1, ms(20)) };
    layout.storage_tuning.compact_bytes = 2 << 20;
    layout.storage_tuning.spill_bytes = 256 << 10;
    layout.storage_tuning.history_bytes = 512 << 10;
    layout
}

fn assert_all_run(bed: &Testbed) {
    bed.storage_names().into_iter().for_each(|name| assert_eq!(bed.error_of(name), None));
}

#[test]
fn named_keys_are_refused_before_a_majority_is_full_and_deleting_them_makes_room() {
    for small in [["s0", "s1"], ["s1", "s2"]] {
        on(with_small_logs(false), async |bed| {
            small.into_iter().for_each(|name| bed.machine(name).drive.set_capacity(CAPACITY));
            let keys = Keys::new(&bed.observer());
            let write = |number: usize| keys.once(number.to_string().into(), vec![7; VALUE_BYTES].into());
            let mut written = 0;
            let refusal = loop {
                match write(written).await {
                    Ok(_) => written += 1,
                    Err(refusal) => break refusal,
                }
                assert_all_run(bed);
            };
            assert!(refusal.is(FailureKind::Overloaded) && refusal.message.contains("nearly full"), "{refusal}");
            assert!(written * VALUE_BYTES > CAPACITY as usize / 4, "{written}");
            for number in 0..written {
                let entry = keys.get(number.to_string().into()).await.unwrap();
                assert!(keys.compare_and_swap(entry.key, entry.version, None).await.unwrap().swapped);
            }
            for number in 0..written {
                let again = async || write(number).await.map_err(|failure| failure.message);
                bed.eventually(AMPLE, "there is room again", again).await;
            }
            assert_all_run(bed);
        });
    }
}

#[test]
fn transactions_that_only_delete_go_on_while_others_are_refused() {
    for protocol in [Protocol::CORNUS, Protocol::TWO_PC, Protocol::PAXOS_COMMIT] {
        on(with_small_logs(true), async |bed| {
            let client = client(bed, "c0", protocol);
            client.run([Op::put("old", "value")]).await.unwrap();
            // Something else takes up the disks.
            for name in bed.storage_names() {
                let disk = bed.machine(name).process().unwrap().mount();
                disk.create("other").unwrap().truncate(CAPACITY - (5 << 20)).unwrap();
                bed.machine(name).drive.set_capacity(CAPACITY);
            }
            let is_refused = async || client.run([Op::put("new", "value")]).await.err().ok_or_else(String::new);
            bed.eventually(AMPLE, "a write is refused", is_refused).await;
            let read = async || client.run([Op::get("old")]).await.unwrap().results.remove(0).value;
            assert_eq!(read().await.as_deref(), Some(&b"value"[..]), "{protocol}");
            client.run([Op::delete("old")]).await.unwrap();
            assert_eq!(read().await, None, "{protocol}");

            for name in bed.storage_names() {
                bed.machine(name).process().unwrap().mount().remove("other").unwrap();
            }
            let write = async || client.run([Op::put("new", "value")]).await.map_err(|error| error.to_string());
            bed.eventually(AMPLE, "there is room again", write).await;
            assert_all_run(bed);
        });
    }
}
