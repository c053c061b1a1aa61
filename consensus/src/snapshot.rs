//! Snapshot files, for Raft groups and acceptors alike.
//!
//! ```text
//! "CRNSNAP\0" | version u32 | blocks
//! block: length u32 | crc u32 of (offset, payload) | payload of length-delimited SnapshotItems
//! ```
//!
//! The last item is an end mark, so a shortened file is noticed. Every function here blocks.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
pub use cornus_proto::snapshot_item::Item;
use cornus_proto::{Empty, SnapshotItem};
use prost::Message;

use crate::disk::{Disk, File, PacedWriter, check_version, damaged};

const MAGIC: &[u8; 8] = b"CRNSNAP\0";
const HEADER_BYTES: usize = 12;
const BLOCK_HEADER_BYTES: usize = 8;
const BLOCK_BYTES: usize = 256 * 1024;

/// Files with this ending are unfinished, and are removed at start.
pub const UNFINISHED: &str = ".tmp";

/// A file gets the lowest version that can hold it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    Whole = 1,
    /// It refers to [packs](crate::packs), so it means nothing to another node.
    WithPacks = 2,
    /// It has only the rows that a store beside it lacks.
    WithShelf = 3,
}

/// Writes a whole snapshot and puts it durably in place of the last.
pub fn write(disk: &dyn Disk, name: &str, items: impl Iterator<Item = io::Result<Item>>) -> io::Result<Arc<dyn File>> {
    write_as(Version::Whole, disk, name, items)
}

pub(crate) fn write_as(
    version: Version,
    disk: &dyn Disk,
    name: &str,
    items: impl Iterator<Item = io::Result<Item>>,
) -> io::Result<Arc<dyn File>> {
    let unfinished = format!("{name}{UNFINISHED}");
    let mut file = PacedWriter::new(disk.create(&unfinished)?);
    encode(version, items).try_for_each(|piece| file.append(&piece?))?;
    let file = file.finish()?;
    publish(disk, &unfinished, name).map(|()| file)
}

/// A file's bytes: the header, and then a block at a time.
pub(crate) fn encode(
    version: Version,
    items: impl Iterator<Item = io::Result<Item>>,
) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let (mut items, mut offset) = (items.chain([Ok(Item::End(Empty {}))]), HEADER_BYTES as u64);
    let mut next_block = move || {
        // With room for the item that crosses the limit, which is mostly small.
        let mut block = Vec::with_capacity(BLOCK_BYTES + BLOCK_BYTES / 8);
        block.resize(BLOCK_HEADER_BYTES, 0);
        while block.len() < BLOCK_BYTES
            && let Some(item) = items.next()
        {
            SnapshotItem { item: Some(item?) }.encode_length_delimited(&mut block)?;
        }
        let (header, payload) = block.split_at_mut(BLOCK_HEADER_BYTES);
        header[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&checksum(offset, payload));
        offset += block.len() as u64;
        Ok((block.len() > BLOCK_HEADER_BYTES).then_some(block))
    };
    let header = [&MAGIC[..], &(version as u32).to_le_bytes()].concat();
    std::iter::once(Ok(header)).chain(std::iter::from_fn(move || next_block().transpose()))
}

/// Durably gives a synced file its name.
pub(crate) fn publish(disk: &dyn Disk, from: &str, to: &str) -> io::Result<()> {
    disk.rename(from, to)?;
    disk.sync()
}

/// Yields a snapshot's items, or an error that names the file and the offset.
pub struct Reader {
    file: Arc<dyn File>,
    path: String,
    version: u32,
    size: u64,
    offset: u64,
    block: Bytes,
    ended: bool,
}

impl Reader {
    pub fn new(file: Arc<dyn File>, path: String) -> io::Result<Self> {
        let size = file.size()?;
        let mut reader = Self { file, path, version: 0, size, offset: 0, block: Bytes::new(), ended: false };
        let header = reader.take_bytes(HEADER_BYTES)?;
        if !header.starts_with(MAGIC) {
            return Err(damaged(&reader.path, 0, "it is not a snapshot"));
        }
        reader.version = u32::from_le_bytes([header[8], header[9], header[10], header[11]]);
        check_version(&reader.path, reader.version, Version::WithShelf as u32)?;
        Ok(reader)
    }

    /// Whether it has only the rows that a store beside it lacks.
    #[doc(hidden)]
    pub fn rests_on_shelf(&self) -> bool {
        self.version == Version::WithShelf as u32
    }

    /// An error at the place that has been reached.
    pub fn damaged(&self, what: impl std::fmt::Display) -> io::Error {
        damaged(&self.path, self.offset, what)
    }

    fn take_bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        if length as u64 > self.size - self.offset {
            return Err(self.damaged("it ends early"));
        }
        let mut bytes = vec![0; length];
        self.file.read_at(&mut bytes, self.offset)?;
        self.offset += length as u64;
        Ok(bytes)
    }

    fn read_item(&mut self) -> io::Result<Item> {
        if self.block.is_empty() {
            let start = self.offset;
            let header = self.take_bytes(BLOCK_HEADER_BYTES)?;
            let payload = self.take_bytes(u32::from_le_bytes([header[0], header[1], header[2], header[3]]) as usize)?;
            if header[4..] != checksum(start, &payload) {
                return Err(damaged(&self.path, start, "a block fails its checksum"));
            }
            self.block = payload.into();
        }
        let item = SnapshotItem::decode_length_delimited(&mut self.block).map_err(|error| self.damaged(error))?;
        item.item.ok_or_else(|| self.damaged("an item is of an unknown kind"))
    }
}

impl Iterator for Reader {
    type Item = io::Result<Item>;

    fn next(&mut self) -> Option<io::Result<Item>> {
        if self.ended {
            return None;
        }
        let item = self.read_item();
        self.ended = matches!(item, Ok(Item::End(_)) | Err(_));
        (!matches!(item, Ok(Item::End(_)))).then_some(item)
    }
}

fn checksum(offset: u64, payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}
