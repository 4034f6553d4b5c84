//! Follows fork, exec and exit, so that each sandboxed process has a record of how it came to be.
//!
//! A record is copied at fork and only ever extended at the front, so what a parent does later
//! changes nothing for its children. A process without a record cannot connect.

use aya_ebpf::{
    bindings::{BPF_ANY, BPF_F_NO_PREALLOC},
    btf_maps::HashMap,
    cty::c_void,
    helpers::{bpf_get_current_cgroup_id, bpf_ktime_get_ns, generated::bpf_probe_read_kernel_str},
    macros::{btf_map, raw_tracepoint},
    programs::RawTracePointContext,
};
use aya_log_ebpf::warn;
use keyfence_abi::{Image, LINEAGE_BYTES, Lineage, MAX_PATH, MAX_TEXT};

use crate::{
    kernel::{Object, copy, offset},
    scratch::{Scratch, scratch},
};

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
/// From Linux 6.13 the top bit of a ctime's nanoseconds is a flag.
const NANOSECONDS: u32 = (1 << 31) - 1;

/// The ids of the sandboxes' cgroups.
#[btf_map]
static SANDBOXES: HashMap<u64, u8, 16_384, ON_DEMAND> = HashMap::new();

#[btf_map]
static PROCESSES: HashMap<Process, Lineage, 131_072, ON_DEMAND> = HashMap::new();

/// Names a process. The start time tells it from an earlier one with the same id.
#[repr(C)]
pub struct Process {
    pub id: u64,
    started: u64,
}

impl Process {
    #[inline(always)]
    pub fn of(task: Object) -> Option<Self> {
        let leader = task.follow(offset!(task_group_leader))?;
        let id = task.read::<u32>(offset!(task_tgid))?.into();
        Some(Self { id, started: leader.read(offset!(task_start_time))? })
    }

    #[inline(always)]
    pub fn lineage(&self) -> Option<&'static mut Lineage> {
        // SAFETY: a record is replaced or removed only when its process has no other thread.
        PROCESSES.get_ptr_mut(self).map(|lineage| unsafe { &mut *lineage })
    }
}

#[inline(always)]
fn in_sandbox() -> bool {
    // SAFETY: the helper takes nothing and cannot fail.
    SANDBOXES.get_ptr(unsafe { bpf_get_current_cgroup_id() }).is_some()
}

#[raw_tracepoint(tracepoint = "sched_process_fork")]
pub fn sched_process_fork(context: RawTracePointContext) -> i32 {
    if in_sandbox() {
        inherit(&context, Object(context.arg(0)), Object(context.arg(1)));
    }
    0
}

#[inline(always)]
fn inherit(context: &RawTracePointContext, parent: Object, child: Object) -> Option<()> {
    let (parent, child) = (Process::of(parent)?, Process::of(child)?);
    if parent.id == child.id {
        return Some(());
    }
    if PROCESSES.insert(&child, &*parent.lineage()?, BPF_ANY.into()).is_err() {
        warn!(context, "no room to record process {}: it has no network", child.id);
    }
    child.lineage()?.forked = 1;
    Some(())
}

#[raw_tracepoint(tracepoint = "sched_process_exec")]
pub fn sched_process_exec(context: RawTracePointContext) -> i32 {
    if !in_sandbox() {
        return 0;
    }
    let task = Object(context.arg(0));
    if let Some(process) = Process::of(task)
        && extend(&process, task, Object(context.arg(2))).is_none()
    {
        // The new program must not pass for the old one.
        let _ = PROCESSES.remove(&process);
        warn!(&context, "could not record what process {} runs: it has no network", process.id);
    }
    0
}

