//! QEMU's PC: the serial port and the power switch.

use core::fmt;

use x86_64::instructions::{hlt, port::Port};

pub struct Console;

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            // SAFETY: the machine has a 16550 there. Bit 5 of register 5 says that it has room.
            unsafe {
                while Port::<u8>::new(0x3fd).read() & 1 << 5 == 0 {}
                Port::new(0x3f8).write(byte);
            }
        }
        Ok(())
    }
}

/// Makes QEMU exit with 33 after a success, and with 35 otherwise.
pub fn power_off(passed: bool) -> ! {
    // SAFETY: `boot` puts QEMU's exit device there.
    unsafe { Port::<u8>::new(0xf4).write(if passed { 16 } else { 17 }) };
    loop {
        hlt();
    }
}

/// Keeps every device from interrupting, since this kernel has no handlers.
pub fn silence_devices() {
    for controller in [0x21, 0xa1] {
        // SAFETY: these are the masks of the two interrupt controllers.
        unsafe { Port::<u8>::new(controller).write(0xff) };
    }
}
