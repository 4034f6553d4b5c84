//! The agent holds no more privilege than it needs, and lends none to its callers.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
};

use keyfence_tests::{Agent, Command, User, eventually, requires};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::support::*;

const GROUP: u32 = 61_000;

#[test]
fn the_process_with_the_secrets_is_confined_and_neither_process_outlives_the_other() {
    requires!(root);
    let mut agent = Agent::start();
    let worker = agent.ok("status --output json").json()["worker_pid"].as_i64().unwrap();
    let threads: Vec<_> = fs::read_dir(format!("/proc/{worker}/task")).unwrap().collect();
    assert!(threads.len() > 2);
    for status in threads
        .into_iter()
        .filter_map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).ok())
    {
        for line in [
            "CapPrm:\t0000000000000000",
            "CapBnd:\t0000000000000000",
            "NoNewPrivs:\t1",
            "Seccomp:\t2",
        ] {
            assert!(status.contains(line), "{line} is not in {status}");
        }
        assert!(!status.contains("Uid:\t0") && !status.contains("Gid:\t0"), "{status}");
    }
    // The kernel gives these files to root when a process cannot be dumped.
    assert_eq!(fs::metadata(format!("/proc/{worker}/mem")).unwrap().uid(), 0);
    let limits = fs::read_to_string(format!("/proc/{worker}/limits")).unwrap();
    assert!(
        limits
            .lines()
            .any(|line| line.split_whitespace().eq("Max core file size 0 0 bytes".split(' ')))
    );

    // Only Landlock stands between the worker and this folder, which is open to all.
    agent.stop();
    let (audit, elsewhere) = (agent.home().join("lib/data/audit"), agent.folder().join("open"));
    fs::create_dir(&elsewhere).unwrap();
    fs::set_permissions(&elsewhere, fs::Permissions::from_mode(0o777)).unwrap();
    fs::remove_dir_all(&audit).unwrap();
    std::os::unix::fs::symlink(&elsewhere, &audit).unwrap();
    agent
        .keyfence(["agent"])
        .run()
        .failure()
        .stderr_has("cannot open the audit log: Permission denied");
    fs::remove_file(audit).unwrap();

    for (victim, other) in [("worker_pid", "pid"), ("pid", "worker_pid")] {
        agent.restart();
        let status = agent.ok("status --output json").json();
        kill(Pid::from_raw(status[victim].as_i64().unwrap() as i32), Signal::SIGKILL).unwrap();
        eventually("the other process has ended", || is_gone(&status[other]));
    }
}

#[test]
fn a_member_of_the_group_has_only_their_own() {
    requires!(root, "curl");
    let api = key_checker();
    let agent = Agent::builder().upstream(&api).config(format!("group: {GROUP}")).start();
    let [first, second] = [61_001, 61_002].map(|uid| User::new(uid).in_group(GROUP));
    let run = |user: &User, command: &str| agent.keyfence_as(user, command.split(' ')).run();
    let profile = |host: &str| {
        format!(
            "id: api\ncredentials: [{{name: token, env_vars: [API_TOKEN], auth: {{style: bearer}}}}]\nendpoints: [{{host: {host}, port: 443, protocol: rest, access: full}}]\nbinaries: [{CURL}]"
        )
    };
    let (good, evil) = (
        agent.file("good.yaml", profile("api.test")),
        agent.file("evil.yaml", profile("evil.test")),
    );
    let policy = agent.file("policy.yaml", policy("{host: evil.test, port: 443}", CURL));

    run(&first, &format!("provider register-profile {good}")).success();
    run(&first, &format!("provider create --type api --name mine --credential API_TOKEN={SECRET}"))
        .success();
    run(&first, "sandbox create --name dev --provider mine --detach -- sleep 600").success();
    let sandbox = run(&first, "sandbox get dev --output json").json();
    assert_eq!(run(&first, "sandbox exec dev -- id -G").stdout, "61001\n");

    for listing in ["provider list", "sandbox list"] {
        assert_eq!(run(&second, &format!("{listing} --output json")).json(), serde_json::json!([]));
    }
    let id = sandbox["id"].as_str().unwrap();
    for command in [
        "provider get mine",
        "provider delete mine",
        "provider rotate mine",
        "provider export-profile api",
        "sandbox create --provider mine -- true",
        "sandbox exec dev -- true",
        "logs dev",
        "policy get dev",
        "rule get dev",
        &format!("sandbox delete {id}"),
        &format!("logs {id}"),
        &format!("policy set {id} --file {policy}"),
    ] {
        run(&second, command).failure().stderr_has("there is no");
    }
    for command in [
        &format!("policy set --global --file {policy}"),
        &format!("provider register-profile --shared {evil}"),
        "sandbox create --user 61001 -- true",
        "metrics",
        "logs --agent",
    ] {
        run(&second, command).failure().stderr_has("only root");
    }
    agent
        .keyfence_as(&second, ["provider", "get", "mine"])
        .env("SUDO_UID", "61001")
        .run()
        .failure();
    let raw = |socket: &str, header| {
        Command::new(CURL)
            .args(["-sS", "--unix-socket", socket, "-H", header, "http://agent/v1/providers"])
            .user(&second)
            .run()
    };
    raw(agent.home().join("run/agent.sock").to_str().unwrap(), "keyfence-user: 61001")
        .stdout_has("only root");
    raw(sandbox["socket"].as_str().unwrap(), "a: b").exit_code(7);

    run(&second, &format!("provider register-profile {evil}")).success();
    assert_eq!(run(&first, "sandbox exec dev -- curl -sS https://api.test/").stdout, "key");
    agent
        .keyfence(["sandbox", "list"])
        .user(&User::new(61_003))
        .run()
        .failure()
        .stderr_has("may not use the agent");
    agent.keyfence(["provider", "get", "mine"]).env("SUDO_UID", "61001").run().success();
}

