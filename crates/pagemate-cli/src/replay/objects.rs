//! The object operations of a trace, on a machine's heap.

#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::time::Instant;

use pagemate::CpuId;
use serde::Serialize;

use super::Timing;
use super::figures::{Figures, ObjectFigures};
use crate::error::{Error, Result};
use crate::machine::{Machine, MappedHeap};
use crate::progress::Progress;
use crate::trace::{ObjectAction, Trace};

/// The most samples of a heap's history, apart from the first and the last.
const SAMPLE_LIMIT: u64 = 300;

/// A heap at one moment.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct HeapSample {
    /// The allocations and frees so far.
    pub calls: u64,
    /// The bytes of the live objects, as they were asked for.
    pub asked: u64,
    /// The bytes of the pages that the heap holds.
    pub held: u64,
}

/// Replays the object operations of `trace` on `machine`, if that has a heap.
pub(super) fn replay(
    trace: &mut Trace,
    machine: &Machine<'_>,
    figures: &mut Figures,
) -> Result<(Timing, Vec<HeapSample>)> {
    let mut timing = Timing::default();
    let Some(heap) = machine.heap().map(MappedHeap::raw) else {
        return Ok((timing, Vec::new()));
    };
    let label = format!("replaying objects on {}", machine.name());
    let batches = trace.object_batches.batches();
    let mut progress = Progress::new(label, Some(batches));
    let mut slots: Vec<Option<NonNull<u8>>> = vec![None; trace.objects.slots];
    let (mut live_bytes, mut peak_live_bytes) = (0, 0);
    let (mut history, mut calls) = (vec![HeapSample::default()], 0);

    for (done, batch) in (1..).zip(trace.object_batches.iter()) {
        let ops = batch?;
        let started = Instant::now();
        for op in &ops {
            machine.switch_to(CpuId::new(op.cpu.into()));
            let slot = &mut slots[op.slot as usize];
            if op.action == ObjectAction::Alloc {
                *slot = heap
                    .alloc(usize::try_from(op.bytes).unwrap_or(usize::MAX))
                    .ok();
                figures.failed_allocs += u64::from(slot.is_none());
                live_bytes += slot.map_or(0, |_| op.bytes);
                peak_live_bytes = live_bytes.max(peak_live_bytes);
                timing.calls += 1;
            } else if let Some(object) = slot.take() {
                // SAFETY: the object came from this heap, and its slot held the only pointer to it.
                unsafe { heap.free(object) }.map_err(|misuse| {
                    Error::failed_check(format_args!(
                        "the heap refused to free what it gave: {misuse}"
                    ))
                })?;
                live_bytes -= op.bytes;
                timing.calls += 1;
            }
        }
        timing.elapsed += started.elapsed();
        calls += ops.len() as u64;
        if done % batches.div_ceil(SAMPLE_LIMIT) == 0 || done == batches {
            let held = (heap.held_pages() as u64) << heap.page_size().shift();
            history.push(HeapSample {
                calls,
                asked: live_bytes,
                held,
            });
        }
        progress.advance(1);
    }

    figures.objects = Some(ObjectFigures {
        object_allocs: trace.objects.allocs,
        object_frees: trace.objects.frees,
        peak_live_bytes,
        end_live_objects: slots.iter().flatten().count() as u64,
        peak_heap_pages: heap.peak_pages() as u64,
    });
    Ok((timing, history))
}
