//! The arena over any regions, against the shadow model of its tests.

#![no_main]

#[allow(clippy::undocumented_unsafe_blocks)]
#[path = "../../crates/pagemate/tests/arena/shadow.rs"]
mod shadow;

use std::alloc::Layout;

use arbitrary::Arbitrary;

use shadow::Shadow;

const MEMORY_BYTES: usize = 128 << 10;

/// From 1 to 65,536, and as often small as large.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Size(u16, u8);

impl Size {
    fn bytes(self) -> usize {
        usize::from(self.0 >> (self.1 % 16)) + 1
    }

    fn aligned(self, shift: u8) -> Layout {
        Layout::from_size_align(self.bytes(), 1 << (shift % 16)).unwrap()
    }
}

/// A number alone chooses one of the live objects.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Action {
    AddRegion { start: u16, len: Size },
    AddBehindLatest(Size),
    AddBeforeLatest(Size),
    Alloc(Size),
    AllocAligned { size: Size, shift: u8 },
    TakeLargest,
    Resize(u8, Size),
    Realign { which: u8, size: Size, shift: u8 },
    Free(u8),
    FreeTwice(u8),
}

libfuzzer_sys::fuzz_target!(|actions: Vec<Action>| {
    let (mut shadow, mut latest) = (Shadow::new(MEMORY_BYTES), 0..0);
    for action in actions {
        let mut add = |start: usize, len: Size| {
            let region = start..start + len.bytes();
            shadow.add_region(region.clone());
            region
        };
        match action {
            Action::AddRegion { start, len } => latest = add(start.into(), len),
            Action::AddBehindLatest(len) => latest = add(latest.end, len),
            Action::AddBeforeLatest(len) => {
                latest = add(latest.start.saturating_sub(len.bytes()), len);
            }
            Action::Alloc(size) => shadow.alloc(size.aligned(3)),
            Action::AllocAligned { size, shift } => shadow.alloc(size.aligned(shift)),
            Action::TakeLargest => shadow.take_largest(),
            Action::Resize(which, size) => shadow.resize(which.into(), size.aligned(3)),
            Action::Realign { which, size, shift } => {
                shadow.resize(which.into(), size.aligned(shift));
            }
            Action::Free(which) => shadow.free(which.into()),
            Action::FreeTwice(which) => shadow.free_twice(which.into()),
        }
        shadow.check();
    }
    shadow.finish();
});
