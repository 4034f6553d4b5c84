//! The steps by which a process gives up rights for good.

pub mod landlock;
pub mod privilege;
pub mod seccomp;
