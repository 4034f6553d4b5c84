//! The few system calls that aya does not offer in the form that we need.
#![allow(unsafe_code)]

use std::{
    ffi::CStr,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
    time::Duration,
};

use bytemuck::Zeroable;
use keyfence_abi::{FlowKey, Tag};

const MAP_LOOKUP_ELEM: u32 = 1;
const MAP_GET_NEXT_KEY: u32 = 4;
const PROG_ATTACH: u32 = 8;
const RAW_TRACEPOINT_OPEN: u32 = 17;
const MAP_LOOKUP_AND_DELETE_ELEM: u32 = 21;
const F_ALLOW_MULTI: u32 = 2;

/// # Safety
/// `attributes` must be what `command` expects, and any address in it valid for that command.
unsafe fn bpf<T>(command: u32, attributes: &T) -> io::Result<RawFd> {
    // SAFETY: up to the caller.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as RawFd) }
}

/// Attaches a program for the life of the cgroup. A link, as aya makes, would end with the agent.
pub fn attach_to_cgroup(program: BorrowedFd, cgroup: BorrowedFd, hook: u32) -> io::Result<()> {
    let attributes = [cgroup.as_raw_fd() as u32, program.as_raw_fd() as u32, hook, F_ALLOW_MULTI];
    // SAFETY: the attributes hold no address.
    unsafe { bpf(PROG_ATTACH, &attributes) }.map(drop)
}

/// Attaches a program to a tracepoint until the last copy of the returned descriptor is closed.
pub fn attach_to_tracepoint(program: BorrowedFd, name: &CStr) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Attributes(u64, u32, u32);
    let attributes = Attributes(name.as_ptr() as u64, program.as_raw_fd() as u32, 0);
    // SAFETY: `name` outlives the call, which returns a new descriptor that nobody else owns.
    unsafe { bpf(RAW_TRACEPOINT_OPEN, &attributes).map(|link| OwnedFd::from_raw_fd(link)) }
}

/// A map from [`FlowKey`] to [`Tag`].
pub struct FlowMap(aya::maps::MapData);

impl FlowMap {
    pub fn new(descriptor: OwnedFd) -> io::Result<Self> {
        let map = aya::maps::MapData::from_fd(descriptor).map_err(io::Error::other)?;
        let info = map.info().map_err(io::Error::other)?;
        let sizes = (info.key_size() as usize, info.value_size() as usize);
        if sizes != (size_of::<FlowKey>(), size_of::<Tag>()) {
            return Err(io::Error::other("the descriptor is not that of a tag map"));
        }
        Ok(Self(map))
    }

    pub fn get(&self, key: &FlowKey) -> Option<Tag> {
        // SAFETY: the command returns a value.
        unsafe { self.fetch(MAP_LOOKUP_ELEM, Some(key)) }
    }

    pub fn take(&self, key: &FlowKey) -> Option<Tag> {
        // SAFETY: the command returns a value.
        unsafe { self.fetch(MAP_LOOKUP_AND_DELETE_ELEM, Some(key)) }
    }

    pub fn key_after(&self, key: Option<&FlowKey>) -> Option<FlowKey> {
        // SAFETY: the command returns a key.
        unsafe { self.fetch(MAP_GET_NEXT_KEY, key) }
    }

    /// # Safety
    /// `T` must be what `command` writes: this map's key or its value.
    unsafe fn fetch<T: Zeroable>(&self, command: u32, key: Option<&FlowKey>) -> Option<T> {
        #[repr(C)]
        struct Attributes(u32, u32, u64, u64);
        let mut found = T::zeroed();
        let key = key.map_or(0, |key| std::ptr::from_ref(key) as u64);
        let map = self.0.fd().as_fd().as_raw_fd() as u32;
        // SAFETY: `new` checked the map's sizes, and both addresses outlive the call.
        unsafe { bpf(command, &Attributes(map, 0, key, &raw mut found as u64)) }.ok()?;
        Some(found)
    }
}

/// The cookie of a socket's network namespace.
pub fn namespace_cookie(socket: BorrowedFd) -> io::Result<u64> {
    const SO_NETNS_COOKIE: libc::c_int = 71;
    let mut cookie = 0_u64;
    let mut length = size_of::<u64>() as libc::socklen_t;
    let (socket, target) = (socket.as_raw_fd(), (&raw mut cookie).cast());
    // SAFETY: `target` has room for `length` bytes.
    let status =
        unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, SO_NETNS_COOKIE, target, &mut length) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(cookie) }
}

/// The clock that the kernel programs read.
pub fn monotonic_now() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is a valid target, and this clock always exists.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}
