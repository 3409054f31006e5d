//! What the engines' tests of their checkers share.

use core::mem::MaybeUninit;
use std::vec::Vec;

use crate::engine::Engine;
use crate::error::{Error, Invariant};
use crate::map::{MemoryMap, Region};
use crate::request::Request;
use crate::units::{Frame, PageSize};

/// A way to damage an engine, and the invariant that its checker must then name.
pub(super) type Damage<E> = (fn(&mut E), Invariant);

/// Tries each damage on a new engine of frames 0..28, in which 0..4 and 8..12 are allocated.
pub(super) fn assert_noticed<E: Engine<'static>>(
    new: fn(MemoryMap<'_>, &'static mut [MaybeUninit<u8>]) -> Result<E, Error>,
    damages: &[Damage<E>],
) {
    let regions = [Region::usable(0..28 * 4096)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    for (case, &(damage, invariant)) in damages.iter().enumerate() {
        let bytes = Vec::leak(std::vec![MaybeUninit::uninit(); 4096]);
        let mut engine = new(map, bytes).unwrap();
        for first in [0, 8].map(Frame::new) {
            engine.alloc(Request::frames(4).at(first)).unwrap();
        }
        assert_eq!(engine.check(), Ok(()));
        damage(&mut engine);
        let found = engine.check().map_err(|broken| broken.invariant);
        assert_eq!(found, Err(invariant), "damage {case}");
    }
}
