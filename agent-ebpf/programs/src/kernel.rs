//! Reads kernel structs through the offsets that the agent took from this kernel's BTF.

use aya_ebpf::{
    Global,
    cty::c_void,
    helpers::{bpf_get_current_task, bpf_loop, bpf_probe_read_kernel, generated},
};
use keyfence_abi::Offsets;

// SAFETY: `Offsets` is plain integers, for which zero is valid.
#[unsafe(no_mangle)]
pub static OFFSETS: Global<Offsets> = Global::new(unsafe { core::mem::zeroed() });

/// The offset of one field. The read is volatile because the agent rewrites the constant.
macro_rules! offset {
    ($field:ident) => {{
        let offsets = (&raw const $crate::kernel::OFFSETS).cast::<keyfence_abi::Offsets>();
        // SAFETY: `Global` is a transparent wrapper around its value.
        unsafe { (&raw const (*offsets).$field).read_volatile() }
    }};
}
pub(crate) use offset;

/// The address of a kernel object.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq)]
pub struct Object(pub u64);

impl Object {
    pub fn current_task() -> Self {
        // SAFETY: the helper takes nothing and cannot fail.
        Self(unsafe { bpf_get_current_task() })
    }

    #[inline(always)]
    pub fn read<T>(self, offset: u32) -> Option<T> {
        // SAFETY: the helper survives a bad address, and every `T` read here is an integer.
        unsafe { bpf_probe_read_kernel((self.0 + u64::from(offset)) as *const T) }.ok()
    }

    #[inline(always)]
    pub fn follow(self, offset: u32) -> Option<Self> {
        self.read(offset).map(Self)
    }
}

/// Copies `length` bytes of kernel or map memory to `buffer[at..]`, provided that `at` is at most
/// `AT` and `length` at most `LENGTH`: bounds that the verifier can see.
#[inline(always)]
pub fn copy<const AT: usize, const LENGTH: usize, const SIZE: usize>(
    buffer: &mut [u8; SIZE],
    at: usize,
    from: u64,
    length: usize,
) -> Option<()> {
    const { assert!(AT + LENGTH <= SIZE) };
    let (at, length) = (opaque(at), opaque(length));
    if at > AT || length > LENGTH {
        return None;
    }
    // SAFETY: the target lies within `buffer`, and the helper survives a bad source.
    let status = unsafe {
        let target = buffer.as_mut_ptr().add(at);
        generated::bpf_probe_read_kernel(target.cast(), length as u32, from as *const c_void)
    };
    (status == 0).then_some(())
}

/// Hides a value's origin from the optimiser, which would otherwise drop a bounds check that it can
/// prove but the verifier cannot.
#[inline(always)]
fn opaque(value: usize) -> usize {
    // SAFETY: a reference is always valid to read.
    unsafe { (&raw const value).read_volatile() }
}

/// One round of [`repeat`]. Returns [`CONTINUE`] or [`STOP`].
pub type Step = extern "C" fn(u32, *mut c_void) -> i64;
pub const CONTINUE: i64 = 0;
pub const STOP: i64 = 1;

/// A loop whose body the verifier checks once, whatever the bound.
#[inline(always)]
pub fn repeat(at_most: u32, step: Step) {
    // SAFETY: `step` has the signature that the helper expects, and ignores its context.
    unsafe { bpf_loop(at_most, step as *mut c_void, core::ptr::null_mut(), 0) };
}
