//! Hosts for the tests: hooks that follow a script, and an owner of pages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, OnceLock};

use pagemate::page::{Descriptor, Page};
use pagemate::reclaim::{Access, Content, Pager, Reclaimer};
use pagemate::{Error, Frame, FrameRange, Hooks, Memory, Mover, NodeId, Request, Shortage};

use crate::rig::{Machine, Probed, interrupts_are_on, leak, lend};

/// A call to the host. A page is named by its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Wake(NodeId),
    Reclaim(Shortage),
    Move(FrameRange, Frame),
    OutOfMemory(Request),
    Access(usize),
    Evict(usize),
}

type Answer = Box<dyn Fn(Call) -> usize + Send + Sync>;

/// Records each call, and answers it with a number of frames, or with 0 for no.
pub(crate) struct Script {
    answer: Answer,
    calls: Mutex<Vec<Call>>,
}

impl Script {
    fn new(answer: impl Fn(Call) -> usize + Send + Sync + 'static) -> Self {
        Self {
            answer: Box::new(answer),
            calls: Mutex::default(),
        }
    }

    pub(crate) fn install(
        memory: Machine,
        answer: impl Fn(Call) -> usize + Send + Sync + 'static,
    ) -> &'static Self {
        let script = leak(Self::new(answer));
        memory.set_hooks(script);
        script
    }

    fn call(&self, call: Call) -> usize {
        let atomic = matches!(call, Call::Wake(_)) && crate::interrupts::in_handler();
        assert!(interrupts_are_on() || atomic, "{call:?} under a lock");
        self.calls.lock().unwrap().push(call);
        (self.answer)(call)
    }

    /// The calls since this was last asked.
    pub(crate) fn calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }
}

impl Mover for Script {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        self.call(Call::Move(from, to)) > 0
    }
}

impl Hooks<Probed> for Script {
    fn wake(&self, node: NodeId) {
        self.call(Call::Wake(node));
    }

    fn reclaim(&self, _: &Memory<Probed>, shortage: &Shortage) -> usize {
        self.call(Call::Reclaim(*shortage))
    }

    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }

    fn out_of_memory(&self, _: &Memory<Probed>, request: &Request) -> bool {
        self.call(Call::OutOfMemory(*request)) > 0
    }
}

/// Allocations that follow their moves.
pub(crate) struct Holdings(Mutex<BTreeSet<Frame>>);

impl Holdings {
    pub(crate) fn of(all: impl IntoIterator<Item = Frame>) -> &'static Self {
        leak(Self(Mutex::new(all.into_iter().collect())))
    }

    /// Hooks that move these allocations, and do nothing else.
    pub(crate) fn install(&'static self, memory: Machine) -> &'static Script {
        Script::install(memory, |call| match call {
            Call::Move(from, to) => self.move_frames(from, to).into(),
            _ => 0,
        })
    }

    pub(crate) fn all(&self) -> Vec<Frame> {
        self.0.lock().unwrap().iter().copied().collect()
    }

    /// Frees the lowest allocations until that comes to `frames`, and returns what it came to.
    pub(crate) fn give_up(&self, memory: Machine, frames: usize) -> usize {
        let mut freed = 0;
        while freed < frames
            && let Some(first) = self.0.lock().unwrap().pop_first()
        {
            freed += memory.free(first).unwrap();
        }
        freed
    }
}

impl Mover for Holdings {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        let mut held = self.0.lock().unwrap();
        let known = held.remove(&from.start());
        assert!(!known || held.insert(to), "{to} has two owners");
        known
    }
}

/// A reclaimer's pager, which knows its pages by their tags.
pub(crate) struct Owner {
    pub(crate) script: Script,
    resident: Mutex<BTreeMap<usize, FrameRange>>,
    reclaimer: OnceLock<&'static Reclaimer<'static, Probed>>,
}

impl Owner {
    /// To [`Call::Access`], 0 answers idle, 1 used and 2 hot.
    pub(crate) fn install(
        memory: Machine,
        answer: impl Fn(Call) -> usize + Send + Sync + 'static,
    ) -> &'static Self {
        let owner = leak(Self {
            script: Script::new(answer),
            resident: Mutex::default(),
            reclaimer: OnceLock::new(),
        });
        let reclaimer = Reclaimer::install(memory, owner, lend(Reclaimer::metadata_bytes(memory)));
        owner.reclaimer.set(reclaimer.unwrap()).unwrap();
        owner
    }

    /// The answers of an owner whose pages are idle, and who lets each be evicted or moved.
    pub(crate) fn willing(call: Call) -> usize {
        matches!(call, Call::Evict(_) | Call::Move(..)).into()
    }

    pub(crate) fn reclaimer(&self) -> &'static Reclaimer<'static, Probed> {
        self.reclaimer.get().unwrap()
    }

    pub(crate) fn add(&self, tag: usize, request: Request, content: Content) -> Result<(), Error> {
        let page = self.reclaimer().pages().alloc(request)?;
        page.set_tag(tag);
        self.resident.lock().unwrap().insert(tag, page.frames());
        self.reclaimer().add(&page, content)
    }

    pub(crate) fn add_all(&self, tags: std::ops::Range<usize>, request: Request, content: Content) {
        for tag in tags {
            self.add(tag, request, content).unwrap();
        }
    }

    pub(crate) fn get(&self, tag: usize) -> Option<Page<'static, Probed>> {
        let frames = *self.resident.lock().unwrap().get(&tag)?;
        let page = self.reclaimer().pages().get(frames.start()).unwrap();
        assert_eq!((page.tag(), page.frames()), (tag, frames));
        Some(page)
    }

    pub(crate) fn discard(&self, tag: usize) {
        if let Some(page) = self.get(tag) {
            assert!(self.reclaimer().remove(&page));
            self.resident.lock().unwrap().remove(&tag);
        }
    }

    pub(crate) fn tags(&self) -> Vec<usize> {
        self.resident.lock().unwrap().keys().copied().collect()
    }

    pub(crate) fn frames(&self) -> usize {
        self.resident
            .lock()
            .unwrap()
            .values()
            .map(|it| it.len())
            .sum()
    }

    /// The pages that were offered for eviction since the calls were last asked for.
    pub(crate) fn offered(&self) -> Vec<usize> {
        let tag = |call| match call {
            Call::Evict(tag) => Some(tag),
            _ => None,
        };
        self.script.calls().into_iter().filter_map(tag).collect()
    }
}

impl Pager for Owner {
    fn evict(&self, page: &Descriptor) -> bool {
        let agreed = self.script.call(Call::Evict(page.tag())) > 0;
        if agreed {
            let known = self.resident.lock().unwrap().remove(&page.tag());
            assert_eq!(known, Some(page.frames()));
        }
        agreed
    }

    fn access(&self, page: &Descriptor) -> Access {
        [Access::Idle, Access::Used, Access::Hot][self.script.call(Call::Access(page.tag()))]
    }

    fn move_page(&self, page: &Descriptor, to: Frame) -> bool {
        let agreed = self.script.move_frames(page.frames(), to);
        if agreed {
            let new = FrameRange::new(to, page.frames().len());
            let old = self.resident.lock().unwrap().insert(page.tag(), new);
            assert_eq!(old, Some(page.frames()));
        }
        agreed
    }

    fn wake(&self, node: NodeId) {
        self.script.wake(node);
    }

    fn out_of_memory(&self, request: &Request) -> bool {
        self.script.call(Call::OutOfMemory(*request)) > 0
    }
}
