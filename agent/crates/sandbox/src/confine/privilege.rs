//! Changes whom a process acts as.

use std::io;

use nix::{
    sys::prctl,
    unistd::{Gid, Uid, getgroups, setfsgid, setfsuid, setgroups, setresgid, setresuid},
};
use rustix::thread::{
    CapabilitySet, CapabilitySets, remove_capability_from_bounding_set, set_capabilities,
};

use crate::{Context, Error, Result, User};

/// Becomes `user` with no capabilities and no way to gain any. The process also becomes impossible
/// to dump or to inspect, even for others of the same user.
pub fn become_user(user: &User) -> Result<()> {
    act_as(user, user.uid)
}

/// The same, but that user's other processes cannot even signal this one.
pub(crate) fn become_stand_in(user: &User) -> Result<()> {
    /// The highest valid id, which belongs to no account.
    const NO_ONE: u32 = u32::MAX - 1;
    act_as(user, NO_ONE)
}

/// Keeps of root's powers only the one that mounting needs.
pub(crate) fn keep_only_mounting() -> io::Result<()> {
    let (one, none) = (CapabilitySet::SYS_ADMIN, CapabilitySet::empty());
    set_capabilities(None, CapabilitySets { effective: one, permitted: one, inheritable: none })?;
    Ok(prctl::set_no_new_privs()?)
}

fn act_as(user: &User, real: u32) -> Result<()> {
    let switch = || -> io::Result<()> {
        for bit in 0..u64::BITS {
            match remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
                // Past the last capability that this kernel knows.
                Err(rustix::io::Errno::INVAL) => break,
                other => other?,
            }
        }
        let (uid, gid) = (Uid::from_raw(user.uid), Gid::from_raw(user.gid));
        setgroups(&groups(user))?;
        setresgid(gid, gid, gid)?;
        setresuid(real.into(), uid, real.into())?;
        let none = CapabilitySet::empty();
        set_capabilities(
            None,
            CapabilitySets { effective: none, permitted: none, inheritable: none },
        )?;
        prctl::set_no_new_privs()?;
        Ok(prctl::set_dumpable(false)?)
    };
    switch().doing(format_args!("become user {}", user.uid))?;
    // -1 means "leave as it is" to those calls.
    if (Uid::effective().as_raw(), Gid::effective().as_raw()) != (user.uid, user.gid) {
        return Err(Error::new(format!(
            "{}:{} is not a usable user and group",
            user.uid, user.gid
        )));
    }
    Ok(())
}

/// Runs `work` with `user`'s rights to files, in a single-threaded root process.
pub fn with_file_rights<T>(user: &User, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let ours = getgroups().doing("read our groups")?;
    setgroups(&groups(user)).doing("take on the caller's groups")?;
    let gid = setfsgid(Gid::from_raw(user.gid));
    let uid = setfsuid(Uid::from_raw(user.uid));
    // These calls report no error, only the previous value.
    let took_effect = setfsuid(Uid::from_raw(user.uid)).as_raw() == user.uid
        && setfsgid(Gid::from_raw(user.gid)).as_raw() == user.gid;
    let result = if took_effect {
        work()
    } else {
        Err(Error::new(format!("cannot act as user {}", user.uid)))
    };
    setfsuid(uid);
    setfsgid(gid);
    setgroups(&ours).doing("take back our groups")?;
    result
}

fn groups(user: &User) -> Vec<Gid> {
    user.groups.iter().copied().map(Gid::from_raw).collect()
}
