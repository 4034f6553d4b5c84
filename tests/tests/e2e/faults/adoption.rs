//! Sandboxes outlive their agent, with no network, until the next one adopts them.

use keyfence_tests::{Agent, eventually, requires};

use crate::support::*;

#[test]
fn a_killed_agents_sandboxes_live_on_and_are_adopted_whole() {
    requires!(root, "curl", PYTHON);
    let api = key_checker();
    let mut agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(CURL);
    let mut foreground = agent.sandbox(["--name", "dev", "--provider", "api"], ["bash"]).spawn();
    let mut ask = |script: &str| {
        foreground.write(format!("{script}; echo\n"));
        foreground.read_line()
    };
    ask("getent hosts first.test > /dev/null; read -r ADDRESS _ < <(getent hosts api.test)");
    assert_eq!(ask("curl -s https://api.test/"), "key");
    agent.ok("policy update dev --add-deny api.test:443:DELETE:/** --add-endpoint api.test:443:full:rest --binary /usr/bin/curl");
    let mut load = agent.shell("dev", "echo started; exec curl -s -o /dev/null 'https://api.test/[1-100000]' --fail-early > /dev/null").spawn();
    load.read_line();
    eventually("there is load", || api.requests().len() > 20);

    let worker = agent.ok("status --output json").json()["worker_pid"].clone();
    agent.kill();
    eventually("the worker has ended", || is_gone(&worker));
    load.wait().failure();
    assert_eq!(ask("curl -s --resolve api.test:443:$ADDRESS https://api.test/; printf $?"), "7");
    // This process starts while no agent is there to see it.
    ask("mkfifo /tmp/in; curl -s --resolve api.test:443:$ADDRESS -K /tmp/in & exec 4> /tmp/in");

    agent.restart();
    assert_eq!(ask("echo url = https://api.test/ >&4; exec 4>&-; wait"), "key");
    agent.curl("dev", &["-X", "DELETE", "https://api.test/"]).refused(403, "denied_by_rule");
    agent.ok("logs dev").stdout_has("adopted");
    agent.keyfence(["agent"]).run().failure().stderr_has("another agent");

    // New sandboxes and adopted ones have different programs, side by side.
    assert_eq!(
        agent.sandbox(["--provider", "api"], [CURL, "-s", "https://api.test/"]).run().stdout,
        "key"
    );
    assert_eq!(agent.curl("dev", &["https://api.test/"]).ok(), "key");
    foreground.write("exit 7\n");
    foreground.wait().exit_code(7);
}

#[test]
fn a_second_agent_on_the_same_state_is_refused_and_the_first_carries_on() {
    requires!(root);
    let agent = Agent::start();
    let mut second = agent.keyfence(["agent"]).spawn();
    let is_ready = |said: String| said.contains("the agent is ready");
    eventually("it has ended or is ready", || !second.is_running() || is_ready(second.stderr()));
    assert!(!is_ready(second.stderr()), "two agents share one state");
    second.wait().failure().stderr_has(&format!("another agent (pid {})", agent.pid()));
    assert_eq!(agent.ok("status --output json").json()["pid"], agent.pid());
}

#[test]
fn what_ended_or_was_forgotten_while_the_agent_was_down_is_cleaned_up() {
    requires!(root);
    let mut agent = Agent::start();
    let mut brief =
        agent.sandbox(["--name", "brief"], ["sh", "-c", "echo up; read _; exit 3"]).spawn();
    brief.read_line();
    agent.idle_sandbox("forgotten", &[]);
    let listed = agent.ok("sandbox list --output json").json();
    let ids = [0, 1].map(|index| listed[index]["id"].as_str().unwrap());

    agent.kill();
    brief.wait().exit_code(3);
    std::fs::remove_dir_all(agent.home().join("lib/data")).unwrap();
    assert_eq!(cgroups_of(&ids).len(), 2);
    agent.restart();
    assert_eq!(cgroups_of(&ids).len(), 0);
    assert_eq!(agent.home().join("run/sandboxes").read_dir().unwrap().count(), 0);
}

#[test]
fn a_sandbox_whose_programs_are_not_in_force_has_no_network() {
    requires!(root, "curl", PYTHON);
    let api = key_checker();
    let agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(CURL);
    agent.idle_sandbox("dev", &["--provider", "api"]);
    let cgroup =
        cgroups_of(&[agent.ok("sandbox get dev --output json").json()["id"].as_str().unwrap()])
            .remove(0);
    let detach = r#"
import ctypes, os, platform, struct, sys
def bpf(command, layout, *fields):
    attributes = ctypes.create_string_buffer(struct.pack(layout, *fields), 128)
    return ctypes.CDLL(None).syscall({"x86_64": 321, "aarch64": 280}[platform.machine()], command, attributes, 128)
cgroup = os.open(sys.argv[1], os.O_RDONLY)
for hook in range(31):
    found = ctypes.c_uint32()
    if bpf(16, "IIIIQI", cgroup, hook, 0, 0, ctypes.addressof(found), 1) == 0 and found.value:
        assert bpf(9, "III", cgroup, bpf(13, "I", found.value), hook) == 0
        print(hook)
"#;
    assert_eq!(
        keyfence_tests::Command::new(PYTHON)
            .args(["-c", detach])
            .arg(cgroup)
            .run()
            .success()
            .stdout
            .lines()
            .count(),
        11
    );

    agent
        .exec("dev", [CURL, "-sS", "--resolve", "api.test:443:198.18.0.1", "https://api.test/"])
        .run()
        .exit_code(7);
    agent
        .exec("dev", [CURL, "-sS", "--connect-to", "::127.0.0.1:1021", "https://api.test/"])
        .run()
        .failure();
    agent.ok("logs dev --denied").stdout_has("untagged");
    assert_eq!(api.connections(), 0);
}

#[test]
fn a_sandbox_that_does_not_answer_refuses_an_attach_but_never_a_detach() {
    requires!(root, "curl");
    let api = key_checker();
    let agent = Agent::builder().upstream(&api).start();
    let own = agent.work_file("own", std::fs::read(CURL).unwrap());
    keyfence_tests::Command::new("chmod").args(["+x", &own]).run().success();
    agent.add_api_provider(&own);
    agent.idle_sandbox("dev", &[]);
    let socket = agent.ok("sandbox get dev --output json").json()["socket"].clone();
    let (socket, away) = (socket.as_str().unwrap(), agent.folder().join("away.sock"));
    let fetch = || agent.exec("dev", [&own, "-sS", "https://api.test/"]).run();

    std::fs::rename(socket, &away).unwrap();
    let attach = agent.keyfence(["provider", "attach", "dev", "--provider", "api"]);
    attach.clone().run().failure().stderr_has("did not answer");
    std::fs::rename(&away, socket).unwrap();
    attach.run().success();
    assert_eq!(fetch().stdout, "key");

    std::fs::rename(socket, &away).unwrap();
    agent.ok("policy update dev --add-endpoint other.test:443 --binary /usr/bin/wget");
    agent.ok("provider detach dev --provider api");
    std::fs::rename(&away, socket).unwrap();
    fetch().stdout_has("destination_not_allowed");
    agent.ok("logs dev").stdout_has("the sandbox did not answer");
}
