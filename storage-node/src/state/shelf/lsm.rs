//! Lasting shelves, a folder each, on fjall's LSM tree.
//!
//! The node has a log and threads of its own, so it uses the tree without fjall's journal and workers.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::{fs, io};

use bytes::Bytes;
use cornus_net::env;
use lsm_tree::compaction::Leveled;
use lsm_tree::config::{BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PinningPolicy};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, Guard, KvSeparationOptions, SeqNo, SequenceNumberCounter,
};
use parking_lot::Mutex;

use super::{Lasting, Rows, Shelf, Shelves, View};

const CACHE_BYTES: u64 = 32 << 20;
const OPEN_FILES: usize = 32;
const FILE_BYTES: u64 = 64 << 20;
/// A larger value lies apart from its key, so that merges do not copy it.
const INLINE_VALUE_BYTES: u32 = 512;
/// Every create looks its key up in vain, on the node's thread. With these, one file in 2,000 is read for it.
const FILTER_BITS_A_KEY: f32 = 16.0;
/// The tree panics on a longer key. No row has one nearly as long.
const KEY_BYTES: usize = u16::MAX as usize;
/// With this many unmerged writes, the next merges them itself.
const MOST_RUNS: usize = 32;

pub(crate) struct LsmShelves {
    data_dir: PathBuf,
    cache: Arc<Cache>,
    files: Arc<DescriptorTable>,
}

impl LsmShelves {
    pub(crate) fn new(data_dir: &Path) -> Self {
        let (cache, files) = (Cache::with_capacity_bytes(CACHE_BYTES), DescriptorTable::new(OPEN_FILES));
        Self { data_dir: data_dir.to_owned(), cache: Arc::new(cache), files: Arc::new(files) }
    }

    pub(crate) fn folder(&self, number: u64) -> PathBuf {
        self.data_dir.join(format!("shelf-{number:016x}"))
    }

    /// Makes it if it is not there.
    fn tree(&self, number: u64) -> io::Result<Box<dyn Shelf>> {
        let (folder, next, visible) =
            (self.folder(number), SequenceNumberCounter::new(1), SequenceNumberCounter::new(1));
        let filter = FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(FILTER_BITS_A_KEY));
        // By default only a quarter of the stale files are rewritten, which of three is none.
        let apart = KvSeparationOptions::default().separation_threshold(INLINE_VALUE_BYTES).age_cutoff(1.0);
        let tree = Config::new(&folder, next.clone(), visible.clone())
            .use_cache(self.cache.clone())
            .use_descriptor_table(Some(self.files.clone()))
            .filter_policy(FilterPolicy::all(filter))
            .filter_block_partitioning_policy(PinningPolicy::all(false))
            .filter_block_pinning_policy(PinningPolicy::all(true))
            .with_kv_separation(Some(apart))
            .open()
            .map_err(|error| failed(&folder, error))?;
        let after = tree.get_highest_seqno().map_or(1, |highest| highest + 1);
        next.set(after);
        visible.set(after);
        let (views, merging) = Default::default();
        Ok(Box::new(LsmShelf { number, folder: folder.into(), tree, next, visible, views, merging }))
    }
}

fn failed(folder: &Path, error: impl Into<lsm_tree::Error>) -> io::Error {
    match error.into() {
        lsm_tree::Error::Io(error) => io::Error::new(error.kind(), format!("cannot use {}: {error}", folder.display())),
        damage => io::Error::new(io::ErrorKind::InvalidData, format!("{} is damaged: {damage}", folder.display())),
    }
}

impl Shelves for LsmShelves {
    fn create(&self) -> io::Result<Box<dyn Shelf>> {
        let shelf = self.tree(env::random())?;
        let synced = fs::File::open(&self.data_dir).and_then(|folder| folder.sync_all());
        synced.map(|()| shelf).map_err(|error| failed(&self.data_dir, error))
    }

    fn creates_lasting(&self) -> bool {
        true
    }

