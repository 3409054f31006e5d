//! The crate's entropy driver, on a device that sees only physical addresses.

use std::ptr::{self, NonNull};
use std::sync::LazyLock;

use pagemate::heap::{GlobalHeap, Heap};
use pagemate::interop::{VirtioHal, VirtioHost};
use pagemate::{Memory, Region, Request, platform::Threads};
use virtio_drivers::device::rng::VirtIORng;
use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use virtio_drivers::{Error, PhysAddr};

use crate::{MIB, boot};

/// Its frame 0 is free, and the first that would be handed out.
static MACHINE: LazyLock<(&GlobalHeap<Threads>, usize)> =
    LazyLock::new(|| boot([Region::usable(0..4096), Region::usable(MIB..4 * MIB)]));

struct Kernel;

unsafe impl VirtioHost for Kernel {
    type Platform = Threads;

    fn heap() -> &'static Heap<'static, Memory<'static, Threads>> {
        MACHINE.0.get().unwrap()
    }

    unsafe fn mmio(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!("there is no PCI device")
    }
}

fn at<T>(address: PhysAddr) -> *mut T {
    assert!((MIB..4 * MIB).contains(&address), "{address:#x}");
    ptr::with_exposed_provenance_mut(MACHINE.1 + address as usize)
}

/// Fills the first half of each buffer with sevens.
#[derive(Default)]
struct Device {
    rings: [PhysAddr; 3],
    served: u16,
}

impl Transport for Device {
    fn queue_set(&mut self, _: u16, _: u32, table: PhysAddr, offered: PhysAddr, used: PhysAddr) {
        assert_eq!(unsafe { *at::<[u8; 64]>(used) }, [0; _]);
        self.rings = [table, offered, used];
    }

    fn notify(&mut self, _: u16) {
        let ([table, offered, used], slot) = (self.rings, u64::from(self.served % 8));
        self.served += 1;
        unsafe {
            let id = *at::<u16>(offered + 4 + 2 * slot);
            let entry = table + 16 * u64::from(id);
            let (buffer, half) = (*at::<u64>(entry), *at::<u32>(entry + 8) / 2);
            at::<u8>(buffer).write_bytes(7, half as usize);
            *at::<[u32; 2]>(used + 4 + 8 * slot) = [id.into(), half];
            *at::<u16>(used + 2) = self.served;
        }
    }

    fn device_type(&self) -> DeviceType {
        DeviceType::EntropySource
    }
    fn read_device_features(&mut self) -> u64 {
        0
    }
    fn write_driver_features(&mut self, _: u64) {}
    fn max_queue_size(&mut self, _: u16) -> u32 {
        8
    }
    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::empty()
    }
    fn set_status(&mut self, _: DeviceStatus) {}
    fn set_guest_page_size(&mut self, _: u32) {}
    fn requires_legacy_layout(&self) -> bool {
        false
    }
    fn queue_unset(&mut self, _: u16) {}
    fn queue_used(&mut self, _: u16) -> bool {
        false
    }
    fn ack_interrupt(&mut self) -> InterruptStatus {
        InterruptStatus::empty()
    }
    fn read_config_generation(&self) -> u32 {
        0
    }
    fn read_config_space<T>(&self, _: usize) -> Result<T, Error> {
        Err(Error::ConfigSpaceMissing)
    }
    fn write_config_space<T>(&mut self, _: usize, _: T) -> Result<(), Error> {
        Err(Error::ConfigSpaceMissing)
    }
}

#[test]
fn a_driver_reads_into_any_buffer_and_leaves_no_frame_behind() {
    let start = || VirtIORng::<VirtioHal<Kernel>, _>::new(Device::default());
    let memory = Kernel::heap().source();
    let mut mapped = Kernel::heap().zeroed_frames(Request::frames(3)).unwrap();
    let free = memory.free_frames();

    let mut driver = start().unwrap();
    for buffer in [&mut mapped[100..10_100], &mut vec![0; 10_000]] {
        buffer.fill(1);
        assert_eq!(driver.request_entropy(buffer), Ok(5000));
        assert!(buffer[..5000] == [7; 5000] && buffer[5000..] == [1; 5000]);
    }

    let rest: Vec<_> = std::iter::from_fn(|| memory.alloc_owned(Request::FRAME).ok()).collect();
    assert_eq!(
        driver.request_entropy(&mut mapped),
        Ok(6144),
        "it needs no copy"
    );
    assert_eq!(start().err(), Some(Error::DmaError));
    drop((driver, rest));
    assert_eq!((memory.free_frames(), memory.check()), (free, Ok(())));
}
