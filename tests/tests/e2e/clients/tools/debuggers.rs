//! Tools that trace other processes.

use keyfence_tests::{Agent, requires_clients};

use crate::support::Developer;

#[test]
fn gdb_strace_and_leak_sanitizer_work_with_the_flag_and_not_without() {
    requires_clients!(root, "gdb", "strace", "gcc");
    let agent = Agent::for_developer().start();
    agent.work_file("leak.c", "#include <stdlib.h>\nvoid lose(int size) { malloc(size); }\nint main() { for (int i = 0; i < 9; i++) lose(77); }");
    agent.sh("gcc -w -g leak.c -o plain; gcc -w -fsanitize=leak leak.c -o checked");
    for (script, expected) in [
        ("gdb -nx -batch -ex 'break lose' -ex run -ex 'print size + 1' ./plain", "$1 = 78"),
        ("strace -e exit_group ./plain", "exit_group(0)"),
        ("./checked", "detected memory leaks"),
    ] {
        let script = format!("{script} 2>&1");
        agent.keyfence(["run", "--debuggers", "sh", "-c", &script]).run().stdout_has(expected);
        agent.keyfence(["run", "sh", "-c", &script]).run().failure().never_shows(expected);
    }
    agent.keyfence(["run", "strace", "true"]).run().stderr_has("add --debuggers");
    // Our own processes in the sandbox stay out of reach.
    let attach =
        agent.keyfence(["run", "--debuggers", "sh", "-c", "strace -p 1; strace -p $PPID"]).run();
    assert_eq!(attach.failure().stderr.matches("Operation not permitted").count(), 2);
}
