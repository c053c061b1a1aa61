//! A snapshot is read back whole or refused.

use std::io;

use cornus_consensus::disk::Disk;
use cornus_consensus::paxos::Acceptor;
use cornus_consensus::snapshot::{self, Item, Reader};
use cornus_proto::TableRow;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::folder::{Folder, seeded};

const NAME: &str = "group.snap";
const HEADER: &[u8] = b"CRNSNAP\0\x01\0\0\0";
const VERSION_BYTES: std::ops::Range<usize> = 8..12;

fn rows(count: u8, bytes: usize) -> Vec<Item> {
    (0..count).map(|key| Item::Row(TableRow { key: vec![key].into(), value: vec![key; bytes].into() })).collect()
}

fn write(folder: &Folder, items: &[Item]) -> io::Result<()> {
    snapshot::write(folder, NAME, items.iter().cloned().map(Ok)).map(drop)
}

fn read(folder: &Folder) -> io::Result<Vec<Item>> {
    Reader::new(folder.open(NAME)?.unwrap(), folder.path(NAME))?.collect()
}

#[test]
fn items_come_back_whether_they_fill_no_block_or_many() {
    let folder = Folder::new();
    for items in [rows(0, 0), rows(3, 10), rows(7, 100_000), rows(3, 1 << 20)] {
        write(&folder, &items).unwrap();
        assert!(read(&folder).unwrap() == items);
    }
}

#[test]
fn a_snapshot_cut_or_damaged_at_any_byte_is_refused_with_its_file_and_offset() {
    let folder = Folder::new();
    write(&folder, &rows(3, 10)).unwrap();
    let whole = folder.get(NAME);
    for at in 0..whole.len() {
        folder.put(NAME, &whole[..at]);
        assert!(folder.damaged_at(NAME, &read(&folder).unwrap_err()) <= at);
        // That bit gives version 3, and only the state can see that the rows do not fit it.
        for bit in (0..8).filter(|&bit| (at, bit) != (VERSION_BYTES.start, 1)) {
            let mut damaged = whole.clone();
            damaged[at] ^= 1 << bit;
            folder.put(NAME, &damaged);
            let error = read(&folder).expect_err(&format!("bit {bit} of byte {at} went unnoticed"));
            if error.kind() != io::ErrorKind::Unsupported || !VERSION_BYTES.contains(&at) {
                assert!(folder.damaged_at(NAME, &error) < whole.len());
            }
        }
    }
    assert!(folder.watch.lock().largest_read <= whole.len());
}

#[test]
fn whole_blocks_that_are_missing_or_out_of_order_are_refused() {
    let folder = Folder::new();
    write(&folder, &rows(2, 300_000)).unwrap();
    let whole = folder.get(NAME);
    let (first, rest) = split_block(&whole[HEADER.len()..]);
    let (second, end) = split_block(rest);
    for blocks in [&[first, second][..], &[first, end], &[second, end], &[second, first, end]] {
        folder.put(NAME, &[HEADER, &blocks.concat()].concat());
        assert_eq!(read(&folder).map(drop).unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}

fn split_block(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(8 + u32::from_le_bytes(bytes[..4].try_into().unwrap()) as usize)
}

#[test]
fn a_newer_version_is_refused() {
    let folder = Folder::new();
    folder.put(NAME, b"CRNSNAP\0\x04\0\0\0");
    let error = read(&folder).unwrap_err();
    assert!(error.to_string().starts_with(&format!("{} has format version 4", folder.path(NAME))), "{error}");
}

#[test]
fn a_snapshot_is_synced_before_it_gets_its_name() {
    let folder = Folder::new();
    write(&folder, &rows(1, 1)).unwrap();
    assert!(folder.watch.lock().changes.ends_with(&["write", "sync", "rename", "sync the folder"]));
}

#[test]
fn a_crash_at_any_step_leaves_the_old_snapshot_or_the_new() {
    let (folder, old, new) = (Folder::new(), rows(1, 10), rows(3, 200_000));
    for changes in 0.. {
        folder.watch.lock().changes_left = None;
        write(&folder, &old).unwrap();
        folder.watch.lock().changes_left = Some(changes);
        let finished = write(&folder, &new).is_ok();
        let found = read(&folder).unwrap();
        assert!(found == new || !finished && found == old, "after {changes} changes");
        if finished {
            return;
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    /// The payload has a right checksum, so it reaches the decoder.
    #[test]
    fn any_bytes_give_items_or_an_error_that_names_the_file(
        payload in vec(prop_oneof![0..8u8, (1..9u8).prop_map(|field| field << 3 | 2), any::<u8>()], 0..32),
        rubbish in vec(any::<u8>(), 0..64),
        cut: prop::sample::Index,
    ) {
        let check = crc32fast::hash(&[&(HEADER.len() as u64).to_le_bytes()[..], &payload].concat());
        let whole = [HEADER, &(payload.len() as u32).to_le_bytes(), &check.to_le_bytes(), &payload].concat();
        let folder = Folder::new();
        for kept in [whole.len(), cut.index(whole.len())] {
            let bytes = [&whole[..kept], &rubbish].concat();
            folder.put(NAME, &bytes);
            folder.watch.lock().largest_read = 0;
            match read(&folder) {
                Ok(items) => items.into_iter().for_each(|item| _ = Acceptor::default().restore(item)),
                Err(error) => prop_assert!(error.to_string().starts_with(&folder.path(NAME)), "{}", error),
            }
            prop_assert!(folder.watch.lock().largest_read <= bytes.len());
        }
    }
}
