//! System calls that no safe wrapper offers.
#![allow(unsafe_code)]

use std::{
    ffi::{CStr, c_char},
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    ptr,
};

use nix::{
    errno::Errno,
    sys::{
        signal::{SigHandler, SigSet, Signal, signal},
        socket::{getsockopt, sockopt::PeerCredentials},
    },
    unistd::{ForkResult, Pid},
};

use crate::User;

/// Forks, and returns the child's id to the parent and `None` to the child. Refuses in a process
/// with threads, where the child could inherit a lock that nobody will release.
pub fn fork() -> io::Result<Option<Pid>> {
    check_one_thread()?;
    // SAFETY: there is one thread.
    match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Ok(Some(child)),
        ForkResult::Child => Ok(None),
    }
}

/// The same, but the new process is our parent's child, has new `namespaces` and is born into `cgroup`.
/// It comes with a pidfd.
pub(crate) fn fork_sibling(
    namespaces: libc::c_int,
    cgroup: BorrowedFd,
) -> io::Result<Option<(Pid, OwnedFd)>> {
    check_one_thread()?;
    // SAFETY: there is one thread.
    unsafe { clone(namespaces | libc::CLONE_PARENT, Some(cgroup)) }
}

/// Unsharing the address space does nothing in a single-threaded process and fails in any other.
fn check_one_thread() -> io::Result<()> {
    Ok(nix::sched::unshare(nix::sched::CloneFlags::CLONE_VM)?)
}

/// A fork with `flags`, none of which may share memory or descriptors.
///
/// # Safety
/// If there are other threads, the child may make only async-signal-safe calls.
unsafe fn clone(
    flags: libc::c_int,
    cgroup: Option<BorrowedFd>,
) -> io::Result<Option<(Pid, OwnedFd)>> {
    const CLONE_INTO_CGROUP: u64 = 1 << 33;
    let mut pidfd: libc::c_int = -1;
    // SAFETY: all of the struct's fields are integers.
    let mut clone: libc::clone_args = unsafe { std::mem::zeroed() };
    clone.flags = (flags | libc::CLONE_PIDFD) as u64;
    clone.pidfd = &raw mut pidfd as u64;
    // A sibling has our own.
    if flags & libc::CLONE_PARENT == 0 {
        clone.exit_signal = libc::SIGCHLD as u64;
    }
    if let Some(cgroup) = cgroup {
        clone.flags |= CLONE_INTO_CGROUP;
        clone.cgroup = cgroup.as_raw_fd() as u64;
    }
    // SAFETY: `clone` and `pidfd` outlive the call. The parent owns the descriptor that it is given.
    unsafe {
        let pid = Errno::result(libc::syscall(libc::SYS_clone3, &clone, size_of_val(&clone)))?;
        Ok((pid != 0).then(|| (Pid::from_raw(pid as i32), OwnedFd::from_raw_fd(pidfd))))
    }
}

/// Runs this same executable with `arguments` in new `namespaces`, born into `cgroup` if there is one.
/// It gets `input` as standard input, `null` as its other streams, and nothing else of ours.
pub(crate) fn spawn_self(
    arguments: &[&CStr],
    namespaces: libc::c_int,
    cgroup: Option<BorrowedFd>,
    input: BorrowedFd,
    null: BorrowedFd,
) -> io::Result<(Pid, OwnedFd)> {
    let executable = std::fs::File::open("/proc/self/exe")?;
    let argv: Vec<*const c_char> =
        arguments.iter().map(|argument| argument.as_ptr()).chain([ptr::null()]).collect();
    let environment = [ptr::null::<c_char>()];

    // SAFETY: the child makes only async-signal-safe calls, on memory prepared above, and never returns.
    unsafe {
        if let Some(child) = clone(namespaces, cgroup)? {
            return Ok(child);
        }
        let streams = [input, null, null];
        let ready = (0..).zip(streams).all(|(to, fd)| libc::dup2(fd.as_raw_fd(), to) == to)
            && libc::syscall(libc::SYS_close_range, 3, !0_u32, libc::CLOSE_RANGE_CLOEXEC) == 0
            && libc::setsid() > 0;
        if ready {
            libc::fexecve(executable.as_raw_fd(), argv.as_ptr(), environment.as_ptr());
        }
        libc::_exit(127);
    }
}

/// Closes whatever descriptors we inherited beyond the standard three, so that a daemon does not hold
/// its starter's pipes open. Only for a process that will never use or close any of them: at the
/// start of `main`, or in a child that leaves by `exit`.
pub fn close_inherited() {
    // SAFETY: see above; none of them is used again.
    unsafe { libc::syscall(libc::SYS_close_range, 3, !0_u32, 0) };
}

/// The same but for `kept`, in a child that leaves by `exit` and uses no other.
pub fn close_all_but(kept: &[BorrowedFd]) {
    let mut kept = Vec::from_iter(kept.iter().map(|fd| fd.as_raw_fd() as u32));
    kept.sort_unstable();
    let mut first = 3;
    for next in kept.into_iter().chain([u32::MAX]) {
        if first < next {
            // SAFETY: see above; none of them is used again.
            unsafe { libc::syscall(libc::SYS_close_range, first, next - 1, 0) };
        }
        first = first.max(next.saturating_add(1));
    }
}

/// Adds `MOUNT_ATTR_*` flags to a mount, and with `recursive` to those beneath it.
pub(crate) fn restrict_mount(mount: BorrowedFd, flags: u64, recursive: bool) -> io::Result<()> {
    change_mount(mount, flags, 0, recursive)
}

