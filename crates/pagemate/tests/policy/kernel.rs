//! A simulated kernel on real threads and real bytes.
//!
//! Tasks read and write file pages and anonymous ones, twice as many as memory holds. Meanwhile
//! one thread does the background work, one wants huge pages and compacts, one offlines and
//! onlines, and one drives memory down to min and then allocates as an interrupt handler would.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use pagemate::page::{Descriptor, Flags, Page};
use pagemate::platform::Threads;
use pagemate::reclaim::{Content, Pager, Reclaimer};
use pagemate::{Error, Frame, FrameRange, MigrateType, NodeId, Reserves, ZoneLimits};

use crate::rig::*;

const FRAMES: usize = 4096;
const PAGES: usize = 2 * FRAMES;
const WORDS: usize = 512;
/// The Movable zone, parts of which come and go, starts here.
const REMOVABLE: usize = 2560;

/// The owners of a frame besides the pages, which go by their numbers.
const NOBODY: usize = usize::MAX;
const DEVICE: usize = usize::MAX - 1;

type Bytes = [u64; WORDS];

fn checksum(words: &[u64]) -> u64 {
    let mix = |sum: u64, word: &u64| (sum ^ word).wrapping_mul(0x100_0000_01b3).rotate_left(29);
    words.iter().fold(1, mix)
}

/// A page's number, its version, noise, and the checksum of those.
fn contents(number: usize, version: u64) -> Bytes {
    let mut rng = fastrand::Rng::with_seed(version << 32 | number as u64);
    let mut words = [(); WORDS].map(|()| rng.u64(..));
    (words[0], words[1]) = (number as u64, version);
    words[WORDS - 1] = checksum(&words[..WORDS - 1]);
    words
}

struct Ram {
    words: Vec<AtomicU64>,
    owners: Vec<AtomicUsize>,
}

impl Ram {
    fn read(&self, frame: Frame) -> Bytes {
        std::array::from_fn(|at| self.words[frame.number() * WORDS + at].load(Relaxed))
    }

    fn write(&self, frame: Frame, bytes: &Bytes) {
        for (word, &value) in self.words[frame.number() * WORDS..].iter().zip(bytes) {
            word.store(value, Relaxed);
        }
    }

    fn pass(&self, frame: Frame, from: usize, to: usize) {
        assert_eq!(
            self.owners[frame.number()].swap(to, Relaxed),
            from,
            "{frame} has two owners"
        );
    }

    /// Has a device take `frames` and write all over them, or let go of them.
    fn lend_to_device(&self, frames: FrameRange, lent: bool) {
        for frame in frames.numbers().map(Frame::new) {
            if lent {
                self.pass(frame, NOBODY, DEVICE);
                self.write(frame, &[0xdead; WORDS]);
            } else {
                self.pass(frame, DEVICE, NOBODY);
            }
        }
    }
}

/// Where a page is: in a frame, or else on disk, or else still as it was made.
#[derive(Default)]
struct Entry {
    frame: Option<Frame>,
    disk: Option<Box<Bytes>>,
}

struct Kernel {
    ram: Ram,
    table: Vec<Mutex<Entry>>,
    /// What each page should hold. It changes under the page's lock.
    versions: Vec<AtomicU64>,
    woken: (Mutex<bool>, Condvar),
}

impl Pager for Kernel {
    fn evict(&self, page: &Descriptor) -> bool {
        let Ok(mut entry) = self.table[page.tag()].try_lock() else {
            return false;
        };
        if page.flags().contains(Flags::DIRTY) {
            entry.disk = Some(Box::new(self.ram.read(page.frame())));
        }
        assert_eq!(entry.frame.take(), Some(page.frame()));
        self.ram.pass(page.frame(), page.tag(), NOBODY);
        true
    }

    fn move_page(&self, page: &Descriptor, to: Frame) -> bool {
        let Ok(mut entry) = self.table[page.tag()].try_lock() else {
            return false;
        };
        self.ram.pass(to, NOBODY, page.tag());
        self.ram.write(to, &self.ram.read(page.frame()));
        assert_eq!(entry.frame.replace(to), Some(page.frame()));
        self.ram.pass(page.frame(), page.tag(), NOBODY);
        true
    }

