//! `sandbox create` and `exec` behave like `env`.

use std::fs;

use keyfence_tests::{Agent, Command, eventually, keyfence_binary, requires};
use nix::sys::signal::Signal;

use crate::support::Scene;

/// A script on the host, in which `inside COMMAND` runs a command in the sandbox `dev`.
fn on_host(agent: &Agent, script: &str) -> Command {
    let script = format!("inside() {{ \"$0\" sandbox exec dev -- \"$@\"; }}; {script}");
    let shell = Command::new("bash").args(["-c", &script]).arg(keyfence_binary());
    shell.env("KEYFENCE_HOME", agent.home()).current_dir(agent.folder())
}

#[test]
fn streams_pass_through_pipes_and_files() {
    requires!(root);
    let agent = Agent::start();
    agent.idle_sandbox("dev", &[]);

    let bytes: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    let echoed = agent.sandbox([], ["cat"]).stdin(bytes.clone()).run().success();
    assert!(echoed.stdout_bytes == bytes);
    assert_eq!(echoed.stderr, "");

    let by_name = "cat /dev/stdin >/dev/stdout; echo err >/dev/stderr";
    let named = agent.shell("dev", by_name).stdin("out\n").run().success();
    assert_eq!((named.stdout.as_str(), named.stderr.as_str()), ("out\n", "err\n"));

    agent.file("in", "out\n");
    let script = format!("echo first >out; inside sh -c '{by_name}' <in >>out 2>err; cat out err");
    assert_eq!(on_host(&agent, &script).run().success().stdout, "first\nout\nerr\n");

    let mixed = "inside bash -c 'for i in {1..200}; do echo o$i; echo e$i >&2; done'";
    let in_order: String = (1..=200).map(|line| format!("o{line}\ne{line}\n")).collect();
    for script in [format!("{mixed} >both 2>&1; cat both"), format!("{mixed} 2>&1 | cat")] {
        assert_eq!(on_host(&agent, &script).run().success().stdout, in_order);
    }

    let cut_short = "inside cat /dev/zero | head -c 1 >/dev/null; echo ${PIPESTATUS[0]}";
    assert_eq!(on_host(&agent, cut_short).run().stdout, "141\n");
}

#[test]
fn exit_codes_and_signals_pass_through() {
    requires!(root);
    let agent = Agent::start();
    agent.work_file("plain", "not a program");
    agent.sandbox([], ["sh", "-c", "exit 42"]).run().exit_code(42);
    agent.sandbox([], ["sh", "-c", "kill -9 $$"]).run().exit_code(137);
    agent.sandbox([], ["./plain"]).run().exit_code(126).stderr_has("./plain");
    agent.sandbox([], ["no-such-program"]).run().exit_code(127).stderr_has("no-such-program");
    agent.sandbox(["--detach"], ["no-such-program"]).run().exit_code(127);
    agent.sandbox(["--read", "/no/such"], ["true"]).run().exit_code(125).stderr_has("/no/such");

    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGUSR1] {
        let script = format!("trap 'exit 7' {signal}; echo ready; sleep 3600 & wait");
        let mut running = agent.sandbox([], ["bash", "-c", &script]).spawn();
        assert_eq!(running.read_line(), "ready");
        running.signal(signal);
        running.wait().exit_code(7);
    }
    assert_eq!(agent.ok("sandbox list --output json").json(), serde_json::json!([]));
}

#[test]
fn exec_returns_with_its_command_and_leaves_background_children_running() {
    requires!(root);
    let agent = Agent::start();
    agent.idle_sandbox("dev", &[]);
    let child = "(until [ -e /tmp/go ]; do sleep 0.05; done; echo late) & echo early";
    on_host(&agent, &format!("inside bash -c '{child}' >log 2>&1")).run().success();
    let log = || fs::read_to_string(agent.folder().join("log")).unwrap();
    assert_eq!(log(), "early\n");

    agent.shell("dev", ": >/tmp/go").run().success();
    eventually("the child has written", || log() == "early\nlate\n");

    let elsewhere = agent.shell("dev", "pwd").current_dir("/").run().success();
    assert_eq!(elsewhere.stdout.trim(), agent.workdir().to_str().unwrap());
}
