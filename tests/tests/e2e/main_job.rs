//! The main job: a sandboxed `gh` uses a token that it never holds.

use std::{fs, os::unix::fs::PermissionsExt};

use base64::prelude::*;
use keyfence_tests::{
    Agent, Command, GitHub, Mock, User, eventually, requirements::in_vm, requires,
};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::support::*;

fn github_scene(more: &Mock) -> (GitHub, Agent) {
    let github = GitHub::start();
    let agent = Agent::builder().upstream(&github).upstream(more).start();
    agent.add_github_provider("work", &github.token());
    (github, agent)
}

#[test]
fn gh_and_git_use_the_token_and_nobody_else_does() {
    requires!(root, "gh", "git", "curl");
    let other = Mock::tls(["other.test"]).start();
    let (github, agent) = github_scene(&other);
    let token = github.token();
    let policy = agent.file(
        "policy.yaml",
        policy("{host: other.test, port: 443, access: full, protocol: rest}", CURL),
    );
    let options = ["--name", "dev", "--detach", "--provider", "work", "--policy", &policy];
    agent
        .sandbox(options, ["sleep", "3600"])
        .env("GITHUB_TOKEN", &token)
        // No placeholder takes the place of this one.
        .env("COPY_OF_TOKEN", &token)
        .run()
        .success()
        .never_shows(&token);

    assert_eq!(
        agent.exec("dev", ["gh", "api", "user"]).run().success().json()["login"],
        GitHub::LOGIN
    );
    assert!(github.api.last_request().header("authorization").unwrap().ends_with(&token));

    let url = github.add_repository("acme/site");
    // This profile is read-only there, and from version 2 of its protocol git lists with a POST.
    agent
        .exec("dev", ["/usr/bin/git", "-c", "protocol.version=0", "ls-remote", &url])
        .run()
        .success()
        .stdout_has("refs/heads/main");
    let basic = github
        .web
        .last_request()
        .header("authorization")
        .unwrap()
        .strip_prefix("Basic ")
        .unwrap()
        .to_owned();
    assert!(BASE64_STANDARD.decode(basic).unwrap().ends_with(format!(":{token}").as_bytes()));

    github.api.take_requests();
    let message =
        agent.curl("dev", &["https://api.github.com/user"]).refused(403, "binary_not_allowed");
    assert!(
        message.contains("/usr/bin/curl") && message.contains("api.github.com:443"),
        "{message}"
    );
    let copy = agent
        .shell("dev", "cp /usr/bin/curl /tmp/gh && /tmp/gh -sS https://api.github.com/user")
        .run()
        .json();
    assert_eq!(
        (&copy["error"], &copy["binary"]),
        (&"binary_not_allowed".into(), &"/tmp/gh".into())
    );
    let review = agent
        .exec("dev", ["gh", "api", "-X", "POST", "repos/acme/site/pulls/1/reviews"])
        .run()
        .failure();
    assert_eq!(review.json()["error"], "denied_by_rule");
    assert_eq!(github.api.requests().len(), 0);

    let placeholder = "Authorization: Bearer openshell:resolve:env:GITHUB_TOKEN";
    agent
        .curl("dev", &["-H", placeholder, "https://other.test/"])
        .refused(403, "credential_out_of_scope");
    assert_eq!(other.requests().len(), 0);
    agent.curl("dev", &["https://other.test/"]).ok();
    assert_eq!(other.last_request().header("authorization"), None);

    agent
        .shell("dev", "echo $GITHUB_TOKEN")
        .run()
        .stdout_has("openshell:resolve:env:GITHUB_TOKEN\n");
    let everything = "env; cat /proc/[0-9]*/{environ,cmdline}; find /tmp /run /sandbox /dev/.keyfence . -type f -size -200k ! -name gh | xargs cat";
    agent.shell("dev", everything).run().stdout_has("GITHUB_TOKEN=").never_shows(&token);
    for command in [
        "logs dev --output json",
        "provider get work --output json",
        "provider list",
        "sandbox get dev --output json",
    ] {
        agent.ok(command).never_shows(&token);
    }
    Command::new("grep")
        .args(["-rqaF", "-D", "skip", &token])
        .arg(agent.folder())
        .run()
        .exit_code(1);
}

