//! Where objects go: choosing a block, splitting it, and merging it again.

use core::alloc::Layout;

use super::block::{Block, GRAIN, MIN_BLOCK, Tag, WORD, size_for};
use super::lists::{Lists, list_of};
use super::regions::Regions;
use crate::error::MisuseKind;

/// The most blocks that one request examines, beyond one that is sure to fit.
const LOOKS: usize = 8;

/// All of an arena that its lock guards.
#[repr(C)]
pub(super) struct Space {
    /// The free block that ends the latest region. It is on no list and has no tag, and it is cut
    /// only if no list serves. It is empty if it equals `fence`.
    pub(super) top: Block,
    pub(super) fence: Block,
    /// The sizes of all blocks on lists.
    pub(super) listed_bytes: usize,
    pub(super) misuses: usize,
    pub(super) regions: Regions,
    pub(super) lists: Lists,
}

/// How an object gets its new size.
pub(super) enum Resize {
    /// It has it.
    Done,
    /// Its `bytes` are to be copied to a new block, and the old one freed.
    Move { to: Block, bytes: usize },
    /// Its block has swallowed its free neighbours. Its `bytes` are to be copied to the new start,
    /// and the block trimmed.
    Slide { to: Block, bytes: usize },
}

impl Space {
    pub(super) const EMPTY: Self = Self {
        top: Block::NONE,
        fence: Block::NONE,
        listed_bytes: 0,
        misuses: 0,
        regions: Regions::NONE,
        lists: Lists::EMPTY,
    };

    #[inline(always)]
    pub(super) fn top_size(&self) -> usize {
        self.fence.0 - self.top.0
    }

    pub(super) fn free_bytes(&self) -> usize {
        self.listed_bytes + self.top_size()
    }

    /// The largest object that fits a block which [`search`](Self::search) would look at.
    pub(super) fn largest_request(&self) -> usize {
        let last = self.lists.last().unwrap_or(0);
        let sizes = self.lists.blocks(last).take(LOOKS).map(Block::free_size);
        sizes.fold(self.top_size(), usize::max).saturating_sub(WORD)
    }

    /// Serves the common request, which needs no gap for its alignment and no search. If it fails,
    /// [`search`](Self::search) may still succeed.
    #[inline(always)]
    pub(super) fn take_quickly(&mut self, bytes: usize) -> Option<Block> {
        let size = size_for(bytes);
        if let Some(block) = self.lists.pop(size) {
            let room = block.free_size();
            let size = self.cut(block, room, size);
            self.listed_bytes -= size;
            block.set_tag(Tag::used(size));
            return Some(block);
        }
        let block = self.top;
        if self.top_size() < size + MIN_BLOCK {
            return None;
        }
        self.top = block.plus(size);
        block.set_tag(Tag::used(size));
        Some(block)
    }

    /// Lists what `size` leaves of the `room` at `block`, which was free up to its end. Returns
    /// `size`, or `room` if the rest is too small for a block.
    #[inline(always)]
    fn cut(&mut self, block: Block, room: usize, size: usize) -> usize {
        if room - size < MIN_BLOCK {
            block.plus(room).set_after_free(false);
            return room;
        }
        self.lists.push(block.plus(size), room - size);
        size
    }

