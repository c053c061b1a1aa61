//! Acknowledged means on disk; a torn tail is cut; damage before the tail is refused.

use std::io;
use std::sync::Arc;

use cornus_consensus::Halt;
use cornus_consensus::disk::Disk;
use cornus_consensus::wal::{self, Wal};
use cornus_proto::WalRecord;
use cornus_proto::wal_record::Change;
use futures::FutureExt;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::folder::{Folder, seeded};

const HEADER_BYTES: usize = 32;
const VERSION_BYTES: std::ops::Range<usize> = 8..12;

fn segment(number: u64) -> String {
    format!("wal-{number:012}.log")
}

/// It ends in a byte that is not zero, nor the rubbish below, so a cut frame is never whole by chance.
fn record(number: u32) -> WalRecord {
    WalRecord { group: number, change: Some(Change::TruncateFrom(u64::MAX)) }
}

fn open(folder: &Arc<Folder>) -> (Wal, Halt) {
    let (replayed, halt) = (wal::replay(&**folder, |_, _| Ok(())).unwrap(), Halt::default());
    (Wal::start(folder.clone(), replayed, halt.clone()), halt)
}

fn replay(folder: &Folder) -> io::Result<Vec<u32>> {
    let mut numbers = Vec::new();
    wal::replay(folder, |record, _| {
        numbers.push(record.group);
        Ok(())
    })?;
    Ok(numbers)
}

async fn write(wal: &Wal, numbers: &[u32]) {
    numbers.iter().for_each(|&number| _ = wal.append(&record(number)));
    wal.durable().await.unwrap();
}

/// One segment with the frames [1], [2, 3] and [4, 5], and the offsets at which they begin and end.
async fn three_frames() -> (Arc<Folder>, Vec<usize>) {
    let (folder, mut bounds) = (Folder::new(), vec![HEADER_BYTES]);
    let (wal, _) = open(&folder);
    for frame in [&[1][..], &[2, 3], &[4, 5]] {
        write(&wal, frame).await;
        bounds.push(wal.stats().bytes as usize);
    }
    (folder, bounds)
}

/// Each holds the record of its own number.
async fn three_segments() -> Arc<Folder> {
    let folder = Folder::new();
    let (wal, _) = open(&folder);
    write(&wal, &[1]).await;
    for number in [2, 3] {
        assert_eq!(wal.rotate().await.unwrap(), u64::from(number));
        write(&wal, &[number]).await;
    }
    folder
}

#[tokio::test]
async fn records_are_read_back_from_where_they_were_put() {
    let folder = Folder::new();
    let (wal, _) = open(&folder);
    let mut put = Vec::new();
    for number in 1..=6 {
        put.push((record(number), wal.append(&record(number))));
        if number % 2 == 0 {
            wal.rotate().await.unwrap();
        }
    }
    put.iter().for_each(|(record, at)| assert_eq!(wal.read(*at).unwrap().as_ref(), Some(record)));
    wal.drop_before(2, u64::MAX).await.unwrap();
    assert_eq!(wal.read(put[0].1).unwrap(), None);
    let mut found = Vec::new();
    wal::replay(&*folder, |record, at| {
        found.push((record, at));
        Ok(())
    })
    .unwrap();
    assert_eq!(found, put[2..]);
}

#[tokio::test]
async fn a_file_that_is_written_over_gives_none_of_its_old_records() {
    let (folder, _) = three_frames().await;
    let (wal, _) = open(&folder);
    let size = folder.get(&segment(1)).len();
    for number in 2..8 {
        wal.rotate().await.unwrap();
        wal.drop_before(number.into(), 0).await.unwrap();
        // As long as the first old frame, so the others lie just where the next would.
        write(&wal, &[number]).await;
        assert_eq!(
            folder.list().unwrap(),
            ["lock".to_owned(), segment(u64::from(number) - 1).replace("log", "spare"), segment(number.into())]
        );
        let copy = Folder::new();
        copy.put(&segment(number.into()), &folder.get(&segment(number.into())));
        assert_eq!(replay(&copy).unwrap(), [number]);
    }
    assert!(folder.get(&segment(7)).len() >= size);
    assert!(folder.get(&segment(7)).windows(2).any(|bytes| bytes == [8, 5]), "the file is not the first segment's");
    wal.drop_spares().await.unwrap();
    assert_eq!(folder.list().unwrap(), ["lock".to_owned(), segment(7)]);
}

#[tokio::test]
async fn one_sync_comes_between_a_batch_and_its_acknowledgement() {
    let folder = Folder::new();
    let (wal, _) = open(&folder);
    folder.watch.lock().changes.clear();
    let watch = folder.watch.clone();
    wal.append(&record(1));
    wal.when_durable(move || watch.lock().changes.push("acknowledge"));
    write(&wal, &[2, 3]).await;
    assert_eq!(folder.watch.lock().changes, ["write", "sync", "acknowledge"]);
}

