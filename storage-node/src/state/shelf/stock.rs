//! A node's shelves: which are in use, and when each is worth merging.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cornus_consensus::Halt;
use parking_lot::Mutex;

use super::{Lasting, Shelf, Shelves};

/// What a merge that is not of the whole shelf may write, about.
const ORDINARY_MERGE_BYTES: u64 = 1 << 30;

pub(crate) struct Stock {
    shelves: Arc<dyn Shelves>,
    halt: Halt,
    /// Every lasting shelf on the disk. One that no table or transfer holds is removed.
    lasting: Mutex<BTreeMap<u64, Weak<Stocked>>>,
}

pub(crate) struct Stocked {
    pub(in crate::state) shelf: Box<dyn Shelf>,
    halt: Halt,
    upkeep: Mutex<Upkeep>,
}

#[derive(Default)]
struct Upkeep {
    /// The size of its rows, about, if some have come since the last merge.
    unmerged: Option<u64>,
    /// What the last whole merge could not free.
    overhead_bytes: u64,
}

impl Stock {
    /// A row that cannot be read back raises `halt`, so that another replica serves it. It blocks.
    pub(crate) fn open(shelves: Arc<dyn Shelves>, halt: Halt) -> io::Result<Self> {
        let lasting = shelves.list()?.into_iter().map(|number| (number, Weak::new())).collect();
        Ok(Self { shelves, halt, lasting: Mutex::new(lasting) })
    }

    pub(in crate::state) fn creates_lasting(&self) -> bool {
        self.shelves.creates_lasting()
    }

    pub(in crate::state) fn create(&self) -> io::Result<Arc<Stocked>> {
        Ok(self.hold(self.shelves.create()?))
    }

    pub(in crate::state) fn claim(&self, number: u64) -> io::Result<Arc<Stocked>> {
        Ok(self.hold(self.shelves.open(number)?))
    }

    fn hold(&self, shelf: Box<dyn Shelf>) -> Arc<Stocked> {
        let held = Arc::new(Stocked { shelf, halt: self.halt.clone(), upkeep: Mutex::default() });
        if let Some(lasting) = held.shelf.lasting() {
            self.lasting.lock().insert(lasting.number(), Arc::downgrade(&held));
        }
        held
    }

    pub(crate) fn has_unused(&self) -> bool {
        self.lasting.lock().values().any(|held| held.strong_count() == 0)
    }

    /// Only once every snapshot has been loaded. It blocks.
    pub(crate) fn remove_unused(&self) -> io::Result<()> {
        let unused: Vec<_> = self.lasting.lock().extract_if(.., |_, held| held.strong_count() == 0).collect();
        unused.into_iter().try_for_each(|(number, _)| self.shelves.remove(number))
    }

    pub(crate) fn unmerged(&self) -> Vec<Arc<Stocked>> {
        let held: Vec<_> = self.lasting.lock().values().filter_map(Weak::upgrade).collect();
        held.into_iter().filter(|held| held.upkeep.lock().unmerged.is_some()).collect()
    }
}

impl Stocked {
    pub(in crate::state) fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.shelf.get(key).inspect_err(|error| self.note_failure(error))
    }

    /// A lack of descriptors is no reason to halt.
    pub(in crate::state) fn note_failure(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof) {
            self.halt.raise(error);
        }
    }

    /// Asks for a merge, and says how large its rows are by now.
    pub(in crate::state) fn has_changed(&self, row_bytes: u64) {
        self.upkeep.lock().unmerged = Some(row_bytes);
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.shelf.lasting().map_or(0, Lasting::disk_bytes)
    }

    /// Whether it takes much more room than rows of this size need.
    pub(in crate::state) fn is_wasteful(&self, row_bytes: u64, slack: u64) -> bool {
        self.disk_bytes() > 2 * row_bytes + self.upkeep.lock().overhead_bytes + slack
    }

    /// It leaves out what `free_bytes` may not be enough for, since a full disk stops the node. It blocks.
    pub(crate) fn merge(&self, slack: u64, free_bytes: u64) -> io::Result<()> {
        let has_room = |row_bytes: &mut u64| free_bytes > ORDINARY_MERGE_BYTES.min(*row_bytes);
        let unmerged = self.upkeep.lock().unmerged.take_if(has_room);
        let Some((lasting, row_bytes)) = self.shelf.lasting().zip(unmerged) else { return Ok(()) };
        let wholly = self.is_wasteful(row_bytes, slack) && free_bytes > row_bytes + row_bytes / 2;
        lasting.merge(wholly)?;
        if wholly {
            self.upkeep.lock().overhead_bytes = lasting.disk_bytes().saturating_sub(row_bytes);
        }
        Ok(())
    }
}