    fn wake(&self, _: NodeId) {
        *self.woken.0.lock().unwrap() = true;
        self.woken.1.notify_one();
    }
}

#[derive(Clone, Copy)]
struct System {
    kernel: &'static Kernel,
    memory: Machine<Threads>,
    reclaimer: &'static Reclaimer<'static, Threads>,
}

impl System {
    fn boot() -> Self {
        let kernel = leak(Kernel {
            ram: Ram {
                words: (0..FRAMES * WORDS).map(|_| AtomicU64::new(0)).collect(),
                owners: (0..FRAMES).map(|_| AtomicUsize::new(NOBODY)).collect(),
            },
            table: (0..PAGES).map(|_| Mutex::default()).collect(),
            versions: (0..PAGES).map(|_| AtomicU64::new(0)).collect(),
            woken: Default::default(),
        });
        let limits = ZoneLimits::NONE.movable_from(REMOVABLE as u64 * PAGE);
        let memory = machine_on(Threads, &[ram(0..FRAMES as u64)], |it| {
            it.cpus(4)
                .cache_batch(8)
                .zones(limits)
                .reserves(Reserves::LINUX)
        });
        let lists = lend(Reclaimer::metadata_bytes(memory));
        let reclaimer = Reclaimer::install(memory, kernel, lists).unwrap();
        Self {
            kernel,
            memory,
            reclaimer,
        }
    }

    /// A reference to a page, which is read in if need be. Odd pages are anonymous.
    fn fault(self, number: usize) -> Page<'static, Threads> {
        let (pages, ram) = (self.reclaimer.pages(), &self.kernel.ram);
        let mut entry = self.kernel.table[number].lock().unwrap();
        while let Some(frame) = entry.frame {
            match pages.get(frame) {
                Ok(page) => return page,
                Err(error) => assert_eq!(error, Error::InTransit(frame)),
            }
            drop(entry);
            pages.wait(frame);
            entry = self.kernel.table[number].lock().unwrap();
        }
        let page = pages.alloc(MOVABLE).unwrap();
        ram.pass(page.frame(), NOBODY, number);
        let saved = entry.disk.as_deref().copied();
        ram.write(page.frame(), &saved.unwrap_or_else(|| contents(number, 0)));
        page.set_tag(number);
        entry.frame = Some(page.frame());
        let content = [Content::File, Content::Anonymous][number % 2];
        self.reclaimer.add(&page, content).unwrap();
        page
    }

    fn touch(self, number: usize, write: bool) {
        let (page, ram) = (self.fault(number), &self.kernel.ram);
        let _lock = page.lock();
        let (bytes, version) = (ram.read(page.frame()), &self.kernel.versions[number]);
        assert_eq!(bytes[..2], [number as u64, version.load(Relaxed)]);
        assert_eq!(
            bytes[WORDS - 1],
            checksum(&bytes[..WORDS - 1]),
            "page {number}"
        );
        if write {
            ram.write(
                page.frame(),
                &contents(number, version.fetch_add(1, Relaxed) + 1),
            );
            page.set_flags(Flags::DIRTY);
        }
        page.set_flags(Flags::ACCESSED);
    }

    /// Faults pages in until memory is tight, however slowly the tasks run.
    fn fill_up(self) {
        for _ in (0..PAGES).take_while(|_| self.memory.free_frames() > 512) {
            self.touch(fastrand::usize(..PAGES), false);
        }
    }

    // Each of the following does one round of a thread's work, and says whether it succeeded.

    fn run_task(self) -> bool {
        for _ in 0..100 {
            let among = [16, FRAMES / 4, PAGES, PAGES][fastrand::usize(..4)];
            self.touch(fastrand::usize(..among), fastrand::bool());
        }
        true
    }

    fn run_background(self) -> bool {
        let (flag, bell) = &self.kernel.woken;
        let nap = Duration::from_millis(10);
        let waited = bell.wait_timeout_while(flag.lock().unwrap(), nap, |woken| !*woken);
        let woken = std::mem::take(&mut *waited.unwrap().0);
        while woken && self.memory.background_step(node(0)) {}
        woken
    }

    fn use_huge_page(self) -> bool {
        self.fill_up();
        let huge = self.memory.alloc(HUGE.migrate_type(MigrateType::Movable));
        let used = huge.map(|first| self.use_in_device(&[FrameRange::new(first, 512)]));
        self.memory.compact(self.reclaimer);
        used.is_ok() && vmstat(self.memory, "compact_success") > 0
    }

    fn use_in_device(self, buffers: &[FrameRange]) {
        for lent in [true, false] {
            for &buffer in buffers {
                self.kernel.ram.lend_to_device(buffer, lent);
            }
        }
        free_all(self.memory, buffers.iter().map(|it| it.start()));
    }

    fn replug(self) -> bool {
        let module = FrameRange::new(Frame::new(REMOVABLE + 512 * fastrand::usize(..3)), 512);
        match self.memory.offline(module, self.reclaimer) {
            Ok(_) => {}
            Err(Error::Immovable(_) | Error::Busy(_)) => return false,
            Err(error) => panic!("{error}"),
        }
        self.kernel.ram.lend_to_device(module, true);
        thread::sleep(Duration::from_millis(1));
        self.kernel.ram.lend_to_device(module, false);
        self.memory.online(module).unwrap();
        true
    }

    fn receive_packets(self) -> bool {
        self.fill_up();
        let mut refusal = None;
        let ordinary = || {
            self.memory
                .alloc(NO_WAIT)
                .map_err(|it| refusal = Some(it))
                .ok()
        };
        let mut pages: Vec<_> = std::iter::from_fn(ordinary).take(1500).collect();
        pages.extend(take(self.memory, ATOMIC, 16));
        let buffers = pages.into_iter().map(|it| FrameRange::new(it, 1));
        self.use_in_device(&buffers.collect::<Vec<_>>());
        refusal == Some(WATERMARK)
    }
}