#[tokio::test]
async fn a_failed_sync_halts_the_log_is_not_retried_and_acknowledges_nothing() {
    let folder = Folder::new();
    let (wal, halt) = open(&folder);
    folder.watch.lock().changes.clear();
    folder.watch.lock().fail_next_sync = true;
    wal.append(&record(1));
    assert!(wal.durable().await.is_err());
    assert_eq!(halt.raised().await.to_string(), "the disk failed to sync");

    wal.append(&record(2));
    let mut later = Box::pin(wal.durable());
    tokio::task::yield_now().await;
    assert!(!matches!((&mut later).now_or_never(), Some(Ok(()))));
    drop(wal);
    assert!(later.await.is_err());
    assert_eq!(folder.watch.lock().changes, ["write", "sync"]);
}

#[tokio::test]
async fn a_tail_torn_at_any_length_is_cut_and_the_log_goes_on() {
    let (folder, bounds) = three_frames().await;
    let whole = folder.get(&segment(1));
    for length in HEADER_BYTES..=bounds[3] {
        let kept = [0, 1, 3, 5][bounds.iter().rposition(|&end| end <= length).unwrap()];
        // The file ends there, or goes on with the zeros or the rubbish that it held before.
        for rest in [&[][..], &[0; 100], &[0xa5; 100]] {
            folder.put(&segment(1), &[&whole[..length], rest].concat());
            write(&open(&folder).0, &[9]).await;
            assert_eq!(replay(&folder).unwrap(), (1..=kept).chain([9]).collect::<Vec<_>>(), "torn at {length}");
        }
    }
}

/// A disk may write the sectors of one frame in any order.
#[tokio::test]
async fn a_last_frame_with_a_hole_anywhere_is_cut_whole() {
    let (folder, bounds) = three_frames().await;
    let whole = folder.get(&segment(1));
    for at in bounds[2]..bounds[3] {
        let mut torn = whole.clone();
        torn[at] ^= 0xff;
        folder.put(&segment(1), &torn);
        assert_eq!(replay(&folder).unwrap(), [1, 2, 3], "byte {at}");
    }
}

#[tokio::test]
async fn damage_at_any_byte_before_the_tail_is_refused_with_its_file_and_offset() {
    let (folder, bounds) = three_frames().await;
    let whole = folder.get(&segment(1));
    for (at, bit) in (0..bounds[2]).flat_map(|at| [(at, 0x01), (at, 0x80)]) {
        let mut damaged = whole.clone();
        damaged[at] ^= bit;
        folder.put(&segment(1), &damaged);
        let error = replay(&folder).unwrap_err();
        if !VERSION_BYTES.contains(&at) {
            let frame = bounds.iter().copied().rfind(|&start| start <= at).unwrap_or(0);
            assert_eq!(folder.damaged_at(&segment(1), &error), frame, "byte {at}");
        }
        assert!(folder.get(&segment(1)) == damaged, "a refused log must be left as it is");
    }
}

#[tokio::test]
async fn an_earlier_segment_that_is_damaged_or_cut_anywhere_is_refused() {
    const SEAL_BYTES: usize = 12;
    let folder = three_segments().await;
    let whole = folder.get(&segment(2));
    let end = HEADER_BYTES + 12 + u32::from_le_bytes(whole[HEADER_BYTES..][..4].try_into().unwrap()) as usize;
    for at in (0..end + SEAL_BYTES).filter(|at| !VERSION_BYTES.contains(at)) {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x10;
        for damaged in [&flipped, &whole[..at]] {
            folder.put(&segment(2), damaged);
            assert!(folder.damaged_at(&segment(2), &replay(&folder).unwrap_err()) <= at);
        }
    }
}

#[tokio::test]
async fn a_missing_middle_or_last_segment_is_named() {
    for missing in [2, 3].map(segment) {
        let folder = three_segments().await;
        folder.remove(&missing).unwrap();
        let expected = format!("{} is missing from the log", folder.path(&missing));
        assert_eq!(replay(&folder).unwrap_err().to_string(), expected);
    }
}

/// Only the log's users know whether a snapshot covers it, so they are the ones to refuse.
#[tokio::test]
async fn a_missing_first_segment_looks_like_one_that_was_dropped() {
    let folder = three_segments().await;
    folder.remove(&segment(1)).unwrap();
    assert_eq!(replay(&folder).unwrap(), [2, 3]);
}

#[tokio::test]
async fn a_segment_under_another_name_is_refused() {
    let folder = three_segments().await;
    folder.put(&segment(2), &folder.get(&segment(1)));
    assert_eq!(folder.damaged_at(&segment(2), &replay(&folder).unwrap_err()), 0);
}

