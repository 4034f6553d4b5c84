//! A sandbox cannot reach into another process, out of its cgroup, or into the caller's terminal.

use keyfence_tests::{Agent, Command, User, keyfence_binary, requires};

use super::PROBE;
use crate::support::*;

#[test]
fn no_process_can_be_taken_over_and_none_outside_can_be_touched() {
    requires!(root, PYTHON);
    let agent = Agent::start();
    let mut bystander = Command::new("sleep").arg("600").user(&User::NOBODY).spawn();
    agent.idle_sandbox("dev", &["--read", "/sys"]);
    let program = format!("{PROBE}\nbystander = {}\n", bystander.pid())
        + r#"
import glob, signal, subprocess
victim = subprocess.Popen(["sleep", "600"]).pid
ATTACH, PR_SET_MM, EXE_FILE, PIDFD_GETFD, CLONE3 = 16, 35, 13, 438, 435
fails(lambda: checked(libc.ptrace(ATTACH, victim, 0, 0)), "EPERM")
fails(lambda: checked(libc.process_vm_writev(victim, None, 0, None, 0, 0)), "EPERM")
fails(lambda: syscall(PIDFD_GETFD, os.pidfd_open(victim), 1, 0), "EPERM")
fails(lambda: open(f"/proc/{victim}/mem", "r+b"), "EROFS")
fails(lambda: checked(libc.prctl(PR_SET_MM, EXE_FILE, os.open("/usr/bin/sleep", os.O_RDONLY), 0, 0)), "EPERM")
NEWUSER = 0x10000000
fails(lambda: checked(libc.unshare(NEWUSER)), "EPERM")
fails(lambda: syscall({"x86_64": 56, "aarch64": 220}[platform.machine()], NEWUSER | signal.SIGCHLD, 0, 0, 0, 0), "EPERM")
fails(lambda: syscall(CLONE3, 0, 0), "ENOSYS")

# The first process holds the tracepoints, and can be neither read nor ended.
fails(lambda: os.listdir("/proc/1/fd"), "ENOENT", "EACCES")
os.kill(1, signal.SIGKILL)

fails(lambda: os.kill(bystander, signal.SIGKILL), "ESRCH")
assert open("/proc/self/cgroup").read().endswith("0::/\n")
tables = glob.glob("/sys/fs/cgroup/cgroup.procs") + glob.glob("/sys/fs/cgroup/*/cgroup.procs")
assert tables
for table in tables:
    fails(lambda: open(table, "w"), "EROFS", "EACCES", "ENOENT")
"#;
    agent.python("dev", &program).run().success();
    agent.shell("dev", "kill -9 -1").run();
    assert!(bystander.is_running());
}

#[test]
fn a_sandbox_gets_a_terminal_of_its_own_and_cannot_type_into_any() {
    requires!(root, PYTHON);
    let agent = Agent::start();
    let inside = PROBE.to_owned()
        + r#"
import fcntl, sys, termios
assert os.fstat(0).st_dev != int(sys.argv[1]), "this is the caller's terminal"
for terminal in (0, os.open("/dev/tty", os.O_RDWR)):
    for request in (termios.TIOCSTI, termios.TIOCSTI | 1 << 32, 0x541C):
        fails(lambda: checked(libc.ioctl(terminal, ctypes.c_ulong(request), b"x")), "EPERM")
"#;
    let outside = "import os, pty, sys\nsys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:] + [str(os.stat('/dev/pts').st_dev)])))";
    let caller = Command::new(PYTHON)
        .args(["-c", outside])
        .arg(keyfence_binary())
        .args(["sandbox", "create", "--", PYTHON, "-c", &inside]);
    caller.env("KEYFENCE_HOME", agent.home()).current_dir(agent.workdir()).run().success();
}

#[test]
fn a_sandbox_cannot_turn_its_callers_pipes_round_and_lost_output_is_reported() {
    requires!(root);
    let agent = Agent::start();
    let host_shell = |script: &str| {
        let shell = Command::new("bash").args(["-c", script]).arg(keyfence_binary());
        shell.env("KEYFENCE_HOME", agent.home()).current_dir(agent.workdir())
    };
    // What follows in the pipe could as well be the rest of the caller's own script.
    let mut shared =
        host_shell("$0 sandbox create -- sh -c 'echo planted > /proc/self/fd/0'; echo ended; cat")
            .spawn();
    assert_eq!(shared.read_line(), "ended");
    shared.wait().success().never_shows("planted");
    host_shell("$0 sandbox create -- echo lost > /dev/full")
        .run()
        .exit_code(125)
        .stderr_has("No space left");
}
