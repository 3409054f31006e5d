//! What each name holds.

use std::collections::{BTreeMap, HashMap};

use pagemate::{Frame, FrameRange, MigrateType};

use super::statement::Binding;

/// The blocks that one `alloc` got.
#[derive(Debug)]
struct Group {
    migrate_type: MigrateType,
    /// In the order in which they were allocated, and `None` once they are freed.
    blocks: Vec<Option<FrameRange>>,
    last_freed: Option<FrameRange>,
}

/// The live blocks of a script, by binding and by address.
#[derive(Debug, Default)]
pub(super) struct Holdings<'s> {
    /// By the line of the binding.
    groups: HashMap<u64, Group>,
    /// The binding of the block that starts at a frame, and its index in the group.
    owners: BTreeMap<Frame, (&'s Binding, usize)>,
    /// The moves that have not been taken yet.
    moves: Vec<(FrameRange, Frame)>,
}

impl<'s> Holdings<'s> {
    pub(super) fn len(&self) -> usize {
        self.owners.len()
    }

    pub(super) fn bind(&mut self, binding: &'s Binding, kind: MigrateType, blocks: &[FrameRange]) {
        for (index, block) in blocks.iter().enumerate() {
            self.owners.insert(block.start(), (binding, index));
        }
        let group = Group {
            migrate_type: kind,
            blocks: blocks.iter().copied().map(Some).collect(),
            last_freed: None,
        };
        self.groups.insert(binding.line, group);
    }

    /// What `binding` still holds, in the order of allocation.
    pub(super) fn held_by(&self, binding: &Binding) -> impl Iterator<Item = FrameRange> {
        let group = self.groups.get(&binding.line).into_iter();
        group.flat_map(|group| group.blocks.iter().flatten().copied())
    }

    /// The block that `binding` gave up last.
    pub(super) fn last_freed(&self, binding: &Binding) -> Option<FrameRange> {
        self.groups.get(&binding.line)?.last_freed
    }

    /// Forgets the block that starts at `first`.
    pub(super) fn release(&mut self, first: Frame) {
        if let Some((binding, index)) = self.owners.remove(&first)
            && let Some(group) = self.groups.get_mut(&binding.line)
        {
            group.last_freed = group.blocks[index].take();
        }
    }

    /// Lets the name of the movable block `from` follow it to `to`. Tells whether there is one.
    pub(super) fn follow(&mut self, from: FrameRange, to: Frame) -> bool {
        let Some(&(binding, index)) = self.owners.get(&from.start()) else {
            return false;
        };
        let Some(group) = self.groups.get_mut(&binding.line) else {
            return false;
        };
        if group.migrate_type != MigrateType::Movable || group.blocks[index] != Some(from) {
            return false;
        }
        group.blocks[index] = Some(FrameRange::new(to, from.len()));
        self.owners.remove(&from.start());
        self.owners.insert(to, (binding, index));
        self.moves.push((from, to));
        true
    }

    /// The moves that were followed since the last call.
    pub(super) fn take_moves(&mut self) -> Vec<(FrameRange, Frame)> {
        std::mem::take(&mut self.moves)
    }

    /// The binding of the block that starts at `first`.
    pub(super) fn owner_at(&self, first: Frame) -> Option<&'s Binding> {
        self.owners.get(&first).map(|&(binding, _)| binding)
    }

    /// Every live block, by address.
    pub(super) fn iter(&self) -> impl Iterator<Item = (FrameRange, &'s Binding, MigrateType)> {
        self.owners.values().filter_map(|&(binding, index)| {
            let group = self.groups.get(&binding.line)?;
            Some((group.blocks[index]?, binding, group.migrate_type))
        })
    }
}
