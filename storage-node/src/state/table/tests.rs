use std::collections::BTreeMap;
use std::time::Duration;

use cornus_consensus::Halt;
use cornus_consensus::disk::OsDisk;
use cornus_consensus::raft::Items;
use cornus_consensus::snapshot::Item;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use super::*;
use crate::Shelves;
use crate::state::{LsmShelves, SledShelves};

const SPILL_BYTES: usize = 1024;

fn empty_table() -> (Table, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (table_in(&folder), folder)
}

fn table_in(folder: &TempDir) -> Table {
    table_on(folder, Arc::new(LsmShelves::new(folder.path())), 99)
}

fn table_on(folder: &TempDir, shelves: Arc<dyn Shelves>, shelf_value_bytes: usize) -> Table {
    let backing = Backing {
        shelves: Stock::open(shelves, Halt::default()).unwrap(),
        packs: Packs::open(Arc::new(OsDisk::open(folder.path()).unwrap()), Halt::default()).unwrap(),
        tuning: Tuning { spill_bytes: SPILL_BYTES, shelf_value_bytes, ..Tuning::default() },
    };
    Table::new(Arc::new(backing))
}

fn put(table: &mut Table, key: Bytes, value: Option<Bytes>) {
    let replaced = table.get(&key).unwrap().map(|value| value.len());
    table.put(&key, value, replaced);
}

fn rows_in(table: &Table, items: Items) -> BTreeMap<Bytes, Bytes> {
    let row = |item: io::Result<Item>| match item.unwrap() {
        Item::Row(row) => (row.key, row.value),
        Item::Packed(row) => (row.key, table.packed.read(&row.place).unwrap()),
        other => panic!("{other:?} is no row"),
    };
    let rows: Vec<_> = items.map(row).collect();
    assert!(rows.is_sorted_by(|a, b| a.0 < b.0));
    rows.into_iter().collect()
}

fn rows(table: &Table) -> BTreeMap<Bytes, Bytes> {
    rows_in(table, table.all_items())
}

fn spill_while_due(table: &mut Table) {
    while table.should_spill(Duration::ZERO) {
        table.forget_spilled(table.clone().spill().unwrap());
    }
    table.backing.packs.remove_unused().unwrap();
    table.backing.shelves.unmerged().iter().for_each(|shelf| shelf.merge(0, u64::MAX).unwrap());
}

/// The items of a snapshot, and whether they rest on a shelf.
type Saved = (Vec<Item>, bool);

fn save(table: &mut Table) -> Saved {
    let (items, has_shelf) = table.freeze();
    let items = items.map(Result::unwrap).collect();
    table.saved();
    (items, has_shelf)
}

fn load(mut table: Table, (items, has_shelf): &Saved) -> io::Result<Table> {
    items.iter().try_for_each(|item| table.load(item.clone(), *has_shelf))?;
    table.loaded();
    table.backing.shelves.remove_unused().map(|()| table)
}

/// Writes a hundred keys, and takes them through a snapshot to the shelf.
fn shelve(table: &mut Table, value: Option<Vec<u8>>) -> Saved {
    (0..100).for_each(|key| put(table, vec![b'k', key].into(), value.clone().map(Bytes::from)));
    let saved = save(table);
    spill_while_due(table);
    assert_eq!(table.recent_bytes(), 0);
    saved
}

#[test]
fn a_snapshot_holds_only_what_changed() {
    let (mut table, folder) = empty_table();
    shelve(&mut table, Some(vec![1; 50]));
    put(&mut table, b"k\x00"[..].into(), None);
    put(&mut table, "new".into(), Some("row".into()));
    let (saved, before, bytes) = (save(&mut table), rows(&table), table.bytes);
    assert_eq!((saved.0.len(), before.len()), (3, 100));
    drop(table);
    assert!(
        load(table_in(&folder), &(saved.0.clone(), false)).is_err_and(|error| error.to_string().contains("version"))
    );
    let table = load(table_in(&folder), &saved).unwrap();
    assert_eq!((rows(&table), table.bytes), (before, bytes));
}

#[test]
fn a_shelf_from_another_time_than_its_snapshot_is_refused() {
    let (mut table, folder) = empty_table();
    let [_, old, _] = [1, 2, 3].map(|value| shelve(&mut table, Some(vec![value; 50])));
    drop(table);
    let refusal = load(table_in(&folder), &old).err().unwrap().to_string();
    assert!(refusal.contains("from another time"), "{refusal}");
}

#[test]
fn a_transfer_reads_the_shelf_as_it_was() {
    let (mut table, _folder) = empty_table();
    let [_, (items, _)] = [1, 2].map(|value| shelve(&mut table, Some(vec![value; 50])));
    let (complete, then) = (table.completion().unwrap(), rows(&table));
    (3..9).for_each(|value| drop(shelve(&mut table, Some(vec![value; 50]))));
    shelve(&mut table, None);
    assert_eq!(rows_in(&table, complete(Box::new(items.into_iter().map(Ok)))), then);
}

#[test]
fn a_shelf_that_nothing_merges_opens_again_and_takes_any_key_to_look_for() {
    let (mut table, folder) = empty_table();
    let mut saved = save(&mut table);
    for round in 0..260u16 {
        (0..2).for_each(|key| put(&mut table, vec![key].into(), Some(round.to_le_bytes().to_vec().into())));
        saved = save(&mut table);
        table.forget_spilled(table.clone().spill().unwrap());
    }
    drop(table);
    let (table, long) = (load(table_in(&folder), &saved).unwrap(), Bytes::from(vec![0; 70_000]));
    assert_eq!((rows(&table).len(), table.get(&long).unwrap(), table.rows_from(long).count()), (2, None, 1));
}

