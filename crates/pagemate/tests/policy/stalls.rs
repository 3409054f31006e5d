//! Which locks a call takes, and how often. The benchmarks show how long each is held.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use pagemate::platform::{Platform, RawMutex, SpinLock};
use pagemate::{CpuId, Error, Frame, Hooks, NodeSet, Report, Request, Reserves, Urgency};

use crate::rig::*;

type Counts = HashMap<usize, usize>;

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static TAKEN: RefCell<Option<Counts>> = const { RefCell::new(None) };
    /// Runs as a non-maskable interrupt would: just after each lock is taken.
    static NMI: Cell<Option<&'static dyn Fn()>> = const { Cell::new(None) };
}

/// One thread, on which waiting for a lock would be for ever.
struct Counting;

// SAFETY: the locks are real ones.
unsafe impl Platform for Counting {
    type Lock = SpinLock;
    type Saved = ();

    fn cpu(&self) -> CpuId {
        CpuId::new(CPU.get())
    }

    unsafe fn disable_interrupts(&self) {}

    unsafe fn restore_interrupts(&self, (): ()) {}

    fn lock(&self, lock: &SpinLock) {
        assert!(self.try_lock(lock), "a deadlock");
    }

    fn try_lock(&self, lock: &SpinLock) -> bool {
        let taken = lock.try_lock();
        TAKEN.with_borrow_mut(|counts| {
            let address = std::ptr::from_ref(lock).addr();
            if let Some(counts) = counts {
                *counts.entry(address).or_default() += 1;
            }
        });
        if let Some(handler) = NMI.take() {
            handler();
            NMI.set(Some(handler));
        }
        taken
    }
}

fn locks(work: impl FnOnce()) -> Counts {
    TAKEN.set(Some(Counts::new()));
    work();
    TAKEN.take().unwrap()
}

fn holds(work: impl FnOnce()) -> usize {
    locks(work).values().sum()
}

/// A machine on which two frames in each four are free.
fn pairs(count: u64, cpus: usize) -> Machine<Counting> {
    let memory = machine_on(Counting, &[ram(0..count)], |it| {
        it.cpus(cpus).cache_batch(8)
    });
    let mut all = take_all(memory, Request::frames(2));
    free_all(memory, all.extract_if(.., |it| it.number() % 4 == 0));
    memory.drain();
    memory
}

#[test]
fn a_request_that_cannot_block_does_as_much_on_any_machine() {
    let requests = [
        Request::frames(3),
        Request::frames(3).below(Frame::new(90_000)),
    ];
    let [small, large] = [100_000, 400_000].map(|count| {
        let memory = pairs(count, 2);
        requests.map(|it| {
            holds(|| assert_eq!(memory.alloc(it.urgency(Urgency::Atomic)), Err(FRAGMENTED)))
        })
    });
    assert!(
        (0..2).all(|it| large[it] <= small[it] + 100 && large[it] < 500),
        "{small:?} {large:?}"
    );
}

#[test]
fn a_search_that_cannot_block_goes_on_where_the_last_one_stopped() {
    let memory = pairs(200_000, 1);
    memory.free_range(frames(150_002..150_003)).unwrap();
    let request = Request::frames(3).urgency(Urgency::NoWait);
    let served = (1..9).find_map(|tries| Some((memory.alloc(request).ok()?, tries > 1)));
    assert_eq!(served, Some((Frame::new(150_000), true)));
}

#[test]
fn work_that_grows_with_memory_lets_go_of_the_lock_after_each_pageblock() {
    let (memory, more) = (pairs(200 * 512, 1), frames(400 * 512..600 * 512));
    let long = Request::contiguous(more.len() - 1);
    let calls: [&dyn Fn(); 9] = [
        &|| assert_eq!(memory.alloc(Request::frames(3)), Err(FRAGMENTED)),
        &|| assert_eq!(memory.zones().count(), 1),
        &|| drop(text(memory, Report::Pagetypeinfo)),
        &|| assert_eq!(memory.compact(&|_, _| false), 0),
        &|| {
            memory
                .add_range(more, lend(memory.metadata_bytes_to_add(more)))
                .unwrap();
        },
        &|| assert_eq!(memory.alloc(long), Ok(more.start())),
        &|| assert_eq!(memory.free(more.start()), Ok(long.count())),
        &|| assert_eq!(memory.offline(more, &|_, _| false), Ok(0)),
        &|| memory.online(more).unwrap(),
    ];
    for (index, call) in calls.into_iter().enumerate() {
        assert!(holds(call) >= 200, "call {index}");
    }
}

