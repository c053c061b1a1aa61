//! Files of large values. Snapshots refer to them, so a value is written once however many
//! snapshots it outlives.
//!
//! ```text
//! "CRNSPAK\0" | version u32 | values
//! ```
//!
//! A value's place and checksum are in whatever refers to it. A pack never changes, and is deleted
//! once no state, snapshot or transfer holds it. Every function that returns an error blocks.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use cornus_proto::{PackedRow, Place, TableRow};
use parking_lot::Mutex;

use crate::Halt;
use crate::disk::{Disk, File, PacedWriter, check_version, damaged};
use crate::snapshot::Item;

const MAGIC: &[u8; 8] = b"CRNSPAK\0";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 12;

fn name(number: u64) -> String {
    format!("values-{number:012}.pack")
}

fn number(name: &str) -> Option<u64> {
    name.strip_prefix("values-")?.strip_suffix(".pack")?.parse().ok()
}

/// All of a node's packs.
pub struct Packs {
    folder: Arc<Folder>,
    /// Those that were there at the start, until the snapshots have claimed theirs.
    found: Mutex<BTreeMap<u64, Option<Pack>>>,
    next: AtomicU64,
}

struct Folder {
    disk: Arc<dyn Disk>,
    halt: Halt,
    unused: Mutex<Vec<u64>>,
}

/// Keeps one file from being deleted.
#[derive(Clone)]
pub struct Pack(Arc<Held>);

struct Held {
    folder: Arc<Folder>,
    number: u64,
    bytes: u64,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.folder.unused.lock().push(self.number);
    }
}

impl Packs {
    /// A value that cannot be read back raises `halt`, so that another replica serves it.
    pub fn open(disk: Arc<dyn Disk>, halt: Halt) -> io::Result<Self> {
        let found: BTreeMap<_, _> = disk.list()?.iter().filter_map(|name| Some((number(name)?, None))).collect();
        let next = found.last_key_value().map_or(0, |(&last, _)| last).saturating_add(1);
        let folder = Arc::new(Folder { disk, halt, unused: Mutex::default() });
        Ok(Self { folder, found: Mutex::new(found), next: AtomicU64::new(next) })
    }

    /// Puts the values durably into a new pack.
    pub fn write<'a>(&self, values: impl IntoIterator<Item = &'a Bytes>) -> io::Result<(Pack, Vec<Place>)> {
        let pack = self.next.fetch_add(1, Ordering::Relaxed);
        let mut file = PacedWriter::new(self.folder.disk.create(&name(pack))?);
        file.append(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let place = |value: &Bytes| {
            let place =
                Place { pack, offset: file.end(), length: value.len() as u32, checksum: crc32fast::hash(value) };
            file.append(value).map(|()| place)
        };
        let places = values.into_iter().map(place).collect::<io::Result<_>>()?;
        let bytes = file.end() - HEADER_BYTES;
        file.finish()?;
        self.folder.disk.sync()?;
        Ok((self.hold(pack, bytes), places))
    }

    /// At the start: the pack that a snapshot refers to, once the value there has been checked.
    pub fn claim(&self, place: &Place) -> io::Result<Pack> {
        let known = self.found.lock().get(&place.pack).cloned().flatten();
        let pack = match known {
            Some(pack) => pack,
            None => {
                let bytes = self.folder.check_header(place.pack)?;
                let mut found = self.found.lock();
                found.entry(place.pack).or_default().get_or_insert_with(|| self.hold(place.pack, bytes)).clone()
            }
        };
        pack.read(place).map(|_| pack)
    }

    /// Once every snapshot has been loaded. The rest were written after them, or were about to go.
    pub fn give_up_unclaimed(&self) {
        let found = std::mem::take(&mut *self.found.lock());
        let unclaimed: Vec<_> =
            found.into_iter().filter_map(|(number, pack)| pack.is_none().then_some(number)).collect();
        self.folder.unused.lock().extend(unclaimed);
    }

    pub fn has_unused(&self) -> bool {
        !self.folder.unused.lock().is_empty()
    }

    /// A deletion that a crash undoes is done again at the next start.
    pub fn remove_unused(&self) -> io::Result<()> {
        let unused = std::mem::take(&mut *self.folder.unused.lock());
        unused.into_iter().try_for_each(|number| self.folder.disk.remove(&name(number)))
    }

    fn hold(&self, number: u64, bytes: u64) -> Pack {
        Pack(Arc::new(Held { folder: self.folder.clone(), number, bytes }))
    }
}

impl Folder {
    /// Returns the bytes after the header.
    fn check_header(&self, number: u64) -> io::Result<u64> {
        let (header, size) = self.read(self.disk.open(&name(number))?, number, 0, HEADER_BYTES as u32)?;
        let path = self.disk.path(&name(number));
        let version = header.strip_prefix(MAGIC).and_then(|version| version.try_into().ok());
        let version = version.ok_or_else(|| damaged(&path, 0, "it is not a pack of values"))?;
        check_version(&path, u32::from_le_bytes(version), VERSION).map(|()| size - HEADER_BYTES)
    }

    /// Also returns the file's size.
    fn read(&self, file: Option<Arc<dyn File>>, number: u64, offset: u64, length: u32) -> io::Result<(Vec<u8>, u64)> {
        let name = name(number);
        let missing = || io::Error::new(io::ErrorKind::InvalidData, format!("{} is missing", self.disk.path(&name)));
        let file = file.ok_or_else(missing)?;
        let size = file.size()?;
        if offset.saturating_add(length.into()) > size {
            return Err(damaged(&self.disk.path(&name), size, "it ends early"));
        }
        let mut bytes = vec![0; length as usize];
        file.read_at(&mut bytes, offset).map(|()| (bytes, size))
    }
}

impl Pack {
    pub fn number(&self) -> u64 {
        self.0.number
    }

    /// Of all its values, in use or not.
    pub fn bytes(&self) -> u64 {
        self.0.bytes
    }

    pub fn read(&self, place: &Place) -> io::Result<Bytes> {
        let Held { folder, number, .. } = &*self.0;
        // Files are not kept open, since there can be thousands. A lack of descriptors is no reason to halt.
        let file = folder.disk.open(&name(*number))?;
        let checked = folder.read(file, *number, place.offset, place.length).and_then(|(value, _)| {
            let wrong = || damaged(&folder.disk.path(&name(*number)), place.offset, "a value fails its checksum");
            (crc32fast::hash(&value) == place.checksum).then(|| value.into()).ok_or_else(wrong)
        });
        checked.inspect_err(|error| folder.halt.raise(error))
    }
}

/// The items with each packed row's value in place of the reference to it.
pub fn unpack(
    items: impl Iterator<Item = io::Result<Item>>,
    packs: Vec<Pack>,
) -> impl Iterator<Item = io::Result<Item>> {
    let packs: BTreeMap<_, _> = packs.into_iter().map(|pack| (pack.number(), pack)).collect();
    items.map(move |item| match item? {
        Item::Packed(PackedRow { key, place }) => {
            let pack = packs.get(&place.pack).ok_or_else(|| io::Error::other("a snapshot has let go of a pack"))?;
            Ok(Item::Row(TableRow { key, value: pack.read(&place)? }))
        }
        item => Ok(item),
    })
}
