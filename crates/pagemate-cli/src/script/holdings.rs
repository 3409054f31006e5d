//! What each name holds.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use pagemate::MigrateType;

use super::statement::Binding;

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Pages(MigrateType),
    Objects,
}

/// What one `alloc` or `malloc` got.
#[derive(Debug)]
struct Group {
    kind: Kind,
    /// Addresses in the order in which they were allocated, and `None` once they are freed.
    blocks: Vec<Option<Range<u64>>>,
    last_freed: Option<Range<u64>>,
}

/// The live blocks and objects of a script, by binding and by address.
#[derive(Debug, Default)]
pub(super) struct Holdings<'s> {
    /// By the line of the binding.
    groups: HashMap<u64, Group>,
    /// The binding of the block that starts at an address, and its index in the group.
    owners: BTreeMap<u64, (&'s Binding, usize)>,
}

impl<'s> Holdings<'s> {
    pub(super) fn len(&self) -> usize {
        self.owners.len()
    }

    pub(super) fn add(&mut self, binding: &'s Binding, kind: Kind, block: Range<u64>) {
        let group = self.groups.entry(binding.line).or_insert(Group {
            kind,
            blocks: Vec::new(),
            last_freed: None,
        });
        self.owners
            .insert(block.start, (binding, group.blocks.len()));
        group.blocks.push(Some(block));
    }

    /// What `binding` stands for, unless it never got anything.
    pub(super) fn kind_of(&self, binding: &Binding) -> Option<Kind> {
        self.groups.get(&binding.line).map(|group| group.kind)
    }

    /// What `binding` still holds, in the order of allocation.
    pub(super) fn held_by(&self, binding: &Binding) -> impl Iterator<Item = Range<u64>> {
        let group = self.groups.get(&binding.line).into_iter();
        group.flat_map(|group| group.blocks.iter().flatten().cloned())
    }

    /// The block that `binding` gave up last.
    pub(super) fn last_freed(&self, binding: &Binding) -> Option<Range<u64>> {
        self.groups.get(&binding.line)?.last_freed.clone()
    }

    /// Forgets the block that starts at `address`.
    pub(super) fn release(&mut self, address: u64) {
        if let Some((binding, index)) = self.owners.remove(&address)
            && let Some(group) = self.groups.get_mut(&binding.line)
        {
            group.last_freed = group.blocks[index].take();
        }
    }

    /// Lets the name of the movable block `from` follow it to `to`. `None` if there is no such.
    pub(super) fn follow(&mut self, from: &Range<u64>, to: u64) -> Option<()> {
        let (binding, index) = self.owners.remove(&from.start)?;
        let group = self.groups.get_mut(&binding.line)?;
        let old = group.blocks[index].replace(to..to + (from.end - from.start));
        self.owners.insert(to, (binding, index));
        (group.kind == Kind::Pages(MigrateType::Movable) && old.as_ref() == Some(from))
            .then_some(())
    }

    /// The binding of the block that starts at `address`.
    pub(super) fn owner_at(&self, address: u64) -> Option<&'s Binding> {
        self.owners.get(&address).map(|&(binding, _)| binding)
    }

    /// Every live block, by address.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Range<u64>, &'s Binding, Kind)> {
        self.owners.values().filter_map(|&(binding, index)| {
            let group = self.groups.get(&binding.line)?;
            Some((group.blocks[index].clone()?, binding, group.kind))
        })
    }
}