/// Puts the image that `task` has just started in front of its lineage.
#[inline(always)]
fn extend(process: &Process, task: Object, binprm: Object) -> Option<()> {
    let scratch = scratch()?;
    let mut length = describe(scratch, task, binprm)?;
    if let Some(old) = process.lineage() {
        if old.forked == 0 {
            scratch.image.flags |= Image::REPLACED;
        }
        let (from, old_length) = (old.bytes.as_ptr() as u64, old.length as usize);
        copy::<LINEAGE_BYTES, LINEAGE_BYTES, _>(&mut scratch.joined, length, from, old_length)?;
        length += old_length;
    }
    let image = &raw const scratch.image as u64;
    copy::<0, { size_of::<Image>() }, _>(&mut scratch.joined, 0, image, size_of::<Image>())?;

    let length = length.min(LINEAGE_BYTES);
    let joined = scratch.joined.as_ptr() as u64;
    copy::<0, LINEAGE_BYTES, _>(&mut scratch.lineage.bytes, 0, joined, length)?;
    scratch.lineage.length = length as u32;
    scratch.lineage.forked = 0;
    PROCESSES.insert(process, &scratch.lineage, BPF_ANY.into()).ok()
}

/// Fills `scratch.image`, and puts its texts in place in `scratch.joined`. Returns where they end.
#[inline(always)]
fn describe(scratch: &mut Scratch, task: Object, binprm: Object) -> Option<usize> {
    let mm = task.follow(offset!(task_mm))?;
    let file = mm.follow(offset!(mm_exe_file))?;
    let inode = file.follow(offset!(file_inode))?;
    let image = &mut scratch.image;
    // SAFETY: the helper takes nothing and cannot fail.
    image.started = unsafe { bpf_ktime_get_ns() };
    image.inode = inode.read(offset!(inode_ino))?;
    image.device = inode.follow(offset!(inode_sb))?.read(offset!(super_block_dev))?;
    image.changed_seconds = inode.read(offset!(inode_ctime_seconds))?;
    image.changed_nanoseconds = inode.read::<u32>(offset!(inode_ctime_nanoseconds))? & NANOSECONDS;
    image.flags = scratch.scan.run(mm)?;
    let filename = binprm.follow(offset!(binprm_filename))?;
    if filename != binprm.follow(offset!(binprm_interp))? {
        image.flags |= Image::SCRIPT;
    }

    let mut end = size_of::<Image>();
    let mut append = |from: u64, length: usize| {
        copy::<LINEAGE_BYTES, MAX_PATH, _>(&mut scratch.joined, end, from, length)?;
        end += length;
        Some(length as u16)
    };
    // Even an empty copy needs a source that exists.
    let (path, path_length) = scratch.walk.path_of(task, file).unwrap_or((task.0, 0));
    image.path_length = append(path, path_length)?;
    let name_length = read_name(&mut scratch.name, filename);
    image.name_length = append(scratch.name.as_ptr() as u64, name_length)?;
    let scan = &crate::scratch::scratch()?.scan;
    image.library_path_length =
        append(scan.library_path.as_ptr() as u64, scan.library_path_length)?;
    Some(end)
}

/// Reads the name given to `execve`, and returns its length: zero if it does not fit.
#[inline(always)]
fn read_name(name: &mut [u8; MAX_TEXT], filename: Object) -> usize {
    let (target, source) = (name.as_mut_ptr().cast(), filename.0 as *const c_void);
    // SAFETY: the target holds `MAX_TEXT` bytes, and the helper survives a bad source.
    let read = unsafe { bpf_probe_read_kernel_str(target, MAX_TEXT as u32, source) };
    if (1..MAX_TEXT as i64).contains(&read) { read as usize - 1 } else { 0 }
}

#[raw_tracepoint(tracepoint = "sched_process_exit")]
pub fn sched_process_exit(context: RawTracePointContext) -> i32 {
    if in_sandbox() {
        forget(Object(context.arg(0)));
    }
    0
}

#[inline(always)]
fn forget(task: Object) -> Option<()> {
    let threads_left = task.follow(offset!(task_signal))?.read::<i32>(offset!(signal_live))?;
    if threads_left == 0 {
        PROCESSES.remove(Process::of(task)?).ok()?;
    }
    Some(())
}