    fn list(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.data_dir)? {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_prefix("shelf-"));
            numbers.extend(name.and_then(|hex| u64::from_str_radix(hex, 16).ok()).filter(|&n| self.folder(n) == path));
        }
        Ok(numbers)
    }

    fn open(&self, number: u64) -> io::Result<Box<dyn Shelf>> {
        // Without this file the tree would begin again, empty.
        let current = self.folder(number).join("current");
        if !current.try_exists()? {
            return Err(io::Error::new(io::ErrorKind::InvalidData, format!("{} is missing", current.display())));
        }
        self.tree(number)
    }

    fn remove(&self, number: u64) -> io::Result<()> {
        fs::remove_dir_all(self.folder(number)).map_err(|error| failed(&self.folder(number), error))
    }
}

struct LsmShelf {
    number: u64,
    folder: Arc<Path>,
    tree: AnyTree,
    next: SequenceNumberCounter,
    visible: SequenceNumberCounter,
    /// What each view reads at.
    views: Mutex<Vec<Weak<SeqNo>>>,
    merging: Mutex<()>,
}

impl LsmShelf {
    /// No view needs what had been replaced before this.
    fn horizon(&self) -> SeqNo {
        let mut views = self.views.lock();
        views.retain(|view| view.strong_count() > 0);
        views.iter().filter_map(Weak::upgrade).map(|at| *at).fold(self.visible.get(), SeqNo::min)
    }

    fn merge_files(&self, wholly: bool) -> lsm_tree::Result<()> {
        let _alone = self.merging.lock();
        if wholly {
            // The first finds out which values are dead, and the second moves the others away from them.
            (0..2).try_for_each(|_| self.tree.major_compact(FILE_BYTES, self.horizon()))?;
        }
        let mut before = None;
        while before.replace(self.tree.current_version().id()) != Some(self.tree.current_version().id()) {
            self.tree.compact(Arc::new(Leveled::default()), self.horizon())?;
        }
        // Or else the files that were merged would stay until the next write.
        let horizon = self.horizon();
        self.tree.get_version_history_lock().maintenance(&self.folder, horizon)
    }
}

fn rows_at(tree: &AnyTree, folder: Arc<Path>, key: &[u8], at: SeqNo) -> Rows {
    Box::new(tree.range(&key[..key.len().min(KEY_BYTES)].., at, None).map(move |row| {
        let (key, value) = row.into_inner().map_err(|error| failed(&folder, error))?;
        Ok((Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)))
    }))
}

impl Shelf for LsmShelf {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let value =
            self.tree.get(&key[..key.len().min(KEY_BYTES)], SeqNo::MAX).map_err(|error| failed(&self.folder, error))?;
        // A copy, since the tree's would keep its whole block in memory.
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn rows_from(&self, key: &[u8]) -> Rows {
        rows_at(&self.tree, self.folder.clone(), key, SeqNo::MAX)
    }

    fn write(&self, rows: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        // Reads would slow down, and the tree's list of files cannot count past 255.
        if self.tree.l0_run_count() >= MOST_RUNS {
            self.merge(false)?;
        }
        let (flushing, at) = (self.tree.get_flush_lock(), self.next.next());
        for (key, value) in rows {
            match value {
                Some(value) => self.tree.insert(key, value, at),
                None => self.tree.remove(key, at),
            };
        }
        self.tree.rotate_memtable();
        self.tree.flush(&flushing, self.horizon()).map(drop).map_err(|error| failed(&self.folder, error))
    }

    fn lasting(&self) -> Option<&dyn Lasting> {
        Some(self)
    }
}

impl Lasting for LsmShelf {
    fn number(&self) -> u64 {
        self.number
    }

    fn view(&self) -> View {
        let mut views = self.views.lock();
        let (at, tree, folder) = (Arc::new(self.visible.get()), self.tree.clone(), self.folder.clone());
        views.push(Arc::downgrade(&at));
        Box::new(move || rows_at(&tree, folder.clone(), &[], *at))
    }

    fn disk_bytes(&self) -> u64 {
        self.tree.disk_space()
    }

    fn merge(&self, wholly: bool) -> io::Result<()> {
        self.merge_files(wholly).map_err(|error| failed(&self.folder, error))
    }
}
