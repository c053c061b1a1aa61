//! Keys that land on a chosen partition.

use cornus_net::Cluster;

/// The keys of one run: its prefix, a `{tag}` that picks the partition, a table, and numbers.
pub(crate) struct Keyspace {
    stems: Vec<Key>,
}

impl Keyspace {
    pub(super) fn new(cluster: &Cluster, prefix: &str) -> Self {
        let mut stems = vec![None; cluster.partitions as usize];
        let (mut missing, mut tag) = (stems.len(), 0_u32);
        while missing > 0 {
            let stem = Key::EMPTY.bytes(format!("{prefix}{{{tag}}}").as_bytes());
            missing -= usize::from(stems[cluster.partition_of(stem.as_ref()) as usize].replace(stem).is_none());
            tag += 1;
        }
        Self { stems: stems.into_iter().flatten().collect() }
    }

    pub(super) fn partitions(&self) -> u32 {
        self.stems.len() as u32
    }

    /// What all the run's keys on this partition begin with.
    pub(super) fn stem(&self, partition: u32) -> Key {
        self.stems[partition as usize]
    }

    /// Keys sort as their `ids` do. With fewer ids it is the prefix of those with more.
    pub(super) fn key(&self, partition: u32, table: u8, ids: &[u32]) -> Key {
        ids.iter().fold(self.stem(partition).bytes(&[table]), |key, &id| key.id(id))
    }

    /// The numbers that [`Self::key`] was given.
    pub(super) fn ids(key: &[u8]) -> Vec<u32> {
        let digits = key.iter().position(|&byte| byte == b'}').and_then(|end| key.get(end + 2..)).unwrap_or_default();
        digits.chunks(ID_DIGITS).filter_map(|id| u32::from_str_radix(str::from_utf8(id).ok()?, 16).ok()).collect()
    }
}

const ID_DIGITS: usize = 8;

/// Built on the stack, with no formatting machinery: one is made for every operation.
#[derive(Clone, Copy)]
pub(crate) struct Key {
    bytes: [u8; 79],
    length: u8,
}

impl Key {
    const EMPTY: Self = Self { bytes: [0; 79], length: 0 };

    fn bytes(mut self, more: &[u8]) -> Self {
        self.bytes[self.length.into()..][..more.len()].copy_from_slice(more);
        self.length += more.len() as u8;
        self
    }

    fn id(self, id: u32) -> Self {
        let digit = |place| b"0123456789abcdef"[(id >> (4 * (ID_DIGITS - 1 - place))) as usize & 15];
        self.bytes(&std::array::from_fn::<u8, ID_DIGITS, _>(digit))
    }

    /// The first key after all that begin with this one.
    pub(super) fn end(&self) -> Vec<u8> {
        cornus_proto::prefix_end(self.as_ref())
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::workload) fn keyspace(partitions: u32) -> Keyspace {
        let file = format!("name = 'keys'\nbackend = 'redis://127.0.0.1:1'\npartitions = {partitions}");
        Keyspace::new(&Cluster::parse(&file, ".".as_ref()).unwrap(), "bench-0123abcd/")
    }

    #[test]
    fn keys_land_on_their_partition_and_give_their_ids_back() {
        let (keys, ids) = (keyspace(1024), [0, 9, 10, 255, 4096, u32::MAX]);
        for partition in 0..1024 {
            let key = keys.key(partition, b't', &ids);
            assert_eq!(cornus_proto::partition_of(key.as_ref(), 1024), partition);
            assert_eq!(Keyspace::ids(key.as_ref()), ids);
        }
        assert!(ids.map(|id| keys.key(0, b't', &[id]).as_ref().to_vec()).is_sorted());
    }
}
