//! Where rows go when they leave memory: sled, or a map under simulation.
//!
//! sled is never the only copy. Its flush is not durable on Linux, so every start throws its folder
//! away and rebuilds it from the snapshots and the log.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

const SLED_CACHE_BYTES: u64 = 32 << 20;
/// A larger value goes to a file of its own. sled rewrites a value's neighbours with it, and holds
/// many times its cache's size of them in memory.
const LARGEST_INLINE_BYTES: usize = 16 << 10;
/// The first byte of what sled holds: the value follows, or its file's number.
const INLINE: u8 = 0;
const IN_FILE: u8 = 1;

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
    folder: PathBuf,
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
        Ok(Self {
            db: db.map_err(|error| in_folder(error.into()))?,
            folder: folder.to_owned(),
            created: AtomicU64::new(0),
        })
    }
}

impl Shelves for SledShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        let name = format!("shelf-{}", self.created.fetch_add(1, Ordering::Relaxed));
        let files = self.folder.join(&name);
        std::fs::create_dir(&files).map_err(|error| in_file(&files, error))?;
        Ok(Box::new(SledShelf { db: self.db.clone(), tree: self.db.open_tree(name)?, files, next_file: Mutex::new(0) }))
    }
}

struct SledShelf {
    db: sled::Db,
    tree: sled::Tree,
    files: PathBuf,
    /// Held from looking a row up until its file is read, so that no put removes it meanwhile.
    next_file: Mutex<u64>,
}

fn in_file(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot use {}: {error}", path.display()))
}

impl SledShelf {
    fn file_of(&self, stored: &[u8]) -> Option<PathBuf> {
        let number = stored.strip_prefix(&[IN_FILE])?.try_into().ok()?;
        Some(self.files.join(u64::from_le_bytes(number).to_string()))
    }

    fn value_of(&self, stored: &[u8]) -> io::Result<Bytes> {
        match self.file_of(stored) {
            Some(path) => std::fs::read(&path).map(Bytes::from).map_err(|error| in_file(&path, error)),
            None => Ok(Bytes::copy_from_slice(stored.get(1..).unwrap_or_default())),
        }
    }
}

impl Shelf for SledShelf {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let _reading = self.next_file.lock();
        self.tree.get(key)?.map(|stored| self.value_of(&stored)).transpose()
    }

    fn first_from(&self, key: &[u8]) -> io::Result<Option<(Bytes, Bytes)>> {
        let _reading = self.next_file.lock();
        let first = self.tree.range(key..).next().transpose()?;
        first.map(|(key, stored)| Ok((Bytes::from_owner(key), self.value_of(&stored)?))).transpose()
    }

    fn put(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        let mut next_file = self.next_file.lock();
        let replaced = match value {
            Some(value) if value.len() > LARGEST_INLINE_BYTES => {
                *next_file += 1;
                let path = self.files.join(next_file.to_string());
                std::fs::write(&path, value).map_err(|error| in_file(&path, error))?;
                self.tree.insert(key, [&[IN_FILE][..], &next_file.to_le_bytes()].concat())?
            }
            Some(value) => self.tree.insert(key, [&[INLINE], value].concat())?,
            None => self.tree.remove(key)?,
        };
        let Some(path) = replaced.and_then(|stored| self.file_of(&stored)) else { return Ok(()) };
        std::fs::remove_file(&path).map_err(|error| in_file(&path, error))
    }
}

impl Drop for SledShelf {
    fn drop(&mut self) {
        let dropped = self.db.drop_tree(self.tree.name()).map_err(io::Error::from);
        if let Err(error) = dropped.and_then(|_| std::fs::remove_dir_all(&self.files)) {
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