#[test]
fn a_thousand_short_lived_processes_are_each_attributed_correctly() {
    requires!(root, "bash");
    let mock = Mock::plain(["plain.test"]).start();
    let agent = Agent::builder().upstream(&mock).start();
    // Two copies of one small client, so that only the path tells them apart.
    let [yes, no] = ["yes", "no"].map(|name| {
        let path = agent.file(&format!("bin/{name}"), fs::read("/bin/bash").unwrap());
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    });
    let policy =
        agent.file("policy.yaml", policy("{host: plain.test, port: 80, access: read-only}", &yes));
    let client = r#"exec 3<>/dev/tcp/plain.test/80; printf 'GET /%s HTTP/1.0\r\nHost: plain.test\r\n\r\n' $0 >&3; read -r _ status _ <&3; echo $0 $status"#;
    let script = format!(
        "for _ in $(seq 500); do echo {yes} yes; echo {no} no; done | xargs -P 50 -L 1 sh -c 'exec $0 -c \"$CLIENT\" $1'"
    );
    let options = ["--policy", &policy, "--read", &yes, "--read", &no, "--env", "CLIENT"];
    let run = agent.sandbox(options, ["bash", "-c", &script]).env("CLIENT", client);
    let output = run
        .timeout(std::time::Duration::from_secs(if in_vm() { 900 } else { 120 }))
        .run()
        .success();

    let count = |line| output.stdout.lines().filter(|seen| *seen == line).count();
    assert_eq!((count("yes 200"), count("no 403")), (500, 500), "{}", output.stderr);
    assert_eq!(mock.requests().len(), 500);
    assert!(mock.requests().iter().all(|request| request.path() == "/yes"));
}

#[test]
fn a_command_is_confined_and_leaves_nothing_behind() {
    requires!(root, "bash", "curl");
    let agent = Agent::start();
    let outside = agent.file("outside", "private");
    let script = format!(
        "id -u; grep -E 'CapEff|NoNewPrivs|Seccomp:' /proc/self/status; echo made > file; cat {outside}; exit 42"
    );
    let output =
        agent.sandbox([], ["bash", "-c", &script]).run().exit_code(42).never_shows("private");
    assert_eq!(output.stdout, "65534\nCapEff:\t0000000000000000\nNoNewPrivs:\t1\nSeccomp:\t2\n");
    assert_eq!(fs::read_to_string(agent.workdir().join("file")).unwrap(), "made\n");
    agent
        .sandbox([], [CURL, "-sS", "https://example.test/"])
        .run()
        .stdout_has("destination_not_allowed");

    let mut running = agent
        .sandbox(["--name", "brief"], ["bash", "-c", "setsid sleep 3600 & echo up; read -r _"])
        .spawn();
    running.read_line();
    let sandbox = agent.ok("sandbox get brief --output json").json();
    let cgroups = cgroups_of(&[sandbox["id"].as_str().unwrap()]);
    let members = fs::read_to_string(cgroups[0].join("cgroup.procs")).unwrap();
    assert_eq!(
        members.lines().count(),
        4,
        "the first process, the command with its attendant, and sleep"
    );
    running.write("\n");
    running.wait().success();

    assert!(!cgroups[0].exists());
    assert!(members.lines().all(|pid| !fs::exists(format!("/proc/{pid}")).unwrap()));
    assert_eq!(agent.home().join("run/sandboxes").read_dir().unwrap().count(), 0);
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    assert!(!mounts.contains(agent.folder().file_name().unwrap().to_str().unwrap()), "{mounts}");
    let pins = fs::read_dir("/sys/fs/bpf").into_iter().flatten().flatten();
    assert_eq!(
        pins.filter(|pin| pin.file_name().to_string_lossy().contains("keyfence")).count(),
        0
    );
}

