//! The steps of a lesson: what changes at each, and the words for it.

use pagemate::{Frame, PageSize};
use serde::Serialize;

use super::blocks::{Blocks, Event, Frames, Owner};
use crate::output::counted;
use crate::picture::series::{Kind, Point};
use crate::size;

// The owner of a run in the data. Holders are numbered on from the last.
const HOLE: usize = 0;
const FREE: usize = 1;
const FIRST_HOLDER: usize = 2;

/// The holder of the heap's pages.
pub(super) const HEAP: usize = 0;

#[derive(Debug, Serialize)]
pub(super) struct Holder {
    pub(super) name: String,
    pub(super) kind: Kind,
}

#[derive(Debug, Serialize)]
pub(super) struct Step {
    /// The statement's line; 0 for the set-up.
    line: u64,
    /// A word or two for what happens.
    title: &'static str,
    pub(super) caption: String,
    /// What the command printed, on the last step of a statement.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) output: String,
    /// The first of the frames that change.
    first: usize,
    /// What they become. Each run is its frames, its owner, and the frames of one of its blocks.
    runs: Vec<usize>,
    #[serde(flatten)]
    point: Point,
}

/// Why frames change hands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    /// The holder with this number allocates or frees them.
    Request(usize),
    /// The pages of this holder move.
    Move(usize),
    Hotplug,
}

#[derive(Debug, Serialize)]
pub(super) struct Story {
    #[serde(skip)]
    pub(super) page_size: PageSize,
    /// The line that the next steps belong to.
    #[serde(skip)]
    pub(super) line: u64,
    /// The runs of all steps together.
    #[serde(skip)]
    pub(super) runs: usize,
    pub(super) holders: Vec<Holder>,
    pub(super) steps: Vec<Step>,
}

impl Story {
    /// Adds a step in which no frame outside `changed` changes.
    pub(super) fn push(
        &mut self,
        blocks: &Blocks,
        title: &'static str,
        caption: String,
        changed: Frames,
    ) {
        let (mut runs, mut next) = (Vec::new(), changed.start);
        let mut add = |frames: usize, owner, block_frames: usize| {
            if frames > 0 {
                runs.extend([frames, owner, block_frames]);
            }
        };
        for (frames, run) in blocks.within(changed.clone()) {
            let owner = match run.owner {
                Owner::Nobody => FREE,
                Owner::Holder(number, _) => FIRST_HOLDER + number,
            };
            add(frames.start - next, HOLE, 1);
            add(frames.len(), owner, run.block_frames);
            next = frames.end;
        }
        add(changed.end - next, HOLE, 1);
        self.runs += runs.len() / 3;
        self.steps.push(Step {
            line: self.line,
            title,
            caption,
            output: String::new(),
            first: changed.start,
            runs,
            point: blocks.point(),
        });
    }

    /// Adds the step for `event`.
    pub(super) fn tell(&mut self, blocks: &Blocks, reason: Reason, event: Event, frames: Frames) {
        let place = self.place(&frames);
        let name = |holder: usize| self.name(holder);
        let (title, caption) = match (event, reason) {
            (Event::Split(cut), _) => ("Split", self.split(blocks, &frames, cut)),
            (Event::Merged(seam), _) => ("Merge", self.merge(blocks, &frames, seam)),
            (Event::Taken, Reason::Request(by)) => {
                ("Allocate", format!("{place} to {}.", name(by)))
            }
            (Event::Released, Reason::Request(by)) => {
                ("Free", format!("{place} from {}.", name(by)))
            }
            (Event::Taken, Reason::Move(of)) => (
                "Move",
                format!("{place} as the new place for pages of {}.", name(of)),
            ),
            (Event::Released, Reason::Move(of)) => (
                "Free",
                format!("{place}, which {} has moved out of.", name(of)),
            ),
            (Event::Taken, Reason::Hotplug) => ("Offline", format!("{place} out of use.")),
            (Event::Released, Reason::Hotplug) => ("Online", format!("{place} into use.")),
        };
        self.push(blocks, title, caption, frames);
    }

    /// Adds to the last step why the free block at `frame` merges no further.
    pub(super) fn tell_why_merging_ends(&mut self, blocks: &Blocks, frame: usize) {
        let Some((block, _)) = blocks.block_at(frame).filter(|_| blocks.is_buddy_system()) else {
            return;
        };
        let why = match blocks.buddy_of(&block) {
            None => " No block can be larger here.".into(),
            Some(buddy) => {
                let state = match blocks.block_at(buddy.start) {
                    None => "starts in a hole".into(),
                    Some((other, Owner::Holder(by, _))) if other.end >= buddy.end => {
                        format!("is held by {}", self.name(by))
                    }
                    Some(_) => "is not wholly free".into(),
                };
                format!(
                    " The buddy at {} {state}, so merging stops.",
                    self.address(buddy.start)
                )
            }
        };
        if let Some(last) = self.steps.last_mut() {
            last.caption += &why;
        }
    }

    fn split(&self, blocks: &Blocks, frames: &Frames, cut: usize) -> String {
        let (first, second) = (self.address(frames.start), self.address(cut));
        let order = frames.len().ilog2();
        if blocks.is_buddy_system() {
            format!(
                "The free block of order {order} at {first} is more than is needed. \
                 It becomes two buddies of order {} ({}), at {first} and {second}.",
                order - 1,
                self.size(frames.len() / 2)
            )
        } else {
            let pages = counted(frames.len() as u64, "page");
            format!("The free run of {pages} at {first} is cut at {second}.")
        }
    }

    fn merge(&self, blocks: &Blocks, frames: &Frames, seam: usize) -> String {
        let (first, second) = (self.address(frames.start), self.address(seam));
        if blocks.is_buddy_system() {
            format!(
                "The buddies at {first} and {second} are both free. \
                 They become one block of order {} ({}).",
                frames.len().ilog2(),
                self.size(frames.len())
            )
        } else {
            let pages = counted(frames.len() as u64, "page");
            format!("The free runs at {first} and {second} touch. They become one of {pages}.")
        }
    }

    fn name(&self, holder: usize) -> String {
        match holder {
            HEAP => self.holders[holder].name.clone(),
            _ => format!("“{}”", self.holders[holder].name),
        }
    }

    /// `4 pages (16 KiB) at 0x8000`.
    fn place(&self, frames: &Frames) -> String {
        let (pages, size) = (
            counted(frames.len() as u64, "page"),
            self.size(frames.len()),
        );
        format!("{pages} ({size}) at {}", self.address(frames.start))
    }

    fn address(&self, frame: usize) -> String {
        format!("{:#x}", self.page_size.address_of(Frame::new(frame)))
    }

    fn size(&self, frames: usize) -> String {
        size::human(self.page_size.address_of(Frame::new(frames)))
    }
}
