//! An interrupt at every point where the platform allows one.

use std::cell::{Cell, RefCell};

use pagemate::reclaim::Content;
use pagemate::{Frame, MigrateType, Request, Reserves};

use crate::host::Owner;
use crate::rig::*;

thread_local! {
    static IN_HANDLER: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn in_handler() -> bool {
    IN_HANDLER.get()
}

/// Runs `work` with `handler` called around every critical section. Returns how often it was.
fn interrupted(handler: impl Fn(usize) + 'static, work: impl FnOnce()) -> usize {
    let count = leak(Cell::new(0));
    set_handler(Some(leak(move || {
        IN_HANDLER.set(true);
        handler(count.replace(count.get() + 1));
        IN_HANDLER.set(false);
    })));
    work();
    set_handler(None);
    assert!(interrupts_are_on());
    count.get()
}

/// A lock that was held with interrupts on would make the handler spin for ever.
#[test]
fn a_handler_allocates_and_frees_amid_every_kind_of_call() {
    let regions = [ram(0..4096)];
    let memory = machine(&regions, |it| it.reserves(Reserves::LINUX).cache_batch(8));
    let owner = Owner::install(memory, Owner::willing);
    // The handler keeps its pages for a while, so that a frame handed out twice is noticed. Being
    // movable and refusing to move, they get in the way of compaction too.
    let packets = leak(RefCell::new([None::<Frame>; 5]));
    let handler = move |count: usize| {
        let kind = [MigrateType::Unmovable, MigrateType::Movable][count % 2];
        let new = memory.alloc(ATOMIC.migrate_type(kind)).unwrap();
        assert!(!packets.borrow().contains(&Some(new)));
        free_all(memory, packets.borrow_mut()[count % 5].replace(new));
        if count.is_multiple_of(1009) {
            assert_eq!(memory.check(), Ok(()));
        }
    };
    let count = interrupted(handler, || {
        let mut bulk = [Frame::new(0); 600];
        memory.alloc_bulk(Request::FRAME, &mut bulk).unwrap();
        free_all(memory, bulk);
        let run = memory.alloc(Request::frames(700)).unwrap().number();
        memory.free_range(frames(run + 100..run + 700)).unwrap();
        memory.free_sized(frames(run..run + 100)).unwrap();

        owner.add_all(0..5000, MOVABLE, Content::File);
        while memory.background_step(node(0)) {}
        (0..5000).step_by(2).for_each(|tag| owner.discard(tag));
        free_all(memory, take(memory, HUGE, 1));
        assert!(memory.compact(owner.reclaimer()) > 0);
        let candidates = (0..8).map(|at| frames(512 * at..512 * at + 512));
        let mut candidates = candidates.rev();
        let gone = candidates.find(|&range| memory.offline(range, owner.reclaimer()).is_ok());
        memory.online(gone.unwrap()).unwrap();
        let module = frames(8192..8704);
        memory
            .add_range(module, lend(memory.metadata_bytes_to_add(module)))
            .unwrap();
        memory.set_reserves(Reserves::LINUX.min_free_kbytes(1000));
        assert!(vmstat(memory, "pgsteal_direct") > 0 && pageblocks(memory)[3] == 1);
        assert_eq!(owner.reclaimer().check(), Ok(()));
    });
    assert!(count > 50_000, "{count} interrupts");
    assert_holds(memory, owner.frames() + 5);
}
