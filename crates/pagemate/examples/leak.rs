//! Finds a leak: an observer notes which job made each object, and lists what outlives the jobs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use lock_api::Mutex;
use pagemate::heap::{Arena, HeapEvent, Observed};
use pagemate::platform::{SpinLock, Threads};

static mut MEMORY: [u8; 256 << 10] = [0; 256 << 10];

// A `GlobalHeap` serves as well as the arena.
#[global_allocator]
#[allow(unsafe_code)]
static HEAP: Observed<Arena<Threads>> = Observed::new(
    // SAFETY: nothing else uses the memory.
    unsafe { Arena::new(Threads).over(&raw mut MEMORY) },
    note,
);

#[derive(Clone, Copy)]
struct Note {
    address: usize,
    bytes: usize,
    job: &'static str,
}

/// The live objects of jobs. It is an array, because an observer should not allocate.
static NOTES: Mutex<SpinLock, [Option<Note>; 256]> = Mutex::new([None; 256]);

thread_local! {
    static JOB: Cell<Option<&'static str>> = const { Cell::new(None) };
}

fn note(event: HeapEvent) {
    let mut notes = NOTES.lock();
    match (event, JOB.get()) {
        (HeapEvent::Allocated { address, layout }, Some(job)) => {
            let (place, bytes) = (notes.iter_mut().find(|it| it.is_none()), layout.size());
            *place.expect("room for a note") = Some(Note {
                address,
                bytes,
                job,
            });
        }
        (HeapEvent::Freed { address, .. }, _) => {
            for place in notes.iter_mut() {
                place.take_if(|note| note.address == address);
            }
        }
        _ => {}
    }
}

fn run(name: &'static str, job: fn()) {
    JOB.set(Some(name));
    job();
    JOB.set(None);
}

fn sort_words() {
    let mut words: Vec<_> = "the order of these".split(' ').map(String::from).collect();
    words.sort();
    assert_eq!(words.join(" "), "of order the these");
}

struct Peer(RefCell<Option<Rc<Peer>>>);

/// The two peers keep each other alive.
fn connect_peers() {
    let first = Rc::new(Peer(RefCell::new(None)));
    let second = Rc::new(Peer(RefCell::new(Some(first.clone()))));
    first.0.replace(Some(second));
}

fn main() {
    run("sort_words", sort_words);
    run("connect_peers", connect_peers);

    // Printing allocates, so it works on a copy and not under the lock.
    let notes = *NOTES.lock();
    let leaks: Vec<_> = notes.iter().flatten().collect();
    for leak in &leaks {
        println!(
            "{} leaked {} bytes at {:#x}",
            leak.job, leak.bytes, leak.address
        );
    }
    println!("{} bytes are left", HEAP.heap().free_bytes());
    assert_eq!(leaks.len(), 2);
    assert!(leaks.iter().all(|leak| leak.job == "connect_peers"));
}