fn bytes_in(path: &std::path::Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_in(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().len(),
    }
}

#[test]
fn deleted_rows_leave_the_disk() {
    for value_bytes in [400, 4000] {
        let folder = tempfile::tempdir().unwrap();
        let mut table = table_on(&folder, Arc::new(LsmShelves::new(folder.path())), usize::MAX);
        shelve(&mut table, Some(vec![1; value_bytes]));
        let full = bytes_in(folder.path());
        (5..100).for_each(|key| put(&mut table, vec![b'k', key].into(), None));
        assert!(table.hides_much_of_its_shelf());
        save(&mut table);
        spill_while_due(&mut table);
        assert_eq!(rows(&table).len(), 5);
        assert!(bytes_in(folder.path()) < full / 5, "{} of {full} bytes are left", bytes_in(folder.path()));
    }
}

fn pack_files(folder: &TempDir) -> BTreeMap<std::path::PathBuf, u64> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let packs = paths.filter(|path| path.extension().is_some_and(|ending| ending == "pack"));
    packs.map(|path| (path.clone(), path.metadata().unwrap().len())).collect()
}

#[test]
fn values_that_die_in_order_are_never_written_twice() {
    let (mut table, folder) = empty_table();
    let mut ever = BTreeMap::new();
    for key in 0..200u8 {
        put(&mut table, vec![key].into(), Some(vec![key; 200].into()));
        put(&mut table, vec![key.wrapping_sub(40)].into(), None);
        if key % 5 == 4 {
            spill_while_due(&mut table);
            ever.extend(pack_files(&folder));
        }
    }
    assert_eq!((ever.len(), pack_files(&folder).len()), (40, 8));
}

#[test]
fn a_few_survivors_do_not_keep_their_packs() {
    let (mut table, folder) = empty_table();
    (0..200).for_each(|key| put(&mut table, vec![key].into(), Some(vec![key; 200].into())));
    spill_while_due(&mut table);
    (0..200).filter(|key| key % 10 != 0).for_each(|key| put(&mut table, vec![key].into(), None));
    let before = rows(&table);
    spill_while_due(&mut table);
    assert_eq!((before.len(), &before), (20, &rows(&table)));
    assert!(pack_files(&folder).values().sum::<u64>() < 2 * 20 * 200 + SPILL_BYTES as u64);
}

#[test]
fn a_clone_keeps_the_packs_that_it_reads() {
    let (mut table, folder) = empty_table();
    put(&mut table, "k".into(), Some(vec![1; 200].into()));
    spill_while_due(&mut table);
    let frozen = table.clone();
    put(&mut table, "k".into(), None);
    table.backing.packs.remove_unused().unwrap();
    assert_eq!(frozen.get(b"k").unwrap(), Some(vec![1; 200].into()));
    drop(frozen);
    table.backing.packs.remove_unused().unwrap();
    assert!(pack_files(&folder).is_empty());
}

#[test]
fn a_loaded_table_holds_every_pack_that_its_snapshot_names() {
    let (mut table, folder) = empty_table();
    (0..5).for_each(|key| put(&mut table, vec![key].into(), Some(vec![key; 200].into())));
    spill_while_due(&mut table);
    let place = table.packed.place(&[0]).unwrap();
    drop(table);

    let mut table = table_in(&folder);
    table.load(Item::Packed(cornus_proto::PackedRow { key: vec![0].into(), place }), false).unwrap();
    let row = cornus_proto::TableRow { key: vec![9].into(), value: vec![9; SPILL_BYTES].into() };
    table.load(Item::Row(row), false).unwrap();
    assert_eq!((table.recent_bytes(), table.packed.place(&[0])), (0, Some(place)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn it_is_a_sorted_map_whenever_spills_snapshots_and_crashes_come(
        steps in prop::collection::vec((0..10u8, 0..8u8, any::<Option<u8>>()), 0..120),
    ) {
        let ((mut table, folder), mut model, mut spilling) = (empty_table(), BTreeMap::new(), None);
        let mut on_disk = (save(&mut table), model.clone());
        for (kind, key, value) in steps {
            let (key, value) = (Bytes::from(vec![key]), value.map(|value| Bytes::from(vec![value; value.into()])));
            match (kind, spilling.take()) {
                (0 | 1, None) => spilling = Some(table.clone().spill().unwrap()),
                (0 | 1, Some(spilled)) => table.forget_spilled(spilled),
                (2 | 3, None) => on_disk = (save(&mut table), model.clone()),
                (4, unfinished) => {
                    drop((table, unfinished));
                    let shelves: Arc<dyn Shelves> = match key[0] {
                        0 | 1 => Arc::new(SledShelves::open(folder.path()).unwrap()),
                        _ => Arc::new(LsmShelves::new(folder.path())),
                    };
                    table = load(table_on(&folder, shelves, 99), &on_disk.0).unwrap();
                    model = on_disk.1.clone();
                }
                (_, under_way) => {
                    spilling = under_way;
                    put(&mut table, key.clone(), value.clone());
                    model.remove(&key);
                    model.extend(value.map(|value| (key.clone(), value)));
                }
            }
            prop_assert_eq!(table.get(&key).unwrap(), model.get(&key).cloned());
            prop_assert_eq!(&rows(&table), &model);
            prop_assert_eq!(table.bytes, model.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum::<u64>());
        }
    }
}