#[tokio::test]
async fn a_newer_version_is_refused() {
    let (folder, _) = three_frames().await;
    let mut newer = folder.get(&segment(1));
    newer[VERSION_BYTES].copy_from_slice(&2u32.to_le_bytes());
    folder.put(&segment(1), &newer);
    let error = replay(&folder).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::Unsupported);
    assert!(error.to_string().starts_with(&format!("{} has format version 2", folder.path(&segment(1)))), "{error}");
}

#[tokio::test]
async fn a_crash_at_any_step_of_rotating_and_dropping_loses_nothing_acknowledged() {
    for changes in 0.. {
        let folder = three_segments().await;
        let (wal, _) = open(&folder);
        folder.watch.lock().changes_left = Some(changes);
        let mut acknowledged = 3;
        let finished = async {
            wal.append(&record(4));
            wal.rotate().await?;
            acknowledged = 4;
            wal.append(&record(5));
            wal.durable().await?;
            acknowledged = 5;
            wal.drop_before(2, 0).await?;
            wal.rotate().await?;
            wal.drop_before(3, u64::MAX).await
        };
        let finished = finished.await.is_ok();
        drop(wal);

        folder.watch.lock().changes_left = None;
        let (wal, _) = open(&folder);
        wal.rotate().await.unwrap();
        write(&wal, &[9]).await;
        let found = replay(&folder).unwrap();
        let (first, last) = (found[0], found[found.len() - 2]);
        assert_eq!(found, (first..=last).chain([9]).collect::<Vec<_>>(), "after {changes} changes");
        assert!(last >= acknowledged && (first == 1 || acknowledged == 5 && first <= 3), "{found:?} after {changes}");
        if finished {
            return assert_eq!(found, [3, 4, 5, 9]);
        }
    }
}

/// A segment built from the documented format alone, with right checksums around any payloads.
fn framed(payloads: &[Vec<u8>]) -> Vec<u8> {
    let salt = 7u64.to_le_bytes();
    let mut file = [&b"CRNSWAL\0"[..], &1u32.to_le_bytes(), &1u64.to_le_bytes(), &salt].concat();
    file.extend(crc32fast::hash(&file).to_le_bytes());
    for payload in payloads {
        let fields = [(payload.len() as u32).to_le_bytes(), crc32fast::hash(payload).to_le_bytes()].concat();
        let check = crc32fast::hash(&[&salt[..], &(file.len() as u64).to_le_bytes(), &fields].concat());
        file.extend([&fields[..], &check.to_le_bytes(), payload].concat());
    }
    file
}

#[test]
fn the_format_is_the_documented_one() {
    let folder = Folder::new();
    folder.put(&segment(1), &framed(&[vec![2, 0x08, 1, 2, 0x08, 2], vec![2, 0x08, 3]]));
    assert_eq!(replay(&folder).unwrap(), [1, 2, 3]);
}

#[test]
fn a_seal_after_a_bad_frame_shows_damage_unless_it_may_be_old_data() {
    const LENGTH: usize = HEADER_BYTES + 15;
    const PAYLOAD: usize = LENGTH + 12;
    let spoilt = |at: usize, old_data: &[u8], has_successor| {
        let (folder, mut file) = (Folder::new(), framed(&[vec![2, 0x08, 1], vec![2, 0x08, 2], Vec::new()]));
        file[at] ^= 1;
        folder.put(&segment(1), &[&file, old_data].concat());
        if has_successor {
            folder.put(&segment(2), &[]);
        }
        replay(&folder).map_err(|error| folder.damaged_at(&segment(1), &error))
    };
    assert_eq!(spoilt(LENGTH, b"old", true), Err(LENGTH));
    assert_eq!(spoilt(LENGTH, b"", false), Err(LENGTH));
    assert_eq!(spoilt(PAYLOAD, b"old", false), Err(LENGTH));
    assert_eq!(spoilt(LENGTH, b"old", false), Ok(vec![1]));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_bytes_give_records_or_an_error_that_names_a_file(
        payloads in vec(vec(prop_oneof![0..24u8, any::<u8>()], 0..24), 0..3),
        rubbish in vec(any::<u8>(), 0..64),
        cut: prop::sample::Index,
    ) {
        let (folder, whole) = (Folder::new(), framed(&payloads));
        for kept in [whole.len(), cut.index(whole.len())] {
            let bytes = [&whole[..kept], &rubbish].concat();
            folder.put(&segment(1), &bytes);
            folder.watch.lock().largest_read = 0;
            match replay(&folder) {
                Ok(records) => prop_assert!(records.len() <= payloads.concat().len()),
                Err(error) => prop_assert!(error.to_string().starts_with(&folder.path("wal-")), "{}", error),
            }
            prop_assert!(folder.watch.lock().largest_read <= bytes.len());
        }
    }
}
