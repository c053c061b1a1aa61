//! Lasting shelves on a simulated disk, so that they meet its faults. Each write makes the whole file anew.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cornus_consensus::disk::Disk;
use cornus_consensus::snapshot::{self, Item, Reader};
use cornus_net::env;
use cornus_proto::TableRow;
use cornus_storage_node::{Lasting, MemoryShelves, Rows, Shelf, Shelves, View};
use parking_lot::Mutex;

pub struct FileShelves {
    pub disk: Arc<dyn Disk>,
    /// If not, it makes new shelves in memory, as a node on sled does.
    pub creates_lasting: bool,
}

struct FileShelf {
    disk: Arc<dyn Disk>,
    number: u64,
    rows: Mutex<BTreeMap<Bytes, Bytes>>,
}

fn name(number: u64) -> String {
    format!("shelf-{number}")
}

impl Shelves for FileShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        if !self.creates_lasting {
            return MemoryShelves.create();
        }
        let shelf = FileShelf { disk: self.disk.clone(), number: env::random(), rows: Mutex::default() };
        shelf.write(Vec::new())?;
        Ok(Box::new(shelf))
    }

    fn creates_lasting(&self) -> bool {
        self.creates_lasting
    }

    fn list(&self) -> io::Result<Vec<u64>> {
        Ok(self.disk.list()?.iter().filter_map(|name| name.strip_prefix("shelf-")?.parse().ok()).collect())
    }

    fn open(&self, number: u64) -> io::Result<Box<dyn Shelf>> {
        let missing = || io::Error::new(io::ErrorKind::InvalidData, format!("{} is missing", name(number)));
        let mut rows = BTreeMap::new();
        for item in Reader::new(self.disk.open(&name(number))?.ok_or_else(missing)?, self.disk.path(&name(number)))? {
            if let Item::Row(TableRow { key, value }) = item? {
                rows.insert(key, value);
            }
        }
        Ok(Box::new(FileShelf { disk: self.disk.clone(), number, rows: Mutex::new(rows) }))
    }

    fn remove(&self, number: u64) -> io::Result<()> {
        self.disk.remove(&name(number))
    }
}

impl Shelf for FileShelf {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.rows.lock().get(key).cloned())
    }

    fn rows_from(&self, key: &[u8]) -> Rows {
        Box::new(self.rows.lock().clone().split_off(key).into_iter().map(Ok))
    }

    fn write(&self, rows: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        let mut all = self.rows.lock().clone();
        for (key, value) in rows {
            all.remove(&key);
            all.extend(value.map(|value| (key, value)));
        }
        let items = all.clone().into_iter().map(|(key, value)| Ok(Item::Row(TableRow { key, value })));
        snapshot::write(&*self.disk, &name(self.number), items)?;
        *self.rows.lock() = all;
        Ok(())
    }

    fn lasting(&self) -> Option<&dyn Lasting> {
        Some(self)
    }
}

impl Lasting for FileShelf {
    fn number(&self) -> u64 {
        self.number
    }

    fn view(&self) -> View {
        let rows = self.rows.lock().clone();
        Box::new(move || Box::new(rows.clone().into_iter().map(Ok)))
    }

    fn disk_bytes(&self) -> u64 {
        self.rows.lock().iter().map(|(key, value)| (key.len() + value.len()) as u64).sum()
    }

    fn merge(&self, _: bool) -> io::Result<()> {
        Ok(())
    }
}
