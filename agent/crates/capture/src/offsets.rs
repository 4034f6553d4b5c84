//! Finds the kernel fields that the programs read, in this kernel's BTF.
//!
//! Rust's eBPF target has no CO-RE relocations, so the offsets are passed in as a constant.

use keyfence_abi::Offsets;

use crate::{Error, btf::Btf};

pub const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";

pub fn of_running_kernel() -> Result<Offsets, Error> {
    let btf = std::fs::read(BTF_PATH).map_err(|error| Error::Btf(error.to_string()))?;
    let btf = Btf::parse(&btf).ok_or_else(|| Error::Btf("its format is not known".into()))?;
    let at = |structure, field| {
        btf.offset(structure, field).ok_or(Error::MissingField { structure, field })
    };
    // The change time was renamed in Linux 6.6, and split in two in 6.11.
    let ctime = |split, renamed, original| {
        at("inode", split).or_else(|_| at("inode", renamed)).or_else(|_| at("inode", original))
    };
    Ok(Offsets {
        task_tgid: at("task_struct", "tgid")?,
        task_group_leader: at("task_struct", "group_leader")?,
        task_start_time: at("task_struct", "start_time")?,
        task_signal: at("task_struct", "signal")?,
        task_mm: at("task_struct", "mm")?,
        task_nsproxy: at("task_struct", "nsproxy")?,
        signal_live: at("signal_struct", "live")?,
        nsproxy_mnt_ns: at("nsproxy", "mnt_ns")?,
        mm_exe_file: at("mm_struct", "exe_file")?,
        mm_env_start: at("mm_struct", "env_start")?,
        mm_env_end: at("mm_struct", "env_end")?,
        binprm_filename: at("linux_binprm", "filename")?,
        binprm_interp: at("linux_binprm", "interp")?,
        file_mnt: at("file", "f_path.mnt")?,
        file_dentry: at("file", "f_path.dentry")?,
        file_inode: at("file", "f_inode")?,
        inode_ino: at("inode", "i_ino")?,
        inode_sb: at("inode", "i_sb")?,
        inode_ctime_seconds: ctime("i_ctime_sec", "__i_ctime.tv_sec", "i_ctime.tv_sec")?,
        inode_ctime_nanoseconds: ctime("i_ctime_nsec", "__i_ctime.tv_nsec", "i_ctime.tv_nsec")?,
        super_block_dev: at("super_block", "s_dev")?,
        dentry_parent: at("dentry", "d_parent")?,
        dentry_name: at("dentry", "d_name.name")?,
        dentry_name_length: at("dentry", "d_name.len")?,
        mount_mnt: at("mount", "mnt")?,
        mount_root: at("mount", "mnt.mnt_root")?,
        mount_parent: at("mount", "mnt_parent")?,
        mount_mountpoint: at("mount", "mnt_mountpoint")?,
        mount_ns: at("mount", "mnt_ns")?,
    })
}
