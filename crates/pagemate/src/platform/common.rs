//! Methods that several platforms have word for word.

/// The body of `Platform` for a wrapper of a `Cpu`, with spin locks.
macro_rules! ask_the_cpu {
    () => {
        type Lock = SpinLock;
        type Saved = usize;

        #[inline(always)]
        fn cpu(&self) -> CpuId {
            without_unwinding(|| self.0.current())
        }

        #[inline]
        unsafe fn disable_interrupts(&self) -> usize {
            without_unwinding(|| self.0.disable_interrupts())
        }

        #[inline]
        unsafe fn restore_interrupts(&self, saved: usize) {
            without_unwinding(|| self.0.restore_interrupts(saved));
        }

        #[inline]
        fn task(&self) -> usize {
            without_unwinding(|| self.0.task())
        }
    };
}

/// The body of `Sleep` for a platform that has no scheduler to ask.
macro_rules! sleep_by_spinning {
    () => {
        type Queue = ();

        #[inline]
        fn sleep(&self, (): &(), _ready: &dyn Fn() -> bool) {
            core::hint::spin_loop();
        }

        #[inline]
        fn wake_all(&self, (): &()) {}
    };
}
