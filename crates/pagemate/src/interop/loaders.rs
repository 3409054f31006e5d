//! The memory maps of boot loaders and firmware.

use crate::map::Region;

fn region(start: u64, length: u64, is_free: bool) -> Region {
    let bytes = start..start.saturating_add(length);
    if is_free {
        Region::usable(bytes)
    } else {
        Region::reserved(bytes)
    }
}

/// For `boot_info.memory_regions.iter()`.
#[cfg(feature = "bootloader_api")]
impl From<&bootloader_api::info::MemoryRegion> for Region {
    fn from(entry: &bootloader_api::info::MemoryRegion) -> Self {
        let is_free = entry.kind == bootloader_api::info::MemoryRegionKind::Usable;
        region(entry.start, entry.end.saturating_sub(entry.start), is_free)
    }
}

#[cfg(feature = "limine")]
impl From<&limine::memory_map::Entry> for Region {
    fn from(entry: &limine::memory_map::Entry) -> Self {
        let is_free = entry.entry_type == limine::memory_map::EntryType::USABLE;
        region(entry.base, entry.length, is_free)
    }
}

/// For `response.entries()`.
#[cfg(feature = "limine")]
impl From<&&limine::memory_map::Entry> for Region {
    fn from(entry: &&limine::memory_map::Entry) -> Self {
        Self::from(*entry)
    }
}

/// For the `entries()` of the map that leaving boot services returns. Only conventional memory is
/// usable, unless it is set aside for a special purpose or for the runtime services.
#[cfg(feature = "uefi")]
impl From<&uefi_raw::table::boot::MemoryDescriptor> for Region {
    fn from(entry: &uefi_raw::table::boot::MemoryDescriptor) -> Self {
        use uefi_raw::table::boot::{MemoryAttribute, MemoryType};

        let set_aside = MemoryAttribute::SPECIAL_PURPOSE | MemoryAttribute::RUNTIME;
        let is_free = entry.ty == MemoryType::CONVENTIONAL && !entry.att.intersects(set_aside);
        let length = entry.page_count.saturating_mul(4096);
        region(entry.phys_start, length, is_free)
    }
}

/// The memory map of `info`, with what that map calls free and is not: the modules, `info` itself,
/// which lies at the physical `address`, and the physical addresses of the `kernel`.
#[cfg(feature = "multiboot2")]
pub fn multiboot2_regions<'i>(
    info: &'i multiboot2::BootInformation,
    address: u64,
    kernel: core::ops::Range<u64>,
) -> impl Iterator<Item = Region> + Clone + use<'i> {
    let areas = info
        .memory_map_tag()
        .map(multiboot2::MemoryMapTag::memory_areas);
    let areas = areas.unwrap_or_default().iter().map(|area| {
        let is_free = area.typ() == multiboot2::MemoryAreaType::Available;
        region(area.start_address(), area.size(), is_free)
    });
    let modules = (info.module_tags())
        .map(|module| Region::reserved(module.start_address().into()..module.end_address().into()));
    let itself = region(address, info.total_size() as u64, false);
    (areas.chain(modules)).chain([itself, Region::reserved(kernel)])
}
