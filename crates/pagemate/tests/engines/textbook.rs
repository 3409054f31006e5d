//! What only the textbook engines promise.

use pagemate::classic::{List, Shared, Tree};
use pagemate::platform::SpinLock;
use pagemate::{Engine, Error, Limit, MemoryMap, Order, PageSize, Region, Request};
use pagemate_model::{Ask, Driver, Host, Kind};

use crate::{frames, map_of, order, ram};

#[test]
fn the_list_takes_the_smallest_block_and_the_tree_the_leftmost() {
    let (regions, host) = ([ram(0..9)], Host::default());
    for (kind, expected) in [(Kind::List, 8..9), (Kind::Tree, 0..1)] {
        let mut driver = Driver::new(kind, map_of(&regions), order(14), &host).unwrap();
        assert_eq!(driver.alloc(Ask::frames(1)), Ok(frames(expected)));
    }
}

#[test]
fn a_new_list_hands_out_its_lowest_blocks_first() {
    let (regions, host) = ([ram(32..64), ram(0..16)], Host::default());
    let mut driver = Driver::new(Kind::List, map_of(&regions), order(3), &host).unwrap();
    let starts = std::iter::from_fn(|| Some(driver.alloc(Ask::frames(8)).ok()?.start().number()));
    assert_eq!(starts.collect::<Vec<_>>(), [0, 8, 32, 40, 48, 56]);
}

#[test]
fn only_the_list_limits_its_top_order() {
    let (regions, host) = ([ram(0..1 << 19)], Host::default());
    let refusal = List::new(map_of(&regions), order(19), &mut []).err();
    assert_eq!(refusal, Some(Error::Limit(Limit::TopOrder)));
    let mut driver = Driver::new(Kind::Tree, map_of(&regions), Order::MAX, &host).unwrap();
    assert_eq!(driver.alloc(Ask::frames(1 << 19)), Ok(frames(0..1 << 19)));
}

#[test]
fn a_carved_tree_manages_all_but_the_front_of_memory() {
    // Small pages, so that the tree takes many and the rest often needs other windows.
    let page = PageSize::new(64).unwrap();
    for (start, pages) in (0..300).flat_map(|start| [40, 75, 130].map(|pages| (start, pages))) {
        let regions = [Region::usable(start * 64..(start + pages) * 64)];
        let (map, host) = (MemoryMap::new(&regions, page).unwrap(), Host::default());
        let mut front = frames(0..0);
        let tree = Tree::in_place(map, Order::MAX, |frames| {
            front = frames;
            host.lend(frames.len() * 64)
        });
        let tree = tree.unwrap();
        assert_eq!(front.start().number() as u64, start);
        assert_eq!((front.len() + tree.free_frames()) as u64, pages);
        tree.for_each_free(&mut |block| assert!(block.start() >= front.end()));
    }
}

#[test]
fn threads_that_share_an_engine_never_get_the_same_frame() {
    let (regions, host) = ([ram(3..4003)], Host::default());
    let map = map_of(&regions);
    let bytes = host.lend(List::metadata_bytes(map).unwrap());
    // The engine is moved twice, which it must not mind.
    let shared = Shared::<SpinLock, _>::new(List::new(map, order(10), bytes).unwrap());
    let shared = Box::new(shared);
    let work = || {
        let mut engine = &*shared;
        let keep_one_of_two = |_| {
            let [kept, spare] = [(); 2].map(|()| engine.alloc(Request::FRAME).unwrap());
            engine.free_sized(spare).unwrap();
            kept
        };
        (0..900).map(keep_one_of_two).collect::<Vec<_>>()
    };
    let kept = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(work));
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    let mut list = shared.into_inner();
    assert_eq!(list.free_frames(), 400);
    for frame in kept {
        assert_eq!(list.free_sized(frame), Ok(()));
    }
    assert_eq!((list.free_frames(), list.check()), (4000, Ok(())));
}
