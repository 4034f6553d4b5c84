//! Looks through a new program's environment for variables that make the loader run other code.
//!
//! This happens before the program's first instruction, so it cannot have hidden them yet.

use aya_ebpf::{cty::c_void, helpers::generated::bpf_probe_read_user_str};
use keyfence_abi::{Image, MAX_TEXT};

use crate::{
    kernel::{CONTINUE, Object, STOP, copy, offset, repeat},
    scratch::scratch,
};

/// One read takes one variable, or this much of a long one.
const CHUNK: usize = 4096;
const MAX_READS: u32 = 4096;

const PRELOAD: Prefix = Prefix::new(b"LD_PRELOAD=");
const AUDIT: Prefix = Prefix::new(b"LD_AUDIT=");
const LIBRARY_PATH: Prefix = Prefix::new(b"LD_LIBRARY_PATH=");

#[repr(C)]
pub struct Scan {
    next: u64,
    end: u64,
    pub library_path_length: usize,
    flags: u32,
    /// Non-zero when the next read continues a variable rather than starting one.
    within_variable: u32,
    chunk: [u64; CHUNK / 8],
    pub library_path: [u8; MAX_TEXT],
}

impl Scan {
    /// Scans the environment of `mm`, and returns what it found as [`Image`] flags.
    #[inline(always)]
    pub fn run(&mut self, mm: Object) -> Option<u16> {
        self.next = mm.read(offset!(mm_env_start))?;
        self.end = mm.read(offset!(mm_env_end))?;
        self.flags = 0;
        self.within_variable = 0;
        self.library_path_length = 0;
        repeat(MAX_READS, step);

        let scan = &scratch()?.scan;
        let unchecked = if scan.next < scan.end { Image::UNCHECKED } else { 0 };
        Some(scan.flags as u16 | unchecked)
    }

    /// Reads one chunk. `None` ends the scan; before the end, that marks it as unchecked.
    #[inline(always)]
    fn advance(&mut self) -> Option<()> {
        if self.next >= self.end {
            return None;
        }
        let (target, source) = (self.chunk.as_mut_ptr().cast(), self.next as *const c_void);
        // SAFETY: the target holds `CHUNK` bytes, and the helper survives a bad source.
        let read = unsafe { bpf_probe_read_user_str(target, CHUNK as u32, source) };
        if read < 1 {
            return None;
        }
        let length = read as usize - 1;
        if self.within_variable == 0 {
            self.note_variable(length)?;
        }
        let cut_short = length == CHUNK - 1;
        self.within_variable = u32::from(cut_short);
        self.next += length as u64 + u64::from(!cut_short);
        Some(())
    }

    #[inline(always)]
    fn note_variable(&mut self, length: usize) -> Option<()> {
        if self.sets(&PRELOAD, length) || self.sets(&AUDIT, length) {
            self.flags |= u32::from(Image::PRELOADED);
        } else if self.sets(&LIBRARY_PATH, length) {
            if self.library_path_length != 0 {
                // Given twice, and loaders differ on which one counts.
                return None;
            }
            let value = self.chunk.as_ptr() as u64 + LIBRARY_PATH.length as u64;
            let length = length - LIBRARY_PATH.length;
            copy::<0, MAX_TEXT, _>(&mut self.library_path, 0, value, length)?;
            self.library_path_length = length;
        }
        Some(())
    }

    /// Whether the variable in the chunk starts with `prefix` and has a value.
    #[inline(always)]
    fn sets(&self, prefix: &Prefix, length: usize) -> bool {
        let word = |index: usize| self.chunk[index] & prefix.mask[index] == prefix.words[index];
        word(0) && word(1) && length > prefix.length
    }
}

/// The start of a variable as two words. Comparing byte by byte would branch so often that the
/// verifier gives up.
struct Prefix {
    words: [u64; 2],
    mask: [u64; 2],
    length: usize,
}

impl Prefix {
    const fn new(text: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes.split_at_mut(text.len()).0.copy_from_slice(text);
        let value = u128::from_le_bytes(bytes);
        let mask = u128::MAX >> (128 - 8 * text.len());
        Self {
            words: [value as u64, (value >> 64) as u64],
            mask: [mask as u64, (mask >> 64) as u64],
            length: text.len(),
        }
    }
}

extern "C" fn step(_: u32, _: *mut c_void) -> i64 {
    scratch().and_then(|scratch| scratch.scan.advance()).map_or(STOP, |()| CONTINUE)
}
