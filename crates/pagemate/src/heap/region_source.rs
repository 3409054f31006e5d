//! The page allocators that a heap can set up by itself.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;

use super::HeapSettings;
use crate::classic::Tree;
use crate::engine::Engine;
use crate::error::Error;
use crate::map::MemoryMap;
use crate::memory::{Builder, Memory};
use crate::platform::Platform;
use crate::slab::{EngineSource, PageSource};
use crate::units::{FrameRange, Order};

pub(super) type Bytes<'a> = &'a mut [MaybeUninit<u8>];

/// The textbook buddy tree, which has the least metadata.
pub(super) type TreeSource<'a, P> = EngineSource<'a, Tree<'a>, P>;

/// A page source that needs nothing but a map and bytes. It cannot be implemented elsewhere.
#[allow(unnameable_types, unreachable_pub)]
pub trait RegionSource<'a>: PageSource + Sized {
    #[doc(hidden)]
    fn bytes_to_start(
        platform: &Self::Platform,
        map: MemoryMap,
        settings: HeapSettings,
    ) -> Result<usize, Error>;
    #[doc(hidden)]
    fn start(
        platform: Self::Platform,
        map: MemoryMap,
        settings: HeapSettings,
        metadata: Bytes<'a>,
    ) -> Result<Self, Error>;
    #[doc(hidden)]
    fn bytes_to_extend(&self, range: FrameRange) -> Result<usize, Error>;
    #[doc(hidden)]
    fn extend(&self, range: FrameRange, metadata: Bytes<'a>) -> Result<(), Error>;
}

fn zones_for<'m, P: Platform>(
    platform: P,
    map: MemoryMap<'m>,
    settings: HeapSettings<'m>,
) -> Result<Builder<'m, P>, Error> {
    let (builder, cpus) = (Memory::builder(map, platform), settings.cpus_for(0)?);
    Ok(builder.cpus(cpus.slots).cpu_ids(cpus.ids))
}

impl<'a, P: Platform + Clone> RegionSource<'a> for Memory<'a, P> {
    fn bytes_to_start(
        platform: &P,
        map: MemoryMap,
        settings: HeapSettings,
    ) -> Result<usize, Error> {
        zones_for(platform.clone(), map, settings)?.metadata_bytes()
    }

    fn start(
        platform: P,
        map: MemoryMap,
        settings: HeapSettings,
        metadata: Bytes<'a>,
    ) -> Result<Self, Error> {
        zones_for(platform, map, settings)?.build(metadata)
    }

    fn bytes_to_extend(&self, range: FrameRange) -> Result<usize, Error> {
        self.metadata_bytes_to_add(range)
    }

    fn extend(&self, range: FrameRange, metadata: Bytes<'a>) -> Result<(), Error> {
        self.add_range(range, metadata)
    }
}

impl<'a, P: Platform> RegionSource<'a> for TreeSource<'a, P> {
    fn bytes_to_start(_: &P, map: MemoryMap, _: HeapSettings) -> Result<usize, Error> {
        Ok(Tree::metadata_bytes(map)?.saturating_add(Self::metadata_bytes(map)?))
    }

    fn start(
        platform: P,
        map: MemoryMap,
        settings: HeapSettings,
        metadata: Bytes<'a>,
    ) -> Result<Self, Error> {
        let needed = Self::bytes_to_start(&platform, map, settings)?;
        let parts = metadata.split_at_mut_checked(Tree::metadata_bytes(map)?);
        let (for_tree, for_marks) = parts.ok_or(Error::MetadataTooSmall { needed })?;
        let tree = Tree::new(map, Order::MAX, for_tree)?;
        // SAFETY: it is a classic engine over `map`, and is moved in.
        unsafe { Self::new(tree, platform, map, for_marks) }
    }

    fn bytes_to_extend(&self, range: FrameRange) -> Result<usize, Error> {
        Engine::metadata_bytes_to_add(&self, range)
    }

    fn extend(mut self: &Self, range: FrameRange, metadata: Bytes<'a>) -> Result<(), Error> {
        Engine::add_range(&mut self, range, metadata)
    }
}
