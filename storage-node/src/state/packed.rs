//! The rows of one table whose values lie in packs, and how much of each pack they still use.

use std::io;

use bytes::Bytes;
use cornus_consensus::packs::Pack;
use cornus_proto::Place;
use imbl::OrdMap;

use super::overlay::entries_from;

#[derive(Clone, Default)]
pub(super) struct Packed {
    places: OrdMap<Bytes, Place>,
    /// Each with the bytes that are in use. It is let go with the last of them.
    packs: OrdMap<u64, (Pack, u64)>,
    used_bytes: u64,
    pack_bytes: u64,
}

impl Packed {
    pub(super) fn place(&self, key: &[u8]) -> Option<Place> {
        self.places.get(key).copied()
    }

    pub(super) fn places_from(&self, key: Bytes) -> impl Iterator<Item = (Bytes, Place)> + use<> {
        entries_from(self.places.clone(), key)
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub(super) fn read(&self, place: &Place) -> io::Result<Bytes> {
        self.packs.get(&place.pack).ok_or_else(|| io::Error::other("a table has let go of a pack"))?.0.read(place)
    }

    /// The key is copied, so that it does not pin the message that it came in.
    pub(super) fn insert(&mut self, key: &[u8], pack: &Pack, place: Place) {
        self.remove(key);
        let (_, used) = self.packs.entry(place.pack).or_insert_with(|| {
            self.pack_bytes += pack.bytes();
            (pack.clone(), 0)
        });
        *used += u64::from(place.length);
        self.used_bytes += u64::from(place.length);
        self.places.insert(Bytes::copy_from_slice(key), place);
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        let Some(place) = self.places.remove(key) else { return };
        let Some((pack, used)) = self.packs.get_mut(&place.pack) else { return };
        *used -= u64::from(place.length);
        self.used_bytes -= u64::from(place.length);
        if *used == 0 {
            self.pack_bytes -= pack.bytes();
            self.packs.remove(&place.pack);
        }
    }

    pub(super) fn packs(&self) -> Vec<Pack> {
        self.packs.values().map(|(pack, _)| pack.clone()).collect()
    }

    /// What a snapshot saves by naming places and not values.
    pub(super) fn saved_bytes(&self) -> u64 {
        self.used_bytes.saturating_sub((self.places.len() * size_of::<Place>()) as u64)
    }

    /// Checkpoint segments die in the order in which they came, a pack at a time, and never get here.
    pub(super) fn is_wasteful(&self, slack: u64) -> bool {
        self.pack_bytes > 2 * self.used_bytes + slack
    }

    /// The rows of packs that are mostly unused, until they come to this many bytes.
    pub(super) fn stragglers(&self, most_bytes: u64) -> Vec<(Bytes, Place)> {
        let mut bytes = 0;
        let sparse = self.packs.iter().filter(|(_, (pack, used))| 2 * used < pack.bytes());
        let chosen = sparse.take_while(|(_, (_, used))| {
            bytes += used;
            bytes - used < most_bytes
        });
        let chosen: Vec<_> = chosen.map(|(&number, _)| number).collect();
        let rows = self.places.iter().filter(|(_, place)| chosen.binary_search(&place.pack).is_ok());
        rows.map(|(key, place)| (key.clone(), *place)).collect()
    }
}
