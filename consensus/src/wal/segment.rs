//! One file of the write-ahead log: a header, then one frame for each sync.
//!
//! ```text
//! header  "CRNSWAL\0" | version u32 | number u64 | salt u64 | crc u32
//! frame   length u32 | payload crc u32 | crc u32 of (salt, offset, the 8 bytes before) | payload
//! ```
//!
//! Integers are little-endian. An empty frame seals the segment: the log goes on in the next. The
//! salt is random, so no stored value can pass for a frame.

use std::io;
use std::sync::Arc;

use cornus_net::env;
use cornus_planted::{Bug, planted};

use crate::disk::{Disk, File, check_version, damaged};

const MAGIC: &[u8; 8] = b"CRNSWAL\0";
const VERSION: u32 = 1;
pub(super) const HEADER_BYTES: usize = 32;
pub(super) const FRAME_HEADER_BYTES: usize = 12;

/// A sync inside zeroed space need not update the file's size, which makes it several times faster.
const ZERO_AHEAD_BYTES: usize = 256 * 1024;
/// For larger frames, writing every byte twice costs more than that saves.
const SMALL_FRAME_BYTES: usize = 16 * 1024;

pub(super) fn name(number: u64) -> String {
    format!("wal-{number:012}.log")
}

pub(super) fn number(name: &str) -> Option<u64> {
    name.strip_prefix("wal-")?.strip_suffix(".log")?.parse().ok()
}

pub(super) struct Segment {
    pub(super) number: u64,
    pub(super) file: Arc<dyn File>,
    /// Where the next frame goes.
    pub(super) end: u64,
    /// Where the last frame that was read back begins.
    last_read: u64,
    salt: u64,
    size: u64,
}

impl Segment {
    pub(super) fn create(disk: &dyn Disk, number: u64) -> io::Result<Self> {
        const UNFINISHED: &str = "wal.tmp";
        Self::begin(disk, UNFINISHED, disk.create(UNFINISHED)?, number, env::random())
    }

    /// Makes a dropped segment's file the next one. Its salts differ only in their lower halves, and a
    /// CRC-32 never misses such a difference, so none of its old frames can pass for a new one.
    pub(super) fn reuse(disk: &dyn Disk, spare: &str, number: u64) -> io::Result<Self> {
        let Some(file) = disk.open(spare)? else { return Self::create(disk, number) };
        let mut header = [0; HEADER_BYTES];
        file.read_at(&mut header, 0)?;
        let salt = u64::from(u32_at(&header, 24)) << 32 | u64::from(u32_at(&header, 20).wrapping_add(1));
        Self::begin(disk, spare, file, number, salt)
    }

