//! Shelves on sled. Its flush is not durable on Linux, so they do not last.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::{LsmShelves, Rows, Shelf, Shelves};

const CACHE_BYTES: u64 = 32 << 20;

pub(crate) struct SledShelves {
    db: sled::Db,
    created: AtomicU64,
    /// A partition that has one of these keeps it.
    lasting: LsmShelves,
}

impl SledShelves {
    pub(crate) fn open(data_dir: &Path) -> io::Result<Self> {
        Self::clear(data_dir)?;
        let db = sled::Config::new().path(data_dir.join("sled")).cache_capacity(CACHE_BYTES).open();
        let db = db.map_err(|error| cannot_rebuild(data_dir, error.into()))?;
        Ok(Self { db, created: AtomicU64::new(0), lasting: LsmShelves::new(data_dir) })
    }

    /// Removes what an earlier run left.
    pub(crate) fn clear(data_dir: &Path) -> io::Result<()> {
        let folder = data_dir.join("sled");
        let removed = match std::fs::symlink_metadata(&folder) {
            Ok(found) if found.is_dir() => std::fs::remove_dir_all(folder),
            Ok(_) => std::fs::remove_file(folder),
            Err(_) => Ok(()),
        };
        removed.map_err(|error| cannot_rebuild(data_dir, error))
    }
}

fn cannot_rebuild(data_dir: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot rebuild {}: {error}", data_dir.join("sled").display()))
}

impl Shelves for SledShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        let name = format!("shelf-{}", self.created.fetch_add(1, Ordering::Relaxed));
        Ok(Box::new(SledShelf { db: self.db.clone(), tree: self.db.open_tree(name)? }))
    }

    fn list(&self) -> io::Result<Vec<u64>> {
        self.lasting.list()
    }

    fn open(&self, number: u64) -> io::Result<Box<dyn Shelf>> {
        self.lasting.open(number)
    }

    fn remove(&self, number: u64) -> io::Result<()> {
        self.lasting.remove(number)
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

    fn rows_from(&self, key: &[u8]) -> Rows {
        let rows = self.tree.range(key..);
        Box::new(rows.map(|row| Ok(row.map(|(key, value)| (Bytes::from_owner(key), Bytes::from_owner(value)))?)))
    }

    fn write(&self, rows: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        for (key, value) in rows {
            match value {
                Some(value) => self.tree.insert(&key[..], &value[..])?,
                None => self.tree.remove(key)?,
            };
        }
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
