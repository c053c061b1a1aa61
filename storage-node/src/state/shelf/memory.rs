//! Shelves in a map, for programs that run a node with no disk.

use std::io;

use bytes::Bytes;
use imbl::OrdMap;
use parking_lot::Mutex;

use super::{Rows, Shelf, Shelves};
use crate::state::overlay::entries_from;

#[derive(Debug, Default)]
pub struct MemoryShelves;

struct MemoryShelf(Mutex<OrdMap<Bytes, Bytes>>);

impl Shelves for MemoryShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        Ok(Box::new(MemoryShelf(Mutex::default())))
    }
}

impl Shelf for MemoryShelf {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0.lock().get(key).cloned())
    }

    fn rows_from(&self, key: &[u8]) -> Rows {
        Box::new(entries_from(self.0.lock().clone(), Bytes::copy_from_slice(key)).map(Ok))
    }

    fn write(&self, rows: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        let mut held = self.0.lock();
        for (key, value) in rows {
            match value {
                Some(value) => held.insert(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)),
                None => held.remove(&key),
            };
        }
        Ok(())
    }
}
