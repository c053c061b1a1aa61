//! Sizes are rounded up to a few classes, so that one freed block serves many requests.

use std::alloc::Layout;

pub(crate) const ALIGN: usize = 16;
/// Up to here the classes are `ALIGN` apart. From here there are four to each doubling, as in mimalloc.
const EVEN_STEPS_TO: usize = 128;
/// Message buffers are this large at most, unless values are.
const LARGEST: usize = 128 * 1024;

pub(crate) const CLASSES: usize = 48;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    pub(crate) index: usize,
    /// A multiple of [`ALIGN`], to which mimalloc aligns such sizes unasked.
    pub(crate) size: usize,
}

impl Class {
    #[inline]
    pub(crate) fn of(wanted: Layout) -> Option<Self> {
        if wanted.size() > LARGEST || wanted.align() > ALIGN {
            return None;
        }
        let last_byte = wanted.size().saturating_sub(1);
        let doublings = (last_byte | (EVEN_STEPS_TO - 1)).ilog2() - (EVEN_STEPS_TO - 1).ilog2();
        let step = ALIGN << doublings;
        let steps = last_byte / step;
        Some(Self { index: 4 * doublings as usize + steps, size: (steps + 1) * step })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_index_has_one_size_which_holds_the_request_with_little_to_spare() {
        let mut sizes = [None; CLASSES];
        for size in 1..=LARGEST {
            let class = Class::of(Layout::from_size_align(size, 1).unwrap()).unwrap();
            assert!((size..size + ALIGN.max(size / 4 + 1)).contains(&class.size), "{size} gets {class:?}");
            assert_eq!(*sizes[class.index].get_or_insert(class.size), class.size);
        }
        assert!(sizes.iter().all(Option::is_some));
        for (size, align) in [(LARGEST + 1, 1), (64, 2 * ALIGN)] {
            assert_eq!(Class::of(Layout::from_size_align(size, align).unwrap()), None);
        }
    }
}