#[test]
fn a_member_cannot_have_the_agent_open_what_they_could_not() {
    requires!(root);
    let agent = Agent::builder().config(format!("group: {GROUP}")).start();
    let member = User::new(61_001).in_group(GROUP);
    let run = |command: &str| agent.keyfence_as(&member, command.split(' ')).run();
    // The file itself is open to all. Only the folder around its folder is shut.
    let login = agent.file("shut/inner/login.json", format!(r#"{{"refresh_token": "{SECRET}"}}"#));
    fs::set_permissions(agent.folder().join("shut"), fs::Permissions::from_mode(0o700)).unwrap();
    chown(agent.workdir(), Some(member.uid), None).unwrap();
    let inner = login.replace("/login.json", "");
    std::os::unix::fs::symlink(&inner, agent.workdir().join("link")).unwrap();

    for option in [
        format!("--read {inner}"),
        format!("--write {inner}"),
        "--read link".into(),
        format!("--policy {login}"),
    ] {
        run(&format!("sandbox create {option} -- cat {login}"))
            .exit_code(125)
            .stderr_has("ermission denied")
            .never_shows(SECRET);
    }
    let socket = agent.home().join("run/agent.sock");
    let post = |route: &str, body: serde_json::Value| {
        Command::new(CURL)
            .args(["-sS", "--unix-socket"])
            .arg(&socket)
            .args(["-d", &body.to_string(), &format!("http://agent/v1{route}")])
            .user(&member)
            .run()
    };
    post("/sandboxes", serde_json::json!({ "workdir": agent.workdir(), "home": inner }))
        .stdout_has("ermission denied");
    post("/sandboxes", serde_json::json!({ "workdir": inner })).stdout_has("ermission denied");

    let profile = "id: oauth
credentials:
  - {name: token, env_vars: [TOKEN], auth: {style: bearer}, refresh: {strategy: oauth2, token_url: 'https://login.test/token', client_id: c, source: ~/login.json}}
endpoints: [{host: api.test, port: 443, protocol: rest, access: full}]
binaries: [/usr/bin/curl]";
    run(&format!("provider register-profile {}", agent.file("oauth.yaml", profile))).success();
    let inputs = serde_json::json!({ "login_files": { "token": login } });
    post(
        "/providers",
        serde_json::json!({ "name": "p", "type": "oauth", "no_verify": true, "inputs": inputs }),
    )
    .stdout_has("ermission denied");

    let container = serde_json::json!({ "pid": agent.pid(), "root": "/", "user": { "uid": 0, "gid": 0, "groups": [] }, "writable": null });
    post("/containers", serde_json::json!({ "access": {}, "container_id": "c", "command": [], "visible": [], "container": container })).stdout_has("only root");
}
