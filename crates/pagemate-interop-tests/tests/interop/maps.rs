//! Each loader's map, from the loader's own types to a working heap.

use std::ops::Range;

use pagemate::interop::{device_tree_regions, multiboot2_regions};
use pagemate::{Frame, MemoryMap, PageSize, Region};

use crate::{MIB, boot};

/// Boots from `regions`, and compares the pages that the heap knows with those in `usable`, in MiB.
/// Only the metadata may be missing.
fn expect(regions: impl IntoIterator<Item: Into<Region>, IntoIter: Clone>, usable: &[Range<u64>]) {
    let heap = boot(regions).0.get().unwrap();
    let mut missing = 0;
    for number in 0..8192 {
        let is_usable = usable.iter().any(|it| it.contains(&(number / 256)));
        let is_known = heap.pointer_to(Frame::new(number as usize)).is_some();
        assert!(is_usable || !is_known, "frame {number}");
        missing += usize::from(is_usable && !is_known);
    }
    assert!((1..64).contains(&missing), "{missing}");
    heap.alloc_zeroed(100_000).unwrap();
}

#[test]
fn bootloader() {
    use bootloader_api::info::{BootInfo, MemoryRegion, MemoryRegionKind as Kind};

    let entries = [
        (0, 2, Kind::Usable),
        (2, 3, Kind::Bootloader),
        (3, 9, Kind::Usable),
        (9, 10, Kind::UnknownBios(1)),
        (10, 11, Kind::UnknownUefi(7)),
    ];
    let entries = entries.map(|(start, end, kind)| MemoryRegion {
        start: start * MIB,
        end: end * MIB,
        kind,
    });
    let info = BootInfo::new(entries.to_vec().leak().into());
    expect(info.memory_regions.iter(), &[0..2, 3..9]);
}

#[test]
fn limine() {
    use limine::memory_map::{Entry, EntryType as Kind};

    let entries = [
        (1, 3, Kind::USABLE),
        (4, 1, Kind::BOOTLOADER_RECLAIMABLE),
        (5, 1, Kind::EXECUTABLE_AND_MODULES),
        (6, 4, Kind::USABLE),
        (10, 1, Kind::ACPI_RECLAIMABLE),
    ];
    let entries = entries.map(|(base, length, entry_type)| Entry {
        base: base * MIB,
        length: length * MIB,
        entry_type,
    });
    let as_in_a_response: &[&Entry] = &entries.each_ref();
    expect(as_in_a_response, &[1..4, 6..10]);
}

#[test]
fn uefi() {
    use uefi_raw::table::boot::{MemoryAttribute as Flags, MemoryDescriptor, MemoryType as Kind};

    let entries = [
        (8, 512, Kind::CONVENTIONAL, Flags::WRITE_BACK),
        (1, 256, Kind::CONVENTIONAL, Flags::WRITE_BACK),
        (2, 256, Kind::BOOT_SERVICES_DATA, Flags::WRITE_BACK),
        (3, 256, Kind::LOADER_CODE, Flags::WRITE_BACK),
        (4, 256, Kind::CONVENTIONAL, Flags::SPECIAL_PURPOSE),
        (12, u64::MAX, Kind::MMIO, Flags::empty()),
    ];
    let entries = entries.map(|(start, page_count, ty, att)| MemoryDescriptor {
        ty,
        phys_start: start * MIB,
        page_count,
        att,
        ..Default::default()
    });
    expect(entries.iter(), &[1..2, 8..10]);
}

#[test]
fn multiboot2() {
    use multiboot2::{BootInformation, Builder, MaybeDynSized, MemoryArea, MemoryAreaType as Kind};
    use multiboot2::{MemoryMapTag, ModuleTag};

    let areas = [
        MemoryArea::new(0, 12 * MIB, Kind::Available),
        MemoryArea::new(10 * MIB, MIB, Kind::Defective),
        MemoryArea::new(12 * MIB, MIB, Kind::AcpiAvailable),
    ];
    let built = (Builder::new().mmap(MemoryMapTag::new(&areas)))
        .add_module(ModuleTag::new(4 << 20, 6 << 20, "initrd"))
        .build();
    let info = unsafe { BootInformation::load(built.as_ptr()) }.unwrap();
    let regions = multiboot2_regions(&info, 8 * MIB, MIB..2 * MIB);
    let itself = Region::reserved(8 * MIB..8 * MIB + info.total_size() as u64);
    assert!(regions.clone().any(|region| region == itself));
    expect(regions, &[0..1, 2..4, 6..10, 11..12]);
}

#[test]
fn device_tree() -> Result<(), vm_fdt::Error> {
    let reserved = vm_fdt::FdtReserveEntry::new(MIB, MIB)?;
    let mut tree = vm_fdt::FdtWriter::new_with_mem_reserv(&[reserved])?;
    let root = tree.begin_node("")?;
    tree.property_u32("#address-cells", 2)?;
    tree.property_u32("#size-cells", 2)?;
    for (name, id, status, reg) in [
        ("memory@0", 0, "okay", &[0, 4 * MIB, 5 * MIB, 3 * MIB][..]),
        ("ram@800000", 1, "okay", &[8 * MIB, 6 * MIB]),
        ("memory@e00000", 0, "disabled", &[14 * MIB, 2 * MIB]),
    ] {
        let node = tree.begin_node(name)?;
        tree.property_string("device_type", "memory")?;
        tree.property_string("status", status)?;
        tree.property_u32("numa-node-id", id)?;
        tree.property_array_u64("reg", reg)?;
        tree.end_node(node)?;
    }
    let device = tree.begin_node("memory-controller@400000")?;
    tree.property_array_u64("reg", &[4 * MIB, MIB])?;
    tree.end_node(device)?;

    let firmware = tree.begin_node("reserved-memory")?;
    tree.property_u32("#address-cells", 1)?;
    tree.property_u32("#size-cells", 1)?;
    let monitor = tree.begin_node("monitor@600000")?;
    tree.property_array_u32("reg", &[6 << 20, 1 << 20])?;
    tree.end_node(monitor)?;
    let pool = tree.begin_node("linux,cma@300000")?;
    tree.property_string("compatible", "shared-dma-pool")?;
    tree.property_null("reusable")?;
    tree.property_array_u32("reg", &[3 << 20, 1 << 20])?;
    tree.end_node(pool)?;
    tree.end_node(firmware)?;

    let chosen = tree.begin_node("chosen")?;
    tree.property_u32("linux,initrd-start", 9 << 20)?;
    tree.property_u64("linux,initrd-end", 10 * MIB)?;
    tree.end_node(chosen)?;
    tree.end_node(root)?;

    let blob = tree.finish()?;
    let tree = fdt::Fdt::new(&blob).unwrap();
    let regions = device_tree_regions(&tree, 13 * MIB, 11 * MIB..12 * MIB);
    expect(regions.clone(), &[0..1, 2..3, 5..6, 7..9, 10..11, 12..14]);
    let lent = regions.clone().filter(pagemate::Region::is_reusable);
    assert!(lent.eq([pagemate::Region::reusable(3 * MIB..4 * MIB)]));

    let regions: Vec<_> = regions.collect();
    let last = MemoryMap::new(&regions, PageSize::SIZE_4K)
        .unwrap()
        .runs()
        .last()
        .unwrap();
    assert_eq!(
        (last.frames.start().number(), last.node.index()),
        (13 * 256 + 1, 1)
    );
    Ok(())
}
