//! The crates that kernels already use, each behind a feature.
//!
//! | Feature | Gives |
//! |---|---|
//! | `bootloader_api`, `limine`, `uefi` | [`Region`](crate::Region)s from their entries, by `From` |
//! | `multiboot2` | `multiboot2_regions` |
//! | `fdt` | `device_tree_regions` |
//! | `x86_64` | `FrameAllocator` and `FrameDeallocator` on `&Memory` and `&GlobalHeap` |
//! | `aarch64-paging` | `Translation` on `&Heap` |
//! | `virtio-drivers` | `VirtioHal` |
//! | `ax-allocator` | `AxPageAllocator` and `AxByteAllocator` |
//!
//! A map lists as usable only what the loader calls free. What it calls reclaimable still holds the
//! kernel's first stack and page tables, and is reserved.

#[cfg(feature = "aarch64-paging")]
mod aarch64_tables;
#[cfg(feature = "ax-allocator")]
mod arceos;
#[cfg(feature = "fdt")]
mod device_tree;
#[cfg(any(
    feature = "bootloader_api",
    feature = "limine",
    feature = "multiboot2",
    feature = "uefi"
))]
mod loaders;
#[cfg(feature = "virtio-drivers")]
mod virtio;
#[cfg(feature = "x86_64")]
mod x86_frames;

#[cfg(feature = "ax-allocator")]
pub use arceos::{AxByteAllocator, AxPageAllocator};
#[cfg(feature = "fdt")]
pub use device_tree::device_tree_regions;
#[cfg(feature = "multiboot2")]
pub use loaders::multiboot2_regions;
#[cfg(feature = "virtio-drivers")]
pub use virtio::{VirtioHal, VirtioHost};