/// Stops the other threads if this one panics.
struct StopOnExit<'s>(&'s AtomicBool);

impl Drop for StopOnExit<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn no_byte_is_lost_while_pages_are_evicted_moved_and_offlined() {
    type Round = fn(System) -> bool;
    // Each thread's work, its pause in milliseconds, and the successes that it must reach.
    let work: [(Round, u64, usize); 7] = [
        (System::run_task, 0, 50),
        (System::run_task, 0, 50),
        (System::run_task, 0, 50),
        (System::run_background, 0, 10),
        (System::use_huge_page, 10, 5),
        (System::replug, 10, 5),
        (System::receive_packets, 3, 10),
    ];
    let system = System::boot();
    (0..PAGES).for_each(|number| system.touch(number, true));

    let (stop, lagging) = (&AtomicBool::new(false), &AtomicUsize::new(work.len()));
    let deadline = Instant::now() + Duration::from_mins(2);
    thread::scope(|scope| {
        for (index, (round, pause, goal)) in work.into_iter().enumerate() {
            scope.spawn(move || {
                let (_stop, mut successes) = (StopOnExit(stop), 0);
                fastrand::seed(index as u64);
                while !stop.load(Relaxed) && lagging.load(Relaxed) > 0 {
                    if round(system) {
                        successes += 1;
                        lagging.fetch_sub((successes == goal).into(), Relaxed);
                    }
                    let starved = successes < goal && Instant::now() > deadline;
                    assert!(!starved, "thread {index} had {successes} successes");
                    thread::sleep(Duration::from_millis(pause));
                }
            });
        }
    });

    (0..PAGES).for_each(|number| system.touch(number, false));
    let System {
        kernel,
        memory,
        reclaimer,
    } = system;
    let resident = kernel
        .table
        .iter()
        .filter_map(|it| it.lock().unwrap().frame);
    assert_holds(memory, resident.count());
    assert_eq!(
        (memory.managed_frames(), reclaimer.check()),
        (FRAMES, Ok(()))
    );
    for name in [
        "pgsteal_kswapd",
        "pgsteal_direct",
        "pgmigrate_success",
        "compact_success",
    ] {
        println!("{name} {}", vmstat(memory, name));
        assert!(vmstat(memory, name) > 0, "{name}");
    }
}
