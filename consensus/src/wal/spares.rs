//! Files of dropped segments, kept to be written over.
//!
//! A sync inside a file's old blocks changes none of its metadata, and freeing blocks can stall the
//! disk for as long as writing them took. What such a file still holds is under another salt.

use std::io;

use parking_lot::Mutex;

use super::segment::{self, Segment};
use crate::disk::Disk;

const MOST_SPARES: usize = 32;

fn name(number: u64) -> String {
    format!("wal-{number:012}.spare")
}

/// Every method that returns an error blocks.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<u64>>);

impl Spares {
    /// At the start. One may have been in the middle of becoming a segment.
    pub(super) fn remove_all(disk: &dyn Disk) -> io::Result<()> {
        let is_spare = |name: &&String| name.starts_with("wal-") && name.ends_with(".spare");
        disk.list()?.iter().filter(is_spare).try_for_each(|name| disk.remove(name))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Takes segments out of the log, oldest first so that a crash leaves no gap. A `busy` log will
    /// grow about as much again, so as many spares stay.
    pub(super) fn retire(&self, disk: &dyn Disk, segments: &[u64], busy: bool) -> io::Result<()> {
        let (kept, removed) = segments.split_at(if busy { segments.len().min(MOST_SPARES) } else { 0 });
        for &number in kept {
            // It must be out of the log for good before anything writes over it.
            disk.rename(&segment::name(number), &name(number)).and_then(|()| disk.sync())?;
            self.0.lock().push(number);
        }
        removed.iter().try_for_each(|&number| disk.remove(&segment::name(number)).and_then(|()| disk.sync()))?;
        self.keep_at_most(disk, kept.len())
    }

    pub(super) fn keep_at_most(&self, disk: &dyn Disk, count: usize) -> io::Result<()> {
        let surplus = {
            let mut spares = self.0.lock();
            let count = count.min(spares.len());
            spares.split_off(count)
        };
        surplus.into_iter().try_for_each(|number| disk.remove(&name(number)))
    }

    /// Makes the next segment, from a spare if there is one.
    pub(super) fn create(&self, disk: &dyn Disk, number: u64) -> io::Result<Segment> {
        let spare = self.0.lock().pop();
        match spare {
            Some(spare) => Segment::reuse(disk, &name(spare), number),
            None => Segment::create(disk, number),
        }
    }
}
