//! The shelves of a data folder that nothing may change.

use std::path::Path;
use std::{fs, io};

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::state::LsmShelves;
use crate::{MemoryShelves, Shelf, Shelves};

/// Opening a shelf deletes its leftover files, so it is opened in a folder of links to them.
pub(super) struct Linked {
    original: LsmShelves,
    folders: Mutex<Vec<TempDir>>,
}

impl Linked {
    pub(super) fn new(data_dir: &Path) -> Self {
        Self { original: LsmShelves::new(data_dir), folders: Mutex::default() }
    }
}

impl Shelves for Linked {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        MemoryShelves.create()
    }

    fn open(&self, number: u64) -> io::Result<Box<dyn Shelf>> {
        let (original, folder) = (self.original.folder(number), tempfile::tempdir()?);
        let linked = LsmShelves::new(folder.path());
        self.folders.lock().push(folder);
        let shelf = link(&original, &linked.folder(number)).and_then(|()| linked.open(number));
        shelf.map_err(|error| io::Error::new(error.kind(), format!("cannot read {}: {error}", original.display())))
    }
}

fn link(original: &Path, copy: &Path) -> io::Result<()> {
    if !fs::metadata(original)?.is_dir() {
        return std::os::unix::fs::symlink(original.canonicalize()?, copy);
    }
    fs::create_dir(copy)?;
    fs::read_dir(original)?.try_for_each(|entry| {
        let name = entry?.file_name();
        link(&original.join(&name), &copy.join(&name))
    })
}
