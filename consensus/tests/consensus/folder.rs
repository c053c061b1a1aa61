//! A real folder that is watched, and can be made to fail.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use cornus_consensus::disk::{Disk, File, OsDisk};
use parking_lot::Mutex;
use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;

pub struct Folder {
    disk: OsDisk,
    pub watch: Arc<Mutex<Watch>>,
    root: TempDir,
}

#[derive(Default)]
pub struct Watch {
    /// After this many more changes every one fails, as if the process had died.
    pub changes_left: Option<usize>,
    pub fail_next_sync: bool,
    /// Every change that was tried, in order.
    pub changes: Vec<&'static str>,
    pub largest_read: usize,
}

impl Watch {
    fn change(&mut self, what: &'static str) -> io::Result<()> {
        self.changes.push(what);
        if self.changes_left == Some(0) || (what == "sync" && std::mem::take(&mut self.fail_next_sync)) {
            return Err(io::Error::other(format!("the disk failed to {what}")));
        }
        self.changes_left = self.changes_left.map(|left| left - 1);
        Ok(())
    }
}

impl Folder {
    pub fn new() -> Arc<Self> {
        let root = TempDir::new().unwrap();
        Arc::new(Self { disk: OsDisk::open(root.path()).unwrap(), watch: Arc::default(), root })
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.at(name)).unwrap()
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        std::fs::write(self.at(name), bytes).unwrap();
    }

    /// The offset at which an error says that this file is damaged.
    pub fn damaged_at(&self, name: &str, error: &io::Error) -> usize {
        let (message, start) = (error.to_string(), format!("{} is damaged at offset ", self.path(name)));
        let offset = message.strip_prefix(&start).and_then(|rest| rest.split(':').next()?.parse().ok());
        offset.unwrap_or_else(|| panic!("it does not name {name} and an offset: {message}"))
    }

    fn watched(&self, file: Arc<dyn File>) -> Arc<dyn File> {
        Arc::new(Watched { file, watch: self.watch.clone() })
    }
}

impl Disk for Folder {
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.watch.lock().change("create")?;
        Ok(self.watched(self.disk.create(name)?))
    }

    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn File>>> {
        Ok(self.disk.open(name)?.map(|file| self.watched(file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.watch.lock().change("rename")?;
        self.disk.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.watch.lock().change("remove")?;
        self.disk.remove(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list()
    }

    /// No test cuts the power, so a sync is only noted.
    fn sync(&self) -> io::Result<()> {
        self.watch.lock().change("sync the folder")
    }

    fn path(&self, name: &str) -> String {
        self.disk.path(name)
    }
}

struct Watched {
    file: Arc<dyn File>,
    watch: Arc<Mutex<Watch>>,
}

impl File for Watched {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut watch = self.watch.lock();
        watch.largest_read = watch.largest_read.max(buffer.len());
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.watch.lock().change("write")?;
        self.file.write_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.watch.lock().change("truncate")?;
        self.file.truncate(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.watch.lock().change("sync")
    }
}

pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
