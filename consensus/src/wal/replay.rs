//! Reads the log back at start.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cornus_proto::WalRecord;
use prost::Message;

use super::Location;
use super::segment::{self, HEADER_BYTES, Segment};
use super::spares::Spares;
use crate::disk::{Disk, File, damaged};

/// A log that has been read and checked, and is ready for [`Wal::start`](super::Wal::start).
pub struct Replayed {
    pub(super) tail: Segment,
    pub(super) files: BTreeMap<u64, (Arc<dyn File>, u64)>,
}

/// Whether the folder holds any of a log.
pub fn exists(disk: &dyn Disk) -> io::Result<bool> {
    Ok(disk.list()?.iter().any(|name| segment::number(name).is_some()))
}

/// Passes every record to `visit`, oldest first. An empty folder gets a new log.
pub fn replay(disk: &dyn Disk, mut visit: impl FnMut(WalRecord, Location) -> io::Result<()>) -> io::Result<Replayed> {
    let numbers: Vec<_> = disk.list()?.iter().filter_map(|name| segment::number(name)).collect();
    let Some(&first) = numbers.first() else {
        let tail = Segment::create(disk, 1)?;
        return Ok(Replayed { files: BTreeMap::from([(1, (tail.file.clone(), tail.end))]), tail });
    };
    let mut files = BTreeMap::new();
    let mut number = first;
    let mut tail = loop {
        let visit_frame = |payload: &[u8], offset| records(disk, number, payload, offset, &mut visit);
        let (segment, sealed) = Segment::read(disk, number, visit_frame)?;
        segment.rewrite_last_frame()?;
        files.insert(number, (segment.file.clone(), segment.end));
        if !sealed {
            break segment;
        }
        number = number.saturating_add(1);
    };
    // A crash between making a segment and sealing the one before leaves the new one empty.
    for &later in numbers.iter().filter(|&&later| later > tail.number) {
        let (segment, _) = Segment::read(disk, later, |_, _| Ok(()))?;
        if segment.end > HEADER_BYTES as u64 {
            let path = disk.path(&segment::name(tail.number));
            return Err(damaged(&path, tail.end, "it ends early, and later segments follow it"));
        }
        disk.remove(&segment::name(later))?;
    }
    tail.cut_tail()?;
    Spares::remove_all(disk)?;
    disk.sync()?;
    Ok(Replayed { tail, files })
}

fn records(
    disk: &dyn Disk,
    segment: u64,
    payload: &[u8],
    payload_offset: u64,
    visit: &mut impl FnMut(WalRecord, Location) -> io::Result<()>,
) -> io::Result<()> {
    let mut rest = payload;
    while !rest.is_empty() {
        let before = rest.len();
        let offset = payload_offset + (payload.len() - before) as u64;
        let record = WalRecord::decode_length_delimited(&mut rest)
            .map_err(|error| damaged(&disk.path(&segment::name(segment)), offset, error))?;
        visit(record, Location { segment, offset, length: (before - rest.len()) as u32 })?;
    }
    Ok(())
}
