//! Where small rows go when they leave memory: sled, or a map under simulation.
//!
//! sled is never the only copy. Its flush is not durable on Linux, so every start throws its folder
//! away and rebuilds it from the snapshots and the log.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

const SLED_CACHE_BYTES: u64 = 32 << 20;

pub trait Shelves: Send + Sync {
    /// An empty shelf, whose rows go when it is dropped.
    fn create(&self) -> io::Result<Box<dyn Shelf>>;
}

pub trait Shelf: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;
    /// The first row at or after `key`.
    fn first_from(&self, key: &[u8]) -> io::Result<Option<(Bytes, Bytes)>>;
    fn put(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()>;
}

pub(crate) struct SledShelves {
    db: sled::Db,
    created: AtomicU64,
}

impl SledShelves {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        let in_folder =
            |error: io::Error| io::Error::new(error.kind(), format!("cannot rebuild {}: {error}", folder.display()));
        match std::fs::symlink_metadata(folder) {
            Ok(found) if found.is_dir() => std::fs::remove_dir_all(folder).map_err(in_folder)?,
            Ok(_) => std::fs::remove_file(folder).map_err(in_folder)?,
            Err(_) => {}
        }
        let db = sled::Config::new().path(folder).cache_capacity(SLED_CACHE_BYTES).open();
        Ok(Self { db: db.map_err(|error| in_folder(error.into()))?, created: AtomicU64::new(0) })
    }
}

impl Shelves for SledShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        let name = format!("shelf-{}", self.created.fetch_add(1, Ordering::Relaxed));
        Ok(Box::new(SledShelf { db: self.db.clone(), tree: self.db.open_tree(name)? }))
    }
}

struct SledShelf {
    db: sled::Db,
    tree: sled::Tree,
}

impl Shelf for SledShelf {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.tree.get(key)?.map(Bytes::from_owner))
    }

    fn first_from(&self, key: &[u8]) -> io::Result<Option<(Bytes, Bytes)>> {
        let first = self.tree.range(key..).next().transpose()?;
        Ok(first.map(|(key, value)| (Bytes::from_owner(key), Bytes::from_owner(value))))
    }

    fn put(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        match value {
            Some(value) => self.tree.insert(key, value)?,
            None => self.tree.remove(key)?,
        };
        Ok(())
    }
}

impl Drop for SledShelf {
    fn drop(&mut self) {
        if let Err(error) = self.db.drop_tree(self.tree.name()) {
            tracing::warn!("sled keeps a replaced state until the next start: {error}");
        }
    }
}

#[derive(Debug, Default)]
pub struct MemoryShelves;

impl Shelves for MemoryShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        Ok(Box::new(Mutex::new(BTreeMap::new())))
    }
}

impl Shelf for Mutex<BTreeMap<Bytes, Bytes>> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.lock().get(key).cloned())
    }

    fn first_from(&self, key: &[u8]) -> io::Result<Option<(Bytes, Bytes)>> {
        Ok(self.lock().range(Bytes::copy_from_slice(key)..).next().map(|(key, value)| (key.clone(), value.clone())))
    }

    fn put(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        match value {
            Some(value) => self.lock().insert(Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)),
            None => self.lock().remove(key),
        };
        Ok(())
    }
}
