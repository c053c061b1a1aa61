use std::collections::BTreeMap;

use cornus_consensus::Halt;
use cornus_consensus::disk::OsDisk;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use super::*;
use crate::state::SledShelves;

const SPILL_BYTES: usize = 1024;

fn empty_table() -> (Table, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (table_in(&folder), folder)
}

fn table_in(folder: &TempDir) -> Table {
    let backing = Backing {
        shelves: Arc::new(SledShelves::open(&tempfile::tempdir_in(folder).unwrap().keep()).unwrap()),
        packs: Packs::open(Arc::new(OsDisk::open(folder.path()).unwrap()), Halt::default()).unwrap(),
        tuning: Tuning { spill_bytes: SPILL_BYTES, shelf_value_bytes: 99, ..Tuning::default() },
    };
    Table::new(Arc::new(backing))
}

fn rows(table: &Table) -> BTreeMap<Bytes, Bytes> {
    let rows: Vec<_> = table.clone().rows_from(Bytes::new()).map(Result::unwrap).collect();
    assert!(rows.is_sorted_by(|a, b| a.0 < b.0));
    rows.into_iter().map(|(key, value)| (key, table.read(value).unwrap())).collect()
}

fn spill_while_due(table: &mut Table) {
    while table.should_spill(Duration::ZERO) {
        table.forget_spilled(table.clone().spill().unwrap());
    }
    table.backing.packs.remove_unused().unwrap();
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
        table.put(vec![key].into(), Some(vec![key; 200].into()));
        table.put(vec![key.wrapping_sub(40)].into(), None);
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
    (0..200).for_each(|key| table.put(vec![key].into(), Some(vec![key; 200].into())));
    spill_while_due(&mut table);
    (0..200).filter(|key| key % 10 != 0).for_each(|key| table.put(vec![key].into(), None));
    let before = rows(&table);
    spill_while_due(&mut table);
    assert_eq!((before.len(), &before), (20, &rows(&table)));
    assert!(pack_files(&folder).values().sum::<u64>() < 2 * 20 * 200 + SPILL_BYTES as u64);
}

#[test]
fn a_clone_keeps_the_packs_that_it_reads() {
    let (mut table, folder) = empty_table();
    table.put("k".into(), Some(vec![1; 200].into()));
    spill_while_due(&mut table);
    let frozen = table.clone();
    table.put("k".into(), None);
    table.backing.packs.remove_unused().unwrap();
    assert_eq!(frozen.get(&"k".into()).unwrap(), Some(vec![1; 200].into()));
    drop(frozen);
    table.backing.packs.remove_unused().unwrap();
    assert!(pack_files(&folder).is_empty());
}

#[test]
fn a_loaded_table_holds_every_pack_that_its_snapshot_names() {
    let (mut table, folder) = empty_table();
    (0..5).for_each(|key| table.put(vec![key].into(), Some(vec![key; 200].into())));
    spill_while_due(&mut table);
    let place = table.packed.place(&[0]).unwrap();
    drop(table);

    let mut table = table_in(&folder);
    table.load(vec![0].into(), Value::Packed(place)).unwrap();
    table.load(vec![9].into(), Value::Here(vec![9; SPILL_BYTES].into())).unwrap();
    assert_eq!((table.recent_bytes, table.packed.place(&[0])), (0, Some(place)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn it_is_a_sorted_map_whenever_spills_start_and_end(steps in prop::collection::vec((0..4u8, 0..8u8, any::<Option<u8>>()), 0..120)) {
        let ((mut table, _folder), mut model, mut spilling) = (empty_table(), BTreeMap::new(), None);
        for (kind, key, value) in steps {
            let (key, value) = (Bytes::from(vec![key]), value.map(|value| Bytes::from(vec![value; value.into()])));
            if kind == 0 {
                match spilling.take() {
                    None => spilling = Some(table.clone().spill().unwrap()),
                    Some(spilled) => table.forget_spilled(spilled),
                }
            } else {
                table.put(key.clone(), value.clone());
                match value {
                    Some(value) => model.insert(key.clone(), value),
                    None => model.remove(&key),
                };
            }
            table.backing.packs.remove_unused().unwrap();
            prop_assert_eq!(table.get(&key).unwrap(), model.get(&key).cloned());
            prop_assert_eq!(&rows(&table), &model);
        }
    }
}