    /// Serves any request: from the first few blocks that may fit, from a list whose blocks all
    /// do, or from the top.
    #[inline(never)]
    pub(super) fn search(&mut self, layout: Layout) -> Option<Block> {
        let size = size_for(layout.size());
        let fits = |block, room| gap_before(block, layout).saturating_add(size) <= room;
        let mut found = None;
        let (mut from, mut looks) = (list_of(size), LOOKS);
        'lists: while let Some(list) = self.lists.first_from(from) {
            from = list + 1;
            for block in self.lists.blocks(list) {
                if fits(block, block.free_size()) {
                    found = Some(block);
                    break 'lists;
                }
                looks = looks.saturating_sub(1);
                if looks == 0 {
                    from = from.max(list_of(room_for(layout)) + 1);
                    break;
                }
            }
        }
        let block = found.or_else(|| fits(self.top, self.top_size()).then_some(self.top))?;
        let (room, gap) = (self.claim(block), gap_before(block, layout));
        let object = block.plus(gap);
        object.set_tag(Tag::used(room - gap));
        if gap > 0 {
            block.set_tag(Tag::used(gap));
            self.release(block);
        }
        self.trim(object, layout);
        Some(object)
    }

    /// The size of the block at `block` if that is free, and otherwise 0.
    fn free_at(&self, block: Block) -> usize {
        match block {
            _ if block == self.top => self.top_size(),
            _ if block.tag().is_free() => block.free_size(),
            _ => 0,
        }
    }

    /// If the block at `block` is free, takes all of it and returns its size.
    #[inline(never)]
    pub(super) fn claim(&mut self, block: Block) -> usize {
        let size = self.free_at(block);
        if block == self.top {
            self.top = self.fence;
        } else if size > 0 {
            self.lists.remove(block);
            self.listed_bytes -= size;
            block.plus(size).set_after_free(false);
        }
        size
    }

    /// Frees what a used block has beyond the needs of `layout`.
    #[inline(never)]
    pub(super) fn trim(&mut self, block: Block, layout: Layout) {
        let (tag, size) = (block.tag(), size_for(layout.size()));
        let rest = tag.size() - size;
        // A rest that is too small for a block can still join a free one.
        if rest > 0 && rest + self.free_at(block.plus(tag.size())) >= MIN_BLOCK {
            block.set_tag(tag.resized(size));
            block.plus(size).set_tag(Tag::used(rest));
            self.release(block.plus(size));
        }
    }

    /// The tag of the object at `block`, which may be any address. `None` if it has none.
    #[inline(always)]
    pub(super) fn tag_of_object(&self, block: Block) -> Option<Tag> {
        if !self.regions.hold(block) || !block.0.is_multiple_of(GRAIN) {
            return None;
        }
        Some(block.tag()).filter(|tag| tag.is_of_object(self.regions.total))
    }

    /// Counts a pointer that has no object's tag, and says what it is.
    #[cold]
    pub(super) fn refuse(&mut self, block: Block) -> MisuseKind {
        self.misuses = self.misuses.saturating_add(1);
        if !self.regions.hold(block) {
            MisuseKind::ForeignPointer
        } else if block.0.is_multiple_of(GRAIN) && block.tag().is_of_block(self.regions.total) {
            MisuseKind::DoubleFree
        } else {
            MisuseKind::InteriorPointer
        }
    }

    /// Frees a used block, and merges it with its free neighbours.
    #[inline(always)]
    pub(super) fn release_tagged(&mut self, mut block: Block, tag: Tag) {
        let mut size = tag.size();
        let next = block.plus(size);
        if tag.is_after_free() {
            block.retire();
            let before = block.size_before();
            block = Block(block.0 - before);
            size += before;
            self.lists.remove(block);
            self.listed_bytes -= before;
        }
        if next == self.top {
            block.retire();
            self.top = block;
            return;
        }
        self.listed_bytes += size;
        if next.tag().is_free() {
            size += next.free_size();
            self.lists.remove(next);
        } else {
            next.set_after_free(true);
        }
        self.lists.push(block, size);
    }

    /// The one copy of [`release_tagged`](Self::release_tagged) for the calls that are rare.
    #[inline(never)]
    pub(super) fn release(&mut self, block: Block) {
        self.release_tagged(block, block.tag());
    }

    /// Finds room for the object at `block` under a new layout: where it is, elsewhere, or in its
    /// own block together with both neighbours.
    #[inline(never)]
    pub(super) fn resize(&mut self, block: Block, layout: Layout) -> Option<Resize> {
        let (tag, size) = (block.tag(), size_for(layout.size()));
        let next = block.plus(tag.size());
        let room = tag.size() + self.free_at(next);
        if size <= room && gap_before(block, layout) == 0 {
            if size > tag.size() {
                self.claim(next);
                block.set_tag(tag.resized(room));
            }
            self.trim(block, layout);
            return Some(Resize::Done);
        }
        let bytes = layout.size().min(tag.size() - WORD);
        if let Some(to) = self.search(layout) {
            return Some(Resize::Move { to, bytes });
        }
        let before = tag.is_after_free().then(|| block.size_before())?;
        let to = Block(block.0 - before);
        if size > before + room || gap_before(to, layout) != 0 {
            return None;
        }
        self.claim(next);
        self.claim(to);
        block.retire();
        to.set_tag(Tag::used(before + room));
        Some(Resize::Slide { to, bytes })
    }
}

/// The bytes to leave free at `block`, so that what follows has the alignment of `layout`.
#[inline(always)]
fn gap_before(block: Block, layout: Layout) -> usize {
    let gap = block.0.wrapping_neg() & (layout.align() - 1);
    if gap == GRAIN {
        return gap + layout.align();
    }
    gap
}

/// The size of a free block that serves `layout` wherever it lies.
pub(super) fn room_for(layout: Layout) -> usize {
    let align = layout.align();
    let gap = if align > GRAIN { align + GRAIN } else { 0 };
    size_for(layout.size()).saturating_add(gap)
}
