//! The engine `linux`: the one textbook engine that knows CPUs, and has reports of its own.

use std::mem::MaybeUninit;

use pagemate::classic::{Linux, LinuxBuilder, Shared};
use pagemate::platform::{Cpu, SimulatedCpu, SpinLock, Spinning};
use pagemate::{CpuId, Error as Refusal, MemoryMap, Report};

use super::Store;
use crate::layout::Layout;

/// Whichever CPU the machine has switched to.
pub(super) struct Running<'a>(&'a SimulatedCpu);

impl Cpu for Running<'_> {
    #[inline]
    fn current(&self) -> CpuId {
        self.0.current()
    }
}

#[derive(Clone, Copy)]
pub(super) struct LinuxEngine<'a> {
    /// Shared so that reports can be taken while a heap has the engine. They free nothing.
    pub(super) shared: &'a Shared<SpinLock, Linux<'a, Spinning<Running<'a>>>>,
    pub(super) cpu: &'a SimulatedCpu,
}

pub(super) fn metadata_bytes(layout: &Layout, map: MemoryMap<'_>) -> Result<usize, Refusal> {
    builder(layout, map, &SimulatedCpu::new()).metadata_bytes()
}

fn builder<'m, 'a>(
    layout: &Layout,
    map: MemoryMap<'m>,
    cpu: &'a SimulatedCpu,
) -> LinuxBuilder<'m, Spinning<Running<'a>>> {
    let builder = Linux::builder(map, Spinning(Running(cpu)));
    let builder = builder.cpus(layout.cpus).watermarks(layout.linux_reserves);
    match layout.top_order {
        Some(top) => builder.top_order(top),
        None => builder,
    }
}

impl<'a> LinuxEngine<'a> {
    pub(super) fn new(
        layout: &Layout,
        map: MemoryMap<'_>,
        metadata: &'a mut [MaybeUninit<u8>],
        store: &'a Store,
    ) -> Result<Self, Refusal> {
        let cpu = &*store.keep(SimulatedCpu::new());
        let shared = store.keep(Shared::new(builder(layout, map, cpu).build(metadata)?));
        Ok(Self { shared, cpu })
    }

    /// As [`Machine::report`](super::Machine::report); `None` if the engine keeps no such report.
    pub(super) fn report(self, report: Report) -> Option<String> {
        let mut linux = self.shared.lock();
        if !matches!(report, Report::Zoneinfo | Report::Vmstat) {
            linux.drain();
        }
        linux.report(report).map(|text| text.to_string())
    }
}
