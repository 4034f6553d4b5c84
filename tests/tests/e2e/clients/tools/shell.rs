//! Working in a sandbox from a real terminal.
//!
//! What a test waits for is computed, as in `$((6*7))`, so that the typed line cannot pass for it.

use std::fs;

use keyfence_tests::{Agent, Command, eventually, requires_clients};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::tmux::Tmux;
use crate::support::Scene;

const SHELL: &str = "keyfence sandbox create --env 'PS1=box> ' -- bash --norc";

/// Starts a job after `prefix`, and takes it through Ctrl-Z, `fg` and Ctrl-C.
fn stop_resume_and_interrupt(tmux: &Tmux, prefix: &str) {
    tmux.enter(&format!("{prefix}sh -c 'echo job$((1+1)); exec sed s/^/got-/'"));
    tmux.shows("job2");
    tmux.press("C-z");
    tmux.shows("Stopped");
    tmux.enter("fg");
    tmux.enter("line");
    tmux.shows("got-line");
    tmux.press("C-c");
}

#[test]
fn an_interactive_shell_has_its_own_terminal_with_job_control() {
    requires_clients!(root, "tmux");
    let agent = Agent::for_developer().start();
    let tmux = Tmux::start(&agent);
    tmux.enter(&format!("modes=$(stty -g); outer=$(stat -Lc %d /dev/stdin); {SHELL}"));
    tmux.prompts("box>");
    tmux.enter("stat -Lc %d /dev/stdin >device; echo $(tty) $(stty size)");
    tmux.shows("/dev/pts/0 40 160");

    tmux.enter(
        "sh -c 'trap \"stty size; exit\" WINCH; echo w$((1+1)); while sleep 0.05; do :; done'",
    );
    tmux.shows("w2");
    tmux.run(&["resize-window", "-x", "150", "-y", "50"]);
    tmux.shows("50 150");

    stop_resume_and_interrupt(&tmux, "");
    tmux.prompts("box>");
    tmux.enter("echo status=$?; stty raw -echo; exit 3");
    tmux.shows("status=130");

    tmux.prompts("host>");
    tmux.enter(
        "echo code=$?; [ $(stty -g) = $modes -a $(<device) != $outer ] && echo same$((1+1))",
    );
    tmux.shows("code=3");
    tmux.shows("same2");
}

#[test]
fn a_command_is_a_job_of_the_callers_shell() {
    requires_clients!(root, "tmux");
    let agent = Agent::for_developer().start();
    let tmux = Tmux::start(&agent);
    stop_resume_and_interrupt(&tmux, "keyfence sandbox create -- ");
    tmux.prompts("host>");
    tmux.enter("echo status=$?");
    tmux.shows("status=130");

    tmux.enter(
        "for i in 1 2; do keyfence sandbox create -- sh -c \"echo round$i; exec cat\"; done",
    );
    tmux.shows("round1");
    tmux.press("C-c");
    tmux.prompts("host>");
    assert!(!tmux.screen().contains("round2"));

    // A sandbox that is deleted under its command also gives the terminal back.
    tmux.enter(&format!("modes=$(stty -g); {SHELL}; [ $(stty -g) = $modes ] && echo same$((1+1))"));
    tmux.prompts("box>");
    agent.ok("sandbox delete");
    tmux.shows("same2");
}

#[test]
fn vim_and_tmux_run_inside_with_the_callers_locale_and_time_zone() {
    requires_clients!(root, "tmux", "vim", "/usr/share/zoneinfo/Asia/Tokyo");
    let agent = Agent::for_developer().start();
    let tmux = Tmux::start(&agent);
    tmux.enter(&format!("TZ=Asia/Tokyo {SHELL}"));
    tmux.prompts("box>");
    tmux.enter("echo $(locale charmap) $(date +%Z)");
    tmux.shows("UTF-8 JST");

    tmux.enter("tmux new-session -s inner vim note");
    tmux.shows("[inner]");
    tmux.shows("[New]");
    tmux.enter("igrüße");
    tmux.shows("grüße");
    tmux.press("Escape");
    eventually("vim leaves insert mode", || !tmux.screen().contains("INSERT"));
    tmux.enter(":wq");
    tmux.shows("[exited]");
    assert_eq!(fs::read_to_string(agent.workdir().join("note")).unwrap(), "grüße\n\n");
}

#[test]
fn colour_and_progress_appear_only_on_a_terminal() {
    requires_clients!(root, "tmux");
    let agent = Agent::for_developer().start();
    agent.idle_sandbox("dev", &[]);
    let tmux = Tmux::start(&agent);
    agent.keyfence(["doctor"]).run().never_shows("\x1b");
    for (setting, coloured) in [("NO_COLOR=1", false), ("NO_COLOR=", true)] {
        tmux.enter(&format!("clear; {setting} keyfence doctor; echo $((1+1)){setting}"));
        tmux.shows(&format!("2{setting}\n"));
        assert_eq!(tmux.run(&["capture-pane", "-pe"]).contains("\x1b[32m"), coloured);
    }

    // With the sandbox's first process stopped, a transfer lasts until it has been seen.
    agent.work_file("large", vec![7; 4 << 20]);
    for (words, result) in [("upload large /tmp", "up"), ("download /tmp/large back", "down")] {
        let first = first_process(&agent);
        kill(first, Signal::SIGSTOP).unwrap();
        tmux.enter(&format!("clear; keyfence sandbox {words}; echo {result}=$?"));
        tmux.shows("B/s");
        kill(first, Signal::SIGCONT).unwrap();
        tmux.shows(&format!("{result}=0"));
        eventually("the progress is cleared", || !tmux.screen().contains("B/s"));
    }
    assert_eq!(agent.ok("sandbox download /tmp/large again").stderr, "");
    Command::new("cmp").args(["large", "back"]).current_dir(agent.workdir()).run().success();
}

/// The process that is number 1 in the only sandbox, found by this test's working directory.
fn first_process(agent: &Agent) -> Pid {
    let mut processes = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    let found = processes.find(|process| {
        let status = fs::read_to_string(process.join("status")).unwrap_or_default();
        status.lines().any(|line| line.starts_with("NSpid:") && line.ends_with("\t1"))
            && fs::read_link(process.join("cwd")).is_ok_and(|cwd| cwd == agent.workdir())
    });
    Pid::from_raw(found.unwrap().file_name().unwrap().to_str().unwrap().parse().unwrap())
}
