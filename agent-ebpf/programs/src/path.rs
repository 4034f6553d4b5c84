//! Spells out an open file's path by climbing its dentries and mounts.

use aya_ebpf::cty::c_void;
use keyfence_abi::MAX_PATH;

use crate::{
    kernel::{CONTINUE, Object, STOP, copy, offset, repeat},
    scratch::scratch,
};

const MAX_NAME: usize = 255;
const MAX_STEPS: u32 = 256;

/// A path under construction. It grows leftwards from `MAX_PATH`.
#[repr(C)]
pub struct Walk {
    dentry: Object,
    mount: Object,
    start: usize,
    reached_root: u64,
    text: [u8; MAX_PATH + MAX_NAME + 1],
}

impl Walk {
    /// The address and length of `file`'s path. There is none for a path that is too long, or for a
    /// file outside the task's mount namespace: a memfd, whose name is its creator's choice.
    ///
    /// The walk ends at the namespace's root and not the task's, so `chroot` changes nothing.
    #[inline(always)]
    pub fn path_of(&mut self, task: Object, file: Object) -> Option<(u64, usize)> {
        let mount = Object(file.follow(offset!(file_mnt))?.0 - u64::from(offset!(mount_mnt)));
        let namespace = task.follow(offset!(task_nsproxy))?.follow(offset!(nsproxy_mnt_ns))?;
        if mount.follow(offset!(mount_ns))? != namespace {
            return None;
        }
        self.dentry = file.follow(offset!(file_dentry))?;
        self.mount = mount;
        self.start = MAX_PATH;
        self.reached_root = 0;
        repeat(MAX_STEPS, step);

        let walk = &scratch()?.walk;
        let found = walk.reached_root != 0 && walk.start <= MAX_PATH;
        found.then(|| (walk.text.as_ptr() as u64 + walk.start as u64, MAX_PATH - walk.start))
    }

    /// Moves one dentry or one mount towards the root. `None` ends the walk.
    #[inline(always)]
    fn climb(&mut self) -> Option<()> {
        if self.dentry == self.mount.follow(offset!(mount_root))? {
            let parent = self.mount.follow(offset!(mount_parent))?;
            if parent == self.mount {
                self.reached_root = 1;
                return None;
            }
            self.dentry = self.mount.follow(offset!(mount_mountpoint))?;
            self.mount = parent;
            return Some(());
        }

        let parent = self.dentry.follow(offset!(dentry_parent))?;
        if parent == self.dentry {
            return None;
        }
        let name = self.dentry.follow(offset!(dentry_name))?;
        let length = self.dentry.read::<u32>(offset!(dentry_name_length))? as usize;
        let slash = self.start.wrapping_sub(length + 1);
        *self.text.get_mut(slash)? = b'/';
        copy::<MAX_PATH, MAX_NAME, _>(&mut self.text, slash + 1, name.0, length)?;
        self.start = slash;
        self.dentry = parent;
        Some(())
    }
}

extern "C" fn step(_: u32, _: *mut c_void) -> i64 {
    scratch().and_then(|scratch| scratch.walk.climb()).map_or(STOP, |()| CONTINUE)
}