#[test]
fn bad_input_gets_one_message_and_the_command_never_starts() {
    requires!(root);
    let agent = Agent::start();
    let misspelt = agent.file("misspelt.yaml", "version: 1\nnetwork_policy: {}\n");
    let strict = agent.file("strict.yaml", "version: 1\nlandlock: {compatibility: hard_requirement}\nfilesystem_policy: {read_only: [/usr, /absent]}\n");
    let state = agent.home().join("lib").display().to_string();
    let cases: [(&[&str], &str); 8] = [
        (&["--policy", &misspelt], "misspelt.yaml:2:1"),
        (&["--policy", &strict], "cannot grant /absent"),
        (&["--provider", "unheard-of"], "there is no provider 'unheard-of'"),
        (&["--user", "root"], "never runs as user or group 0"),
        (&["--user", "4294967295"], "4294967295"),
        (&["--name", "../up"], "no name for a sandbox"),
        (&["--write", "/"], "never writable"),
        (&["--read", &state], "the agent's own state"),
    ];
    for (options, cause) in cases {
        let output = agent.sandbox(options.iter().copied(), ["sh", "-c", "echo started"]).run();
        let output = output.exit_code(125).stderr_has(cause).never_shows("started");
        assert_eq!(output.stderr.lines().count(), 1, "{output}");
    }
    assert_eq!(agent.home().join("run/sandboxes").read_dir().unwrap().count(), 0);

    let profile =
        agent.file("bad.yaml", "id: bad\nendpoints:\n  - {host: 'https://x.test', port: 443}\n");
    agent
        .keyfence(["provider", "register-profile", &profile])
        .run()
        .exit_code(1)
        .stderr_has("bad.yaml:3");
    agent
        .keyfence(["agent", "--connect-to", "a:b"])
        .run()
        .exit_code(2)
        .stderr_has("HOST:PORT:ADDR:PORT");
}

#[test]
fn root_gets_an_agent_on_demand_and_status_starts_none() {
    requires!(root);
    let agent = Agent::builder().prepare();
    agent.keyfence(["status"]).run().exit_code(1).stderr_has("no agent is running");
    agent
        .keyfence(["sandbox", "list"])
        .user(&User::NOBODY)
        .run()
        .exit_code(1)
        .stderr_has("sudo keyfence agent");

    let racing = [(); 3].map(|()| agent.sandbox([], ["true"]).env("LEFT_BEHIND", SECRET).spawn());
    let outputs = racing.map(|running| running.wait());
    let status = agent.ok("status --output json").json();
    let environment = fs::read(format!("/proc/{}/environ", status["pid"])).unwrap();
    kill(Pid::from_raw(status["pid"].as_i64().unwrap() as i32), Signal::SIGTERM).unwrap();
    eventually("both processes have ended", || {
        is_gone(&status["pid"]) && is_gone(&status["worker_pid"])
    });

    let starts = outputs.map(|output| output.success().stderr.matches("started the agent").count());
    assert_eq!(starts.iter().sum::<usize>(), 1);
    assert!(!String::from_utf8_lossy(&environment).contains(SECRET));
}

#[test]
fn a_kernel_that_lacks_something_is_named_with_its_remedy() {
    requires!(root);
    with_private_mounts(|| {
        let agent = Agent::builder().prepare();
        agent.ok("doctor").stdout_has("the programs pass the verifier");
        Command::new("mount").args(["-t", "tmpfs", "none", "/sys/kernel/btf"]).run().success();
        agent
            .keyfence(["doctor"])
            .run()
            .exit_code(1)
            .stdout_has("FAIL  BTF")
            .stdout_has("CONFIG_DEBUG_INFO_BTF");
        let output = agent.sandbox([], ["sh", "-c", "echo started"]).run().exit_code(125);
        assert_eq!(
            output
                .stderr_has("/sys/kernel/btf/vmlinux")
                .never_shows("started")
                .stderr
                .lines()
                .count(),
            1
        );
    });
}