#[test]
fn a_request_with_a_fallback_leaves_other_cpus_alone_and_is_no_failure() {
    let [few, many] = [1, 64].map(|cpus| {
        let memory = pairs(8192, cpus);
        let before = memory.stats().failures;
        let request = Request::frames(4).opportunistic();
        let count = holds(|| assert_eq!(memory.alloc(request), Err(FRAGMENTED)));
        assert_eq!(memory.stats().failures, before);
        count
    });
    assert_eq!(few, many);
}

#[test]
fn nodes_that_reclaim_for_each_page_share_no_lock() {
    struct Spare([std::sync::Mutex<Vec<Frame>>; 2]);

    impl Hooks<Counting> for Spare {
        fn reclaim(&self, memory: &pagemate::Memory<Counting>, at: &pagemate::Shortage) -> usize {
            let frame = self.0[at.node.index()].lock().unwrap().pop();
            frame.map_or(0, |frame| memory.free(frame).unwrap())
        }
    }

    let (regions, nodes) = (
        [ram(0..4096), ram_on(1, 4096..8192)],
        leak([node(0), node(1)]),
    );
    let reserves = Reserves::NONE.min_free_kbytes(4000);
    let memory = machine_on(Counting, &regions, |it| {
        it.cpu_nodes(nodes).reserves(reserves)
    });
    let local = |index| Request::FRAME.bind(NodeSet::only(node(index)));
    let spare = [0, 1].map(|index| take(memory, local(index), 3400).into());
    memory.set_hooks(leak(Spare(spare)));
    let [first, second] = [0, 1].map(|cpu| {
        CPU.set(cpu);
        locks(|| drop(take(memory, local(cpu), 500)))
    });
    assert!(first.keys().all(|lock| !second.contains_key(lock)));
    assert!(vmstat(memory, "allocstall_normal") > 500);
}

#[test]
fn a_handler_that_interrupts_the_allocator_is_served_or_told_that_it_is_busy() {
    let memory = machine_on(Counting, &[ram(0..8192)], |it| it.cpus(2).cache_batch(8));
    let (held, outcomes) = (leak(RefCell::new(Vec::new())), leak(RefCell::new([0; 4])));
    let rng = RefCell::new(fastrand::Rng::with_seed(3));
    NMI.set(Some(leak(move || {
        let (mut rng, mut held) = (rng.borrow_mut(), held.borrow_mut());
        let count = [1, 1, 3, 600, 1100][rng.usize(..5)];
        let (kind, result) = match held.pop_if(|_| rng.bool()) {
            Some((first, count)) => (
                0,
                memory
                    .try_free(first)
                    .map(|freed| assert_eq!(freed, count))
                    .inspect_err(|_| held.push((first, count))),
            ),
            None if held.len() < 4 => (
                2,
                memory
                    .try_alloc(Request::contiguous(count))
                    .map(|first| held.push((first, count))),
            ),
            None => return,
        };
        assert!(
            matches!(
                result,
                Ok(()) | Err(Error::LockBusy | Error::OutOfMemory(_))
            ),
            "{result:?}"
        );
        outcomes.borrow_mut()[kind + usize::from(result == Err(Error::LockBusy))] += 1;
    })));
    for request in [Request::FRAME, HUGE, Request::frames(5)].repeat(20) {
        free_all(memory, take(memory, request, 1));
        memory.drain();
    }
    NMI.set(None);
    assert!(
        outcomes.borrow().iter().all(|&count| count > 10),
        "{outcomes:?}"
    );
    assert_holds(memory, held.borrow().iter().map(|it| it.1).sum());
}

#[test]
fn a_call_that_cannot_wait_finds_the_frames_of_other_cpus_and_counts_its_failure() {
    let memory = machine_on(Counting, &[ram(0..2048)], |it| it.cpus(2).cache_batch(8));
    free_all(memory, memory.alloc(Request::FRAME));
    CPU.set(1);
    let all: Vec<_> = std::iter::from_fn(|| memory.try_alloc(MOVABLE).ok()).collect();
    assert_eq!((all.len(), memory.stats().failures), (2048, 1));
    assert_eq!(
        memory.try_alloc(MOVABLE.at(all[7])),
        Err(Error::Occupied(all[7]))
    );
    assert_eq!(memory.try_free(all[7]), Ok(1));
    assert_eq!(memory.try_alloc(MOVABLE.at(all[7])), Ok(all[7]));
}