    fn begin(disk: &dyn Disk, unfinished: &str, file: Arc<dyn File>, number: u64, salt: u64) -> io::Result<Self> {
        let mut header = [&MAGIC[..], &VERSION.to_le_bytes(), &number.to_le_bytes(), &salt.to_le_bytes()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        file.write_at(&header, 0)?;
        file.sync()?;
        disk.rename(unfinished, &name(number))?;
        disk.sync()?;
        let file = disk.open(&name(number))?.unwrap_or(file);
        let end = HEADER_BYTES as u64;
        Ok(Self { number, size: file.size()?, file, end, last_read: end, salt })
    }

    /// Passes each frame's payload and its offset to `visit`. Also says whether a seal ends them.
    ///
    /// A frame is written only once the one before is synced. So a bad frame with a good one after
    /// it is damage, and one with none after it is a torn write that nobody was told of.
    pub(super) fn read(
        disk: &dyn Disk,
        number: u64,
        mut visit: impl FnMut(&[u8], u64) -> io::Result<()>,
    ) -> io::Result<(Self, bool)> {
        let path = disk.path(&name(number));
        let file = disk.open(&name(number))?.ok_or_else(|| missing(disk, number))?;
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(&mut bytes, 0)?;
        let header = bytes.get(..HEADER_BYTES).filter(|header| header.starts_with(MAGIC));
        let header = header.ok_or_else(|| damaged(&path, 0, "it is not a log segment"))?;
        check_version(&path, u32_at(header, 8), VERSION)?;
        if crc32fast::hash(&header[..28]) != u32_at(header, 28) || u64_at(header, 12) != number {
            return Err(damaged(&path, 0, "its header is wrong"));
        }
        let salt = u64_at(header, 20);
        let (mut last_read, mut end) = (HEADER_BYTES as u64, HEADER_BYTES);
        let mut sealed = false;
        while !sealed && let Some(payload) = frame_at(&bytes, end, salt) {
            visit(payload, (end + FRAME_HEADER_BYTES) as u64)?;
            last_read = end as u64;
            end += FRAME_HEADER_BYTES + payload.len();
            sealed = payload.is_empty();
        }
        // Only one checksum vouches for a seal, and among the megabytes of old data in a reused file
        // one may match by chance. So it needs a second witness: the next segment, or its own place.
        let has_successor = disk.open(&name(number.saturating_add(1)))?.is_some();
        let written = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let next = bytes.get(end..end + 4).map(|length| end + FRAME_HEADER_BYTES + u32_at(length, 0) as usize);
        let may_seal = |offset| has_successor || Some(offset) == next || offset + FRAME_HEADER_BYTES >= written;
        let is_frame =
            |offset| frame_at(&bytes, offset, salt).is_some_and(|found| !found.is_empty() || may_seal(offset));
        if !sealed && (end + 1..written).any(is_frame) {
            return Err(damaged(&path, end as u64, "a record fails its checksum, and later ones follow it"));
        }
        Ok((Self { number, file, end: end as u64, last_read, salt, size: bytes.len() as u64 }, sealed))
    }

    /// The last frame may be only in the page cache. If its sync failed, the kernel counts it as
    /// written, so it takes a new write to get it to the disk.
    pub(super) fn rewrite_last_frame(&self) -> io::Result<()> {
        let mut frame = vec![0; (self.end - self.last_read) as usize];
        self.file.read_at(&mut frame, self.last_read)?;
        self.file.write_at(&frame, self.last_read)?;
        self.file.sync()
    }

    /// Cuts a torn write off.
    pub(super) fn cut_tail(&mut self) -> io::Result<()> {
        self.file.truncate(self.end)?;
        self.size = self.end;
        self.file.sync()
    }

    /// Writes and syncs a frame whose first [`FRAME_HEADER_BYTES`] are still blank.
    pub(super) fn append(&mut self, frame: &mut Vec<u8>) -> io::Result<()> {
        let length = frame.len();
        let (header, payload) = frame.split_at_mut(FRAME_HEADER_BYTES);
        header[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[4..8].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let check = header_check(self.salt, self.end, &header[..8]);
        header[8..].copy_from_slice(&check.to_le_bytes());
        if self.end + length as u64 > self.size && (FRAME_HEADER_BYTES + 1..SMALL_FRAME_BYTES).contains(&length) {
            // A young segment grows in small steps, so that an idle node's folder stays small.
            frame.resize(length + ZERO_AHEAD_BYTES.min(self.end as usize + SMALL_FRAME_BYTES), 0);
        }
        self.file.write_at(frame, self.end)?;
        if !planted(Bug::AckWithoutSync) {
            self.file.sync()?;
        }
        self.size = self.size.max(self.end + frame.len() as u64);
        self.end += length as u64;
        Ok(())
    }

    pub(super) fn seal(&mut self) -> io::Result<()> {
        self.append(&mut vec![0; FRAME_HEADER_BYTES])
    }
}

pub(super) fn missing(disk: &dyn Disk, number: u64) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} is missing from the log", disk.path(&name(number))))
}

fn frame_at(bytes: &[u8], offset: usize, salt: u64) -> Option<&[u8]> {
    let (header, rest) = bytes.get(offset..)?.split_at_checked(FRAME_HEADER_BYTES)?;
    let payload = rest.get(..u32_at(header, 0) as usize)?;
    let whole = u32_at(header, 8) != 0
        && header_check(salt, offset as u64, &header[..8]) == u32_at(header, 8)
        && crc32fast::hash(payload) == u32_at(header, 4);
    whole.then_some(payload)
}

/// Never zero, so that zeroed space is never a frame.
fn header_check(salt: u64, offset: u64, fields: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&salt.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(fields);
    hasher.finalize().max(1)
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}
