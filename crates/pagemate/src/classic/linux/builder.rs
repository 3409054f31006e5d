//! Setting the engine up, and giving it more memory.

use core::mem::MaybeUninit;

use super::cpu::CpuLists;
use super::marks::{CpuLimits, Marks};
use super::zone::{Tag, Type, Zone};
use super::{DEFAULT_TOP, Linux};
use crate::classic::rings::{End, HIGHEST_TOP, Pages, Ring};
use crate::error::{Error, Limit};
use crate::map::MemoryMap;
use crate::platform::Platform;
use crate::raw::Carver;
use crate::units::{CpuId, FrameRange, Order, PageSize};

/// The description of a machine for [`Linux`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct LinuxBuilder<'m, P> {
    map: MemoryMap<'m>,
    platform: P,
    cpus: usize,
    top: Order,
    tunables: Tunables,
}

/// What the marks depend on besides the size of memory.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tunables {
    page_size: PageSize,
    pub(super) watermarks: bool,
    high_fraction: usize,
}

impl<P: Platform> Linux<'_, P> {
    /// Starts to describe a machine with the usable frames of `map`. The engine asks `platform`
    /// only which CPU is running.
    pub fn builder(map: MemoryMap<'_>, platform: P) -> LinuxBuilder<'_, P> {
        LinuxBuilder {
            map,
            platform,
            cpus: 1,
            top: DEFAULT_TOP,
            tunables: Tunables {
                page_size: map.page_size(),
                watermarks: false,
                high_fraction: 0,
            },
        }
    }

    /// Lists new frames so that the lowest are handed out first.
    pub(super) fn adopt(&mut self, range: FrameRange) {
        for (first, order) in range.blocks(self.zone.top) {
            self.zone.give_back(first.number(), order, End::Back);
        }
    }

    /// Fits the marks to the size of memory.
    pub(super) fn retune(&mut self) {
        let (managed, tunables) = (self.zone.pages.frames(), self.tunables);
        let marks = Marks::of(managed, tunables.page_size);
        self.limits = CpuLimits::of(managed, marks.low, self.cpus.len(), tunables.high_fraction);
        if tunables.watermarks {
            self.marks = marks;
        }
    }
}

impl<P: Platform> LinuxBuilder<'_, P> {
    /// With lists for this many CPUs; 1 by default. Those with higher numbers share them.
    pub const fn cpus(mut self, cpus: usize) -> Self {
        self.cpus = cpus;
        self
    }

    /// With blocks up to this order; 10 by default, and 18 at most.
    pub const fn top_order(mut self, top: Order) -> Self {
        self.top = top;
        self
    }

    /// Whether requests are held to Linux's min watermark, with its boost and the `HighAtomic`
    /// reserve. By default they are not, and any request can have the last free frame.
    pub const fn watermarks(mut self, on: bool) -> Self {
        self.tunables.watermarks = on;
        self
    }

    /// With the CPUs keeping up to 1/`fraction` of memory between them, as under Linux's
    /// `percpu_pagelist_high_fraction`. It is at least 8, or 0 for the default: the low watermark.
    pub const fn high_fraction(mut self, fraction: usize) -> Self {
        self.tunables.high_fraction = fraction;
        self
    }

    /// The bytes that [`build`](Self::build) needs.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] for the map, the CPUs or the top order; [`Error::BadSetting`] for the
    /// fraction.
    pub fn metadata_bytes(&self) -> Result<usize, Error> {
        if !(1..=CpuId::LIMIT).contains(&self.cpus) {
            return Err(Error::Limit(Limit::Cpus));
        }
        if self.top > HIGHEST_TOP {
            return Err(Error::Limit(Limit::TopOrder));
        }
        if (1..8).contains(&self.tunables.high_fraction) {
            return Err(Error::BadSetting("the high fraction is 0, or at least 8"));
        }
        let pages = Pages::<Tag>::budget(&self.map)?;
        let lists = pages.slice::<[Ring; Type::ALL.len()]>(self.top.get() as usize + 1);
        lists.slice::<CpuLists>(self.cpus).bytes()
    }

    /// An allocator whose frames are all free, and whose pageblocks are all Movable.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or as [`metadata_bytes`](Self::metadata_bytes).
    pub fn build(self, metadata: &mut [MaybeUninit<u8>]) -> Result<Linux<'_, P>, Error> {
        let mut carver = Carver::new(metadata, self.metadata_bytes()?)?;
        let mut linux = Linux {
            zone: Zone {
                pages: Pages::new(&self.map, &mut carver)?,
                lists: carver.slice(self.top.get() as usize + 1, |_| Default::default())?,
                top: self.top,
                free: 0,
                high_atomic: 0,
            },
            cpus: carver.slice(self.cpus, |_| CpuLists::default())?,
            limits: CpuLimits::default(),
            marks: Marks::default(),
            boost: 0,
            tunables: self.tunables,
            platform: self.platform,
        };
        self.map.ranges().for_each(|run| linux.adopt(run));
        linux.retune();
        Ok(linux)
    }
}
