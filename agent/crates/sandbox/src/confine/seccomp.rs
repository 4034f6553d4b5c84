//! System call filters.
//!
//! They deny what could get around the other layers and allow the rest, because a sandbox must run
//! programs that we have never seen.

use std::collections::BTreeMap;

use libc::c_long;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen::Dword, SeccompCmpOp,
    SeccompCondition, SeccompFilter, SeccompRule, sock_filter,
};

use crate::{Error, Result};

type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

/// Calls that reach into another process, and so could borrow its identity. Debuggers need these.
const TRACING: [c_long; 3] =
    [libc::SYS_ptrace, libc::SYS_process_vm_readv, libc::SYS_process_vm_writev];
/// The same, and no debugger needs them.
const INTRUSIVE: [c_long; 2] = [libc::SYS_pidfd_getfd, libc::SYS_userfaultfd];

/// Calls that change what paths mean, or open up parts of the kernel that no tool needs.
const ADMINISTRATIVE: [c_long; 21] = [
    libc::SYS_mount,
    libc::SYS_umount2,
    libc::SYS_pivot_root,
    libc::SYS_chroot,
    libc::SYS_open_tree,
    libc::SYS_move_mount,
    libc::SYS_fsopen,
    libc::SYS_fsmount,
    libc::SYS_fspick,
    libc::SYS_mount_setattr,
    libc::SYS_setns,
    libc::SYS_open_by_handle_at,
    libc::SYS_perf_event_open,
    libc::SYS_keyctl,
    libc::SYS_add_key,
    libc::SYS_request_key,
    libc::SYS_init_module,
    libc::SYS_finit_module,
    libc::SYS_delete_module,
    libc::SYS_kexec_load,
    libc::SYS_syslog,
];

/// Calls whose arguments a filter cannot see. They claim not to exist, so that libraries fall back.
const OPAQUE: [c_long; 4] = [
    libc::SYS_clone3,
    libc::SYS_io_uring_setup,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
];

const NAMESPACES: [libc::c_int; 7] = [
    libc::CLONE_NEWUSER,
    libc::CLONE_NEWNS,
    libc::CLONE_NEWNET,
    libc::CLONE_NEWPID,
    libc::CLONE_NEWIPC,
    libc::CLONE_NEWUTS,
    libc::CLONE_NEWCGROUP,
];

/// Filters everything in a sandbox.
pub fn restrict_sandbox() -> Result<()> {
    install(&sandbox_filters()?)
}

/// The same, but its processes may trace each other.
pub fn restrict_sandbox_for_debuggers() -> Result<()> {
    install(&compile(&[libc::SYS_bpf]).map_err(failed)?)
}

pub(crate) fn sandbox_filters() -> Result<[BpfProgram; 4]> {
    compile(&[&TRACING[..], &[libc::SYS_bpf]].concat()).map_err(failed)
}

/// Filters the agent's unprivileged process, which reads tags but never runs a program.
pub fn restrict_worker() -> Result<()> {
    install(
        &compile(&[&TRACING[..], &[libc::SYS_execve, libc::SYS_execveat]].concat())
            .map_err(failed)?,
    )
}

fn compile(also_forbidden: &[c_long]) -> Result<[BpfProgram; 4], BackendError> {
    Ok([
        other_conventions(),
        failing_with(libc::EPERM, forbidden(also_forbidden)?)?,
        failing_with(libc::ENOSYS, OPAQUE.map(|call| (call, Vec::new())).into())?,
        failing_with(libc::EPROTONOSUPPORT, unusual_sockets()?)?,
    ])
}

fn install(filters: &[BpfProgram]) -> Result<()> {
    filters.iter().try_for_each(|filter| seccompiler::apply_filter(filter).map_err(failed))
}

fn failed(error: impl std::error::Error) -> Error {
    Error::new(format!("cannot apply seccomp: {error}"))
}

fn forbidden(more: &[c_long]) -> Result<Rules, BackendError> {
    let outright = INTRUSIVE.into_iter().chain(ADMINISTRATIVE).chain(more.iter().copied());
    let mut rules: Rules = outright.map(|call| (call, Vec::new())).collect();
    let any_namespace = NAMESPACES
        .map(|flag| rule(&[(0, SeccompCmpOp::MaskedEq(flag as u64), flag as u64)]))
        .into_iter()
        .collect::<Result<Vec<_>, _>>()?;
    rules.insert(libc::SYS_unshare, any_namespace.clone());
    rules.insert(libc::SYS_clone, any_namespace);
    // Both push input into a terminal.
    let typing =
        [libc::TIOCSTI, libc::TIOCLINUX].map(|request| rule(&[(1, SeccompCmpOp::Eq, request)]));
    rules.insert(libc::SYS_ioctl, typing.into_iter().collect::<Result<_, _>>()?);
    rules.insert(libc::SYS_prctl, vec![rule(&[(0, SeccompCmpOp::Eq, libc::PR_SET_MM as u64)])?]);
    Ok(rules)
}

/// Everything but Unix sockets, TCP, UDP, and the netlink family that lists interfaces. Some of the
/// rest, such as vsock, pay no heed to network namespaces.
fn unusual_sockets() -> Result<Rules, BackendError> {
    let is = |argument, value: libc::c_int| (argument, SeccompCmpOp::Eq, value as u64);
    let not = |argument, value: libc::c_int| (argument, SeccompCmpOp::Ne, value as u64);
    let usual = [libc::AF_UNIX, libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK];
    let other_protocol = |family| {
        rule(&[is(0, family), not(2, 0), not(2, libc::IPPROTO_TCP), not(2, libc::IPPROTO_UDP)])
    };
    let unusual = vec![
        rule(&usual.map(|family| not(0, family)))?,
        rule(&[is(0, libc::AF_NETLINK), not(2, libc::NETLINK_ROUTE)])?,
        other_protocol(libc::AF_INET)?,
        other_protocol(libc::AF_INET6)?,
    ];
    Ok([(libc::SYS_socket, unusual.clone()), (libc::SYS_socketpair, unusual)].into())
}

/// Matches when every comparison holds. Only the low halves count, as they do for the kernel.
fn rule(comparisons: &[(u8, SeccompCmpOp, u64)]) -> Result<SeccompRule, BackendError> {
    let conditions = comparisons.iter().cloned();
    let conditions =
        conditions.map(|(argument, op, value)| SeccompCondition::new(argument, Dword, op, value));
    SeccompRule::new(conditions.collect::<Result<_, _>>()?)
}

fn failing_with(errno: libc::c_int, rules: Rules) -> Result<BpfProgram, BackendError> {
    let architecture = std::env::consts::ARCH.try_into()?;
    SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        SeccompAction::Errno(errno as u32),
        architecture,
    )?
    .try_into()
}

/// Refuses x32 calls, which have the same architecture as x86-64 but other numbers. The other
/// filters already end a process that calls as another architecture.
fn other_conventions() -> BpfProgram {
    const X32: u32 = 0x4000_0000;
    let step = |code: u32, jt, jf, k| sock_filter { code: code as u16, jt, jf, k };
    vec![
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JGE | libc::BPF_K, 0, 1, X32),
        step(libc::BPF_RET | libc::BPF_K, 0, 0, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, 0, libc::SECCOMP_RET_ALLOW),
    ]
}
