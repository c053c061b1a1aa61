//! A value in a pack is read back whole or refused, and a pack lasts as long as it is held.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cornus_consensus::Halt;
use cornus_consensus::disk::Disk;
use cornus_consensus::packs::Packs;
use cornus_proto::Place;
use futures::FutureExt;

use crate::folder::Folder;

const FIRST: &str = "values-000000000001.pack";
const VALUES: [Bytes; 2] = [Bytes::from_static(b"first"), Bytes::from_static(b"second")];

fn open(folder: &Arc<Folder>) -> Packs {
    Packs::open(folder.clone(), Halt::default()).unwrap()
}

fn one_pack() -> (Arc<Folder>, Vec<Place>) {
    let folder = Folder::new();
    let (_, places) = open(&folder).write(&VALUES).unwrap();
    (folder, places)
}

fn read_after_a_restart(folder: &Arc<Folder>, places: &[Place]) -> io::Result<Vec<Bytes>> {
    let packs = open(folder);
    places.iter().map(|place| packs.claim(place)?.read(place)).collect()
}

#[test]
fn a_pack_and_its_name_are_synced_before_anything_can_refer_to_it() {
    let (folder, places) = one_pack();
    assert!(folder.watch.lock().changes.ends_with(&["write", "sync", "sync the folder"]));
    assert_eq!(read_after_a_restart(&folder, &places).unwrap(), VALUES);
}

#[test]
fn a_pack_that_is_missing_cut_or_damaged_at_any_byte_is_refused_by_name() {
    let (folder, places) = one_pack();
    let whole = folder.get(FIRST);
    let refusal = || read_after_a_restart(&folder, &places).unwrap_err();
    for at in 0..whole.len() {
        folder.put(FIRST, &whole[..at]);
        assert!(folder.damaged_at(FIRST, &refusal()) <= at);
        let mut damaged = whole.clone();
        damaged[at] ^= 4;
        folder.put(FIRST, &damaged);
        assert!(refusal().to_string().starts_with(&folder.path(FIRST)), "byte {at}: {}", refusal());
    }
    folder.remove(FIRST).unwrap();
    assert_eq!(refusal().to_string(), format!("{} is missing", folder.path(FIRST)));
}

#[test]
fn a_newer_version_is_refused() {
    let (folder, places) = one_pack();
    folder.put(FIRST, b"CRNSPAK\0\x02\0\0\0");
    let error = read_after_a_restart(&folder, &places).unwrap_err();
    assert!(error.to_string().starts_with(&format!("{} has format version 2", folder.path(FIRST))), "{error}");
}

#[test]
fn damage_found_while_serving_stops_the_node() {
    let (folder, halt) = (Folder::new(), Halt::default());
    let (pack, places) = Packs::open(folder.clone(), halt.clone()).unwrap().write(&VALUES).unwrap();
    folder.put(FIRST, &folder.get(FIRST).to_ascii_uppercase());
    assert!(pack.read(&places[0]).is_err());
    assert_eq!(folder.damaged_at(FIRST, &halt.raised().now_or_never().unwrap()), 12);
}

#[test]
fn a_start_removes_the_packs_that_no_snapshot_claims_and_no_others() {
    let (folder, places) = one_pack();
    open(&folder).write(&VALUES).unwrap();
    let packs = open(&folder);
    let claimed = packs.claim(&places[0]).unwrap();
    packs.give_up_unclaimed();
    packs.remove_unused().unwrap();
    assert_eq!(folder.list().unwrap(), ["lock", FIRST]);
    drop(claimed);
    packs.remove_unused().unwrap();
    assert_eq!(folder.list().unwrap(), ["lock"]);
}
