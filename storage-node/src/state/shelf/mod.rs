//! Where small rows go when they leave memory.
//!
//! A *lasting* shelf outlives the process, so a snapshot need hold only the rows that differ from it.
//! Any other is thrown away at each start, and rebuilt from snapshots that hold everything.

mod lsm;
mod memory;
mod sled;
mod stock;

use std::io;

use bytes::Bytes;
pub(crate) use lsm::LsmShelves;
pub use memory::MemoryShelves;
pub(crate) use sled::SledShelves;
pub(crate) use stock::{Stock, Stocked};

/// In key order.
#[doc(hidden)]
pub type Rows = Box<dyn Iterator<Item = io::Result<(Bytes, Bytes)>> + Send>;

/// Gives a shelf's rows as they were when it was made.
#[doc(hidden)]
pub type View = Box<dyn Fn() -> Rows + Send + Sync>;

/// Every method that returns an error blocks.
pub trait Shelves: Send + Sync {
    /// An empty shelf. Unless it lasts, its rows go when it is dropped.
    fn create(&self) -> io::Result<Box<dyn Shelf>>;

    /// Whether the shelves that it creates last.
    #[doc(hidden)]
    fn creates_lasting(&self) -> bool {
        false
    }

    /// The numbers of the lasting shelves that there are.
    #[doc(hidden)]
    fn list(&self) -> io::Result<Vec<u64>> {
        Ok(Vec::new())
    }

    #[doc(hidden)]
    fn open(&self, _number: u64) -> io::Result<Box<dyn Shelf>> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "a snapshot rests on a shelf, and none lasts here"))
    }

    #[doc(hidden)]
    fn remove(&self, _number: u64) -> io::Result<()> {
        Ok(())
    }
}

#[doc(hidden)]
pub trait Shelf: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    fn rows_from(&self, key: &[u8]) -> Rows;

    /// `None` deletes. A lasting shelf makes them all durable, or after a crash has none of them.
    fn write(&self, rows: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()>;

    fn lasting(&self) -> Option<&dyn Lasting> {
        None
    }
}

#[doc(hidden)]
pub trait Lasting {
    fn number(&self) -> u64;

    fn view(&self) -> View;

    fn disk_bytes(&self) -> u64;

    /// Merges its files as far as quick reads need, or `wholly`, which frees what has been replaced.
    fn merge(&self, wholly: bool) -> io::Result<()>;
}
