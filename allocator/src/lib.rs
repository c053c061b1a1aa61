//! mimalloc, but a thread first gets the block that it freed last, which is still in the processor's cache.
//!
//! mimalloc goes through all the free blocks of a page before it reuses one. A node makes and drops
//! the same few buffers for every request, and would find most of them cold.

mod class;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::{self, NonNull};

use class::{CLASSES, Class};
use libmimalloc_sys::{mi_free, mi_malloc, mi_zalloc};
use mimalloc::MiMalloc;

/// What one class may hold back. More would not stay in the cache.
const KEPT_BYTES: usize = 512 * 1024;
const KEPT_BLOCKS: usize = 256;

type Block = Option<NonNull<u8>>;

/// Freed blocks of one class, each beginning with the address of the next.
struct Stack {
    top: Cell<Block>,
    blocks: Cell<usize>,
}

// These have no destructors, so they can be reached at any time, and never allocate.
thread_local! {
    static RECYCLES: Cell<bool> = const { Cell::new(false) };
    static STACKS: [Stack; CLASSES] = const { [const { Stack { top: Cell::new(None), blocks: Cell::new(0) } }; CLASSES] };
}

#[derive(Debug)]
pub struct Allocator;

/// Other threads use mimalloc alone. This one holds back up to 16 MiB of blocks, which also keep
/// their pages from being released. They are lost when it ends, so call it only on one that lasts.
pub fn recycle_on_this_thread() {
    RECYCLES.set(true);
}

#[inline]
fn pop(class: Class) -> Block {
    STACKS.with(|stacks| {
        let stack = stacks.get(class.index)?;
        let block = stack.top.get()?;
        // SAFETY: `push` wrote this, and nobody else has had the block since.
        stack.top.set(unsafe { block.cast::<Block>().read() });
        stack.blocks.set(stack.blocks.get() - 1);
        Some(block)
    })
}

/// False if there is no room for it.
///
/// # Safety
///
/// The pointer is to a [`whole`] block of this class, and its owner gives it up.
#[inline]
unsafe fn push(class: Class, block: *mut u8) -> bool {
    let has_room =
        |stack: &&Stack| stack.blocks.get() < KEPT_BLOCKS && (stack.blocks.get() + 1) * class.size <= KEPT_BYTES;
    RECYCLES.get()
        && STACKS.with(|stacks| {
            let Some(stack) = stacks.get(class.index).filter(has_room) else { return false };
            // SAFETY: the block is ours, and every class has the room and the alignment for an address.
            unsafe { block.cast::<Block>().write(stack.top.replace(NonNull::new(block))) };
            stack.blocks.set(stack.blocks.get() + 1);
            true
        })
}

/// Lets [`whole`] find a new block again.
#[inline]
fn exposed(block: *mut c_void) -> *mut u8 {
    block.expose_provenance();
    block.cast()
}

/// A pointer that may reach all of the block, where the caller's may reach only what it asked for.
#[inline]
fn whole(block: *mut u8) -> *mut u8 {
    ptr::with_exposed_provenance_mut(block.addr())
}

// SAFETY: every block comes from mimalloc, and has its class's size if its layout has a class. A block
// on a stack has no other owner.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is the caller's, and any size is valid. `MiMalloc` would pad a class
        // for an alignment that it already has, and so take the next size up.
        unsafe {
            match Class::of(layout) {
                Some(class) => pop(class).map_or_else(|| exposed(mi_malloc(class.size)), NonNull::as_ptr),
                None => MiMalloc.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe {
            match Class::of(layout) {
                Some(class) => exposed(mi_zalloc(class.size)),
                None => MiMalloc.alloc_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up, and names the layout from which its class was found.
        unsafe {
            match Class::of(layout) {
                Some(class) if push(class, whole(block)) => {}
                Some(_) => mi_free(whole(block).cast()),
                None => MiMalloc.dealloc(block, layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block, its layout and the new size. Both blocks hold
        // the bytes that are copied, and they are apart, since the old one is freed last.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            match (Class::of(layout), Class::of(wanted)) {
                (None, None) => MiMalloc.realloc(block, layout, size),
                (old, new) if old == new => whole(block),
                _ => {
                    let moved = self.alloc(wanted);
                    if !moved.is_null() {
                        ptr::copy_nonoverlapping(block, moved, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