pub(crate) fn allow_execution(mount: BorrowedFd) -> io::Result<()> {
    change_mount(mount, 0, libc::MOUNT_ATTR_NOEXEC, false)
}

fn change_mount(
    mount: BorrowedFd,
    attr_set: u64,
    attr_clr: u64,
    recursive: bool,
) -> io::Result<()> {
    let attributes = libc::mount_attr { attr_set, attr_clr, propagation: 0, userns_fd: 0 };
    let at = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (mount, size) = (mount.as_raw_fd(), size_of_val(&attributes));
    // SAFETY: the path and the attributes outlive the call.
    let status = unsafe {
        libc::syscall(libc::SYS_mount_setattr, mount, c"".as_ptr(), at, &attributes, size)
    };
    Ok(Errno::result(status).map(drop)?)
}

/// Makes an interface request that takes a name and up to 24 bytes of argument.
pub(crate) fn configure_interface(
    socket: BorrowedFd,
    request: libc::Ioctl,
    name: &str,
    argument: &[u8],
) -> io::Result<()> {
    let mut ifreq = [0_u8; size_of::<libc::ifreq>()];
    let (name_field, argument_field) = ifreq.split_at_mut(libc::IFNAMSIZ);
    name_field.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from);
    argument_field.iter_mut().zip(argument).for_each(|(to, from)| *to = *from);
    // SAFETY: the buffer is as large as the `struct ifreq` that these requests read.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), request, ifreq.as_ptr()) };
    Ok(Errno::result(status).map(drop)?)
}

/// Gives every signal its default action and unblocks it, as a new program expects.
pub fn reset_signals() -> io::Result<()> {
    for each in Signal::iterator() {
        // SAFETY: the default action runs no code of ours. SIGKILL and SIGSTOP refuse, harmlessly.
        let _ = unsafe { signal(each, SigHandler::SigDfl) };
    }
    Ok(SigSet::empty().thread_set_mask()?)
}

/// Who was at the other end of a Unix socket when it connected, by the kernel's word.
pub fn peer_of(socket: BorrowedFd) -> io::Result<User> {
    const SO_PEERGROUPS: libc::c_int = 59;
    let credentials = getsockopt(&socket, PeerCredentials)?;
    let mut groups = vec![0_u32; 4096];
    let mut length = size_of_val(groups.as_slice()) as libc::socklen_t;
    let (socket, target) = (socket.as_raw_fd(), groups.as_mut_ptr().cast());
    // SAFETY: `target` has room for `length` bytes.
    Errno::result(unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, SO_PEERGROUPS, target, &mut length)
    })?;
    let groups = groups.into_iter().take(length as usize / size_of::<u32>()).collect();
    Ok(User { uid: credentials.uid(), gid: credentials.gid(), groups })
}

/// The process that connected a Unix socket.
pub fn peer_pid(socket: BorrowedFd) -> io::Result<i32> {
    Ok(getsockopt(&socket, PeerCredentials)?.pid())
}

/// Makes a socket count as readable only once it holds `bytes`, or has ended.
pub fn set_low_water_mark(socket: BorrowedFd, bytes: u32) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}

/// Makes a TCP socket take no more while this many bytes wait to be sent. 0 is the system's limit.
pub fn set_unsent_limit(socket: BorrowedFd, bytes: u32) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, bytes)
}

fn set_option(socket: BorrowedFd, level: i32, name: i32, value: u32) -> io::Result<()> {
    let (socket, length) = (socket.as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: `value` has `length` bytes.
    Errno::result(unsafe {
        libc::setsockopt(socket, level, name, (&raw const value).cast(), length)
    })?;
    Ok(())
}

/// What the kernel knows of a TCP connection.
pub fn tcp_info(socket: BorrowedFd) -> io::Result<libc::tcp_info> {
    // SAFETY: all of the struct's fields are integers.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let (socket, mut length) = (socket.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
    // SAFETY: `info` has room for `length` bytes.
    Errno::result(unsafe {
        libc::getsockopt(
            socket,
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            (&raw mut info).cast(),
            &mut length,
        )
    })?;
    Ok(info)
}

/// Puts a DNS query to the servers of `/etc/resolv.conf`, with its timeouts, and waits for the reply.
pub fn ask_name_servers(query: &[u8]) -> io::Result<Vec<u8>> {
    #[link(name = "resolv")]
    unsafe extern "C" {
        fn res_send(query: *const u8, length: i32, reply: *mut u8, room: i32) -> i32;
    }
    let mut reply = vec![0; u16::MAX.into()];
    let length = i32::try_from(query.len()).map_err(io::Error::other)?;
    // SAFETY: both buffers are as long as they are said to be, and each thread has its own resolver.
    let length = Errno::result(unsafe {
        res_send(query.as_ptr(), length, reply.as_mut_ptr(), u16::MAX.into())
    })?;
    reply.truncate(length as usize);
    Ok(reply)
}

/// The version of Landlock that the kernel offers, if it has it switched on.
pub fn landlock_version() -> Option<u32> {
    const VERSION: u32 = 1;
    // SAFETY: with this flag the call reads no memory.
    let version = unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0, 0, VERSION) };
    u32::try_from(version).ok()
}

/// For a short-lived process whose threads are about to allocate much. glibc would grow each thread's heap a
/// page at a time, and stall the others' page faults whenever it does.
pub fn grow_heap_in_strides() {
    // SAFETY: it only sets a number that the allocator reads under its own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_TOP_PAD, 16 << 20)
    };
}

/// Hands freed heap back to the kernel, after a burst that will not come again.
pub fn trim_heap() {
    // SAFETY: the call has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
