use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// In the order of their indices.
fn class_sizes() -> Vec<usize> {
    let classes = (1..=256 * 1024).filter_map(|size| Class::of(Layout::array::<u8>(size).unwrap()));
    classes.map(|class| class.size).collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn every_class_is_aligned_and_is_one_of_mimallocs_own_sizes() {
    for size in class_sizes() {
        for block in [vec![1_u8; size], vec![0; size], vec![1; size]] {
            assert_eq!(block.as_ptr().addr() % class::ALIGN, 0, "{size}");
            // SAFETY: the block is alive, and from mimalloc.
            assert_eq!(unsafe { libmimalloc_sys::mi_usable_size(block.as_ptr().cast()) }, size);
        }
    }
}

#[test]
fn the_block_freed_last_comes_first() {
    recycle_on_this_thread();
    let [early, late] = [vec![1_u8; 1000], vec![2; 1000]];
    let addresses = [late.as_ptr(), early.as_ptr()];
    drop(early);
    drop(late);
    let again = [vec![3_u8; 1024], vec![4; 900]];
    assert_eq!(again.each_ref().map(|block| block.as_ptr()), addresses);
}

#[test]
fn only_a_thread_that_recycles_holds_blocks_back_and_no_more_than_promised() {
    let churn = || {
        let sizes = class_sizes();
        sizes.iter().for_each(|&size| drop(Vec::from_iter((0..=KEPT_BLOCKS).map(|_| Vec::<u8>::with_capacity(size)))));
        STACKS.with(|stacks| stacks.iter().zip(sizes).map(|(stack, size)| stack.blocks.get() * size).sum::<usize>())
    };
    let measure = move || (churn(), recycle_on_this_thread(), churn());
    let (plain, (), recycling) = std::thread::scope(|scope| scope.spawn(measure).join().unwrap());
    assert_eq!(plain, 0);
    assert!((14 << 20..=16 << 20).contains(&recycling), "{recycling}");
}

#[derive(Debug, Clone)]
enum Step {
    Zeroed,
    Resize,
    FreeHere,
    FreeOnAnotherThread,
}

fn steps() -> impl Strategy<Value = Vec<(Step, usize, usize)>> {
    let step = prop_oneof![
        4 => Just(Step::Zeroed),
        8 => Just(Step::Resize),
        3 => Just(Step::FreeHere),
        1 => Just(Step::FreeOnAnotherThread),
    ];
    let size = prop_oneof![0..200_usize, 900..1100_usize, 120_000..140_000_usize];
    prop::collection::vec((step, 0..8_usize, size), 1..100)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn blocks_keep_their_bytes_and_never_overlap(steps in steps()) {
        recycle_on_this_thread();
        let mut blocks: [Vec<u8>; 8] = Default::default();
        let mark = |which: usize| which as u8 + 1;
        for (step, which, size) in steps {
            let block = &mut blocks[which];
            match step {
                Step::Zeroed => {
                    *block = vec![0; size];
                    prop_assert!(block.iter().all(|&byte| byte == 0));
                    block.fill(mark(which));
                }
                Step::Resize => {
                    block.resize(size, mark(which));
                    block.shrink_to_fit();
                }
                Step::FreeHere => *block = Vec::new(),
                Step::FreeOnAnotherThread => {
                    let block = std::mem::take(block);
                    std::thread::scope(|scope| drop(scope.spawn(|| drop(block))));
                }
            }
            for (which, block) in blocks.iter().enumerate() {
                prop_assert!(*block == vec![mark(which); block.len()], "block {which} has changed");
            }
        }
    }
}
