//! What a boot loader gives a kernel: long mode, a direct map, and a memory map.

use core::slice;

use pagemate::Region;

/// Where `entry.s` has mapped physical address 0.
pub const DIRECT_MAP: usize = 0xffff_8000_0000_0000;

core::arch::global_asm!(include_str!("entry.s"), main = sym crate::main, options(att_syntax));

unsafe extern "C" {
    safe static kernel_end: u8;
}

/// The start information of the PVH protocol, which QEMU puts below the kernel.
#[repr(C)]
pub struct BootInfo {
    _before: [u64; 5],
    map: *const Entry,
    entries: u32,
}

#[repr(C)]
struct Entry {
    start: u64,
    length: u64,
    kind: u32,
}

impl BootInfo {
    /// The firmware's map, with all reserved up to the end of the kernel.
    pub fn regions(&self) -> impl Iterator<Item = Region> + Clone {
        // SAFETY: the loader has put that many entries there.
        let entries = unsafe { slice::from_raw_parts(self.map, self.entries as usize) };
        let ram = entries.iter().filter(|entry| entry.kind == 1);
        ram.map(|entry| Region::usable(entry.start..entry.start + entry.length))
            .chain([Region::reserved(0..&raw const kernel_end as u64)])
    }
}
