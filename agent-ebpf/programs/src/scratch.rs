//! Working memory for describing an `execve`: far more than the 512 bytes of stack allow.

use aya_ebpf::{btf_maps::PerCpuArray, macros::btf_map};
use keyfence_abi::{Image, LINEAGE_BYTES, Lineage};

use crate::{environment::Scan, path::Walk};

#[repr(C)]
pub struct Scratch {
    pub image: Image,
    pub walk: Walk,
    pub scan: Scan,
    pub name: [u8; keyfence_abi::MAX_TEXT],
    /// Twice the size, so that a whole old lineage fits behind the new image before it is cut.
    pub joined: [u8; 2 * LINEAGE_BYTES],
    pub lineage: Lineage,
}

#[btf_map]
static SCRATCH: PerCpuArray<Scratch, 1> = PerCpuArray::new();

/// Only for tracepoints: they run with preemption off, so nothing else uses this CPU's copy.
#[inline(always)]
pub fn scratch() -> Option<&'static mut Scratch> {
    // SAFETY: see above; the map owns the memory for as long as the program exists.
    SCRATCH.get_ptr_mut(0).map(|scratch| unsafe { &mut *scratch })
}
