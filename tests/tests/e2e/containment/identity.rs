//! The kernel names the binary, and only a binary that is what it seems gets a credential.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, chown, symlink},
};

use keyfence_tests::{Agent, Mock, requires};

use crate::support::*;

const URL: &str = "https://api.test/";
/// Prints what `api.test` says, or the code of the refusal.
const FETCH: &str = r#"
import http.client, json
def fetch():
    connection = http.client.HTTPSConnection("api.test")
    connection.request("GET", "/")
    reply = connection.getresponse()
    print(reply.read().decode() if reply.status == 200 else json.load(reply)["error"], flush=True)
"#;
const NOT_ALLOWED: &str = "binary_not_allowed";

struct Stage {
    agent: Agent,
    /// A folder that the sandbox can only read.
    tools: String,
    _api: Mock,
}

impl Stage {
    fn new() -> Self {
        let api = key_checker();
        let agent = Agent::builder().upstream(&api).start();
        let tools = agent.file("tools/fetch.py", FETCH).replace("/fetch.py", "");
        Self { agent, tools, _api: api }
    }

    fn install(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.agent.file(name, content);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    fn start(&self, binaries: &str) {
        self.agent.add_api_provider(binaries);
        self.agent.idle_sandbox(
            "dev",
            &["--provider", "api", "--read", &self.tools, "--env", &format!("T={}", self.tools)],
        );
    }

    /// Runs each script, in which `$T` is the tools folder, and checks what `api.test` or the proxy said.
    #[track_caller]
    fn expect(&self, cases: &[(&str, &str)]) {
        for (script, expected) in cases {
            let output =
                self.agent.shell("dev", &script.replace("URL", &format!("-sS {URL}"))).run();
            let said = output
                .stdout
                .parse::<serde_json::Value>()
                .map_or(output.stdout.trim().to_owned(), |refusal| {
                    refusal["error"].as_str().unwrap().into()
                });
            assert_eq!(said, *expected, "{output}");
        }
    }
}

#[test]
fn a_name_a_copy_or_a_loader_borrows_nothing() {
    requires!(root, "curl", PYTHON, "ldd");
    let stage = Stage::new();
    let client = stage.install("tools/client", fs::read(CURL).unwrap());
    fs::hard_link(&client, stage.agent.workdir().join("client")).unwrap();
    stage.start(&client);
    let memfd = r#"python3 -c 'import os, sys
fd = os.memfd_create(sys.argv[1][-200:]); os.write(fd, open(sys.argv[1], "rb").read()); os.execve(fd, sys.argv[1:], os.environ)' $T/client URL"#;
    stage.expect(&[
        ("$T/client URL", "key"),
        ("ln -s $T/client /tmp/link && /tmp/link URL", "key"),
        ("exec -a $T/client curl URL", NOT_ALLOWED),
        ("cd $T; python3 -Bc 'import fetch, ctypes; ctypes.CDLL(None).prctl(15, b\"client\"); fetch.fetch()'", NOT_ALLOWED),
        ("mkdir -p /tmp/$T && cp $T/client /tmp/$T && /tmp/$T/client URL", NOT_ALLOWED),
        ("./client URL", NOT_ALLOWED),
        (memfd, NOT_ALLOWED),
        ("$(ldd $T/client | grep -o '/lib[^ ]*/ld-[^ ]*') $T/client URL", NOT_ALLOWED),
        ("unshare -rm true 2>&1 | grep -o 'not permitted'", "not permitted"),
        // These run the right binary, with code of the sandbox's choosing in it.
        ("LD_PRELOAD=/tmp/x.so $T/client URL", "none"),
        ("LD_AUDIT=/tmp/x.so $T/client URL", "none"),
        ("LD_LIBRARY_PATH=/usr/lib:/tmp/later $T/client URL", "none"),
        ("LD_LIBRARY_PATH=/usr/lib: $T/client URL", "none"),
        ("env A=$(printf %09000d 0) LD_PRELOAD=/tmp/x.so $T/client URL", "none"),
        ("env $(seq -f V%g=1 5000) $T/client URL", "none"),
        ("LD_PRELOAD=/tmp/x.so $T/client -H \"Authorization: Bearer $API_TOKEN\" URL", "credential_caller_distrusted"),
        ("env $(seq -f V%g=1 500) A=$(printf %09000d 0) LD_PRELOAD= LD_LIBRARY_PATH=/usr/lib $T/client URL", "key"),
    ]);
}

#[test]
fn a_users_own_program_with_two_names_is_trusted_until_it_is_changed_through_one() {
    requires!(root, "curl");
    let stage = Stage::new();
    let [packaged, shared] = ["tools/node_modules/p/bin/client", "tools/own/shared"].map(|name| {
        let path = stage.install(name, fs::read(CURL).unwrap());
        std::os::unix::fs::chown(&path, Some(keyfence_tests::User::NOBODY.uid), None).unwrap();
        path
    });
    fs::hard_link(&packaged, format!("{}/node_modules/p/native", stage.tools)).unwrap();
    fs::hard_link(&shared, stage.agent.workdir().join("alias")).unwrap();
    std::os::unix::fs::chown(
        format!("{}/own", stage.tools),
        Some(keyfence_tests::User::NOBODY.uid),
        None,
    )
    .unwrap();
    stage.start(&format!("'{0}/node_modules/p/**', '{0}/own/*'", stage.tools));
    stage.expect(&[
        ("$T/node_modules/p/bin/client URL", "key"),
        ("$T/own/shared URL", "key"),
        ("echo >>alias; $T/own/shared URL", "none"),
    ]);
}

#[test]
fn a_script_counts_only_in_its_own_interpreter_as_the_kernel_started_it() {
    requires!(root, "curl", PYTHON);
    let stage = Stage::new();
    let direct = stage.install(
        "tools/direct",
        format!("#!{PYTHON}\n{FETCH}\nimport threading\nthreading.Thread(target=fetch).start()"),
    );
    stage.install("tools/lib/cli.py", format!("#!/usr/bin/env python3\n{FETCH}\nfetch()"));
    stage.install("tools/other", format!("#!{PYTHON}\n{FETCH}\nfetch()"));
    symlink("lib/cli.py", format!("{}/npm", stage.tools)).unwrap();
    stage.start(&format!("{direct}, {}/npm", stage.tools));
    stage.expect(&[
        ("$T/direct", "key"),
        ("PATH=$T:$PATH npm", "key"),
        ("$T/other", NOT_ALLOWED),
        ("python3 $T/direct", NOT_ALLOWED),
        ("exec -a $T/direct python3 $T/other", NOT_ALLOWED),
        ("ln -s $T/direct /tmp/swappable && /tmp/swappable", NOT_ALLOWED),
        ("mkdir /tmp/a && cp -L /usr/bin/python3 /tmp/a && PATH=/tmp/a $T/npm", NOT_ALLOWED),
        (
            "mkdir /tmp/b && ln -s /usr/bin/curl /tmp/b/python3 && PATH=/tmp/b $T/npm URL",
            NOT_ALLOWED,
        ),
        ("mkdir /tmp/c && cp $T/other /tmp/c/python3 && PATH=/tmp/c $T/npm", NOT_ALLOWED),
        ("LD_PRELOAD=/tmp/x.so $T/npm", "none"),
    ]);
}

#[test]
fn ancestry_gives_reach_and_only_a_fixed_helper_gets_more() {
    requires!(root, "curl", "git", PYTHON);
    let stage = Stage::new();
    let boss = stage.install("tools/boss", fs::read("/bin/bash").unwrap());
    let helper = stage.install("tools/helper", fs::read(CURL).unwrap());
    stage.install("tools/v2/globbed", fs::read(CURL).unwrap());
    stage.start(&format!(
        "{{path: {boss}, helpers: [{helper}, /tmp/helper]}}, /usr/bin/git, '{}/v*/globbed'",
        stage.tools
    ));
    // The child waits until its parent has become the listed binary.
    let late_parent = "mkfifo /tmp/{go,done}; (read -r _ < /tmp/go; $T/helper URL; echo > /tmp/done) & exec $T/boss -c 'echo > /tmp/go; read -r _ < /tmp/done'";
    stage.expect(&[
        ("$T/boss -c '$T/helper URL; :'", "key"),
        ("$T/v2/globbed URL", "key"),
        ("$T/helper URL", NOT_ALLOWED),
        ("$T/boss -c 'curl URL; :'", "none"),
        ("cp $T/helper /tmp && $T/boss -c '/tmp/helper URL; :'", "none"),
        ("LD_PRELOAD=/tmp/x.so $T/boss -c 'unset LD_PRELOAD; $T/helper URL; :'", "none"),
        ("cp $T/helper /tmp/git-remote-https && GIT_EXEC_PATH=/tmp git remote-https URL", "none"),
        (late_parent, NOT_ALLOWED),
        // Its lineage is its own, and outlives its parent.
        ("$T/boss -c '(read -r _ < /tmp/go; $T/helper URL; echo > /tmp/done) &'; echo > /tmp/go; read -r _ < /tmp/done", "key"),
    ]);
}

#[test]
fn a_writable_binary_counts_by_content_and_the_hosts_by_path() {
    requires!(root, "curl", PYTHON);
    let stage = Stage::new();
    let own = [
        ("work/mine", fs::read(CURL).unwrap()),
        ("work/script", format!("#!{PYTHON}\n{FETCH}\nfetch()\n").into_bytes()),
    ];
    let [mine, script] = own.map(|(name, content)| stage.install(name, content));
    [&mine, &script].iter().for_each(|path| chown(path, Some(65534), None).unwrap());
    let upgraded = stage.install("tools/upgraded", fs::read(CURL).unwrap());
    let link = stage.agent.workdir().join("link");
    symlink(stage.install("tools/first", fs::read(CURL).unwrap()), &link).unwrap();
    stage.start(&format!("{mine}, {script}, {upgraded}, {}, /tmp/unborn", link.display()));

    let mut old = stage.agent.shell("dev", "mkfifo /tmp/in; $T/upgraded -sS -K /tmp/in & exec 4> /tmp/in; echo started; cat >&4; exec 4>&-; wait").spawn();
    old.read_line();
    fs::rename(stage.install("tools/new", [fs::read(CURL).unwrap(), vec![0]].concat()), &upgraded)
        .unwrap();
    old.write(format!("url = {URL}\n"));
    old.wait().stdout_has("key");

    stage.expect(&[
        ("$T/upgraded URL", "key"),
        ("./mine URL", "key"),
        ("$PWD/script", "key"),
        ("./link URL", "key"),
        ("cp mine original && echo >> mine && ./mine URL", "none"),
        ("echo >> script && $PWD/script", "none"),
        ("cp original /tmp/unborn && /tmp/unborn URL", "none"),
        ("ln -sf /usr/bin/curl link && ./link URL", NOT_ALLOWED),
        // The changed file runs, and the right one is put back before it connects.
        ("./mine -sS -K /tmp/in & exec 4> /tmp/in; mv original mine; echo url = https://api.test/ >&4; exec 4>&-; wait", "none"),
        ("./mine URL", "key"),
    ]);

    // Neither applying a rule for the same path nor attaching another provider vouches for a change.
    let agent = &stage.agent;
    agent.ok(&format!(
        "policy update dev --add-endpoint other.test:443 --binary {}",
        link.display()
    ));
    let workdir = agent.workdir().display().to_string();
    agent.register_profile(&format!(
        "id: wide
credentials: [{{name: key, env_vars: [OTHER], auth: {{style: bearer}}}}]
endpoints: [{{host: other.test, port: 443, protocol: rest, access: full}}]
binaries: ['{workdir}/s*', '/tmp/u*']"
    ));
    agent.ok("provider create --type wide --credential OTHER=another-secret");
    agent.ok("provider attach dev --provider wide");
    stage.expect(&[
        ("./link URL", NOT_ALLOWED),
        ("$PWD/script", "none"),
        ("/tmp/unborn URL", "none"),
    ]);

    // A kept home is writable by whichever path it is seen.
    let home = format!("{}/home", stage.tools);
    let options = [
        "--provider",
        "api",
        "--read",
        &stage.tools,
        "--home",
        &home,
        "--env",
        &format!("LD_LIBRARY_PATH={home}"),
    ];
    assert_eq!(agent.sandbox(options, [&upgraded, "-s", URL]).run().stdout, "none");
}

#[test]
fn an_upgrade_of_a_script_or_through_a_link_leaves_old_and_new_processes_working() {
    requires!(root, "curl", PYTHON);
    let stage = Stage::new();
    let waiting = format!("#!/usr/bin/env python3\n{FETCH}\nprint(flush=True)\ninput()\nfetch()\n");
    let script = stage.install("tools/script", &waiting);
    let curl = fs::read(CURL).unwrap();
    let link = format!("{}/current", stage.tools);
    symlink(stage.install("tools/v1/client", &curl), &link).unwrap();
    stage.start(&format!("{script}, {link}"));

    let linked = "mkfifo /tmp/in; $T/current -sS -K /tmp/in & exec 4> /tmp/in; echo; cat >&4; exec 4>&-; wait";
    let mut old = ["$T/script", linked].map(|script| stage.agent.shell("dev", script).spawn());
    old.iter_mut().for_each(|process| drop(process.read_line()));
    fs::rename(stage.install("tools/new", waiting + "# 2"), &script).unwrap();
    fs::remove_file(&link).unwrap();
    symlink(stage.install("tools/v2/client", &curl), &link).unwrap();
    fs::remove_dir_all(format!("{}/v1", stage.tools)).unwrap();

    for process in old {
        process.write(format!("url = {URL}\n"));
        assert_eq!(process.wait().success().stdout.trim(), "key");
    }
    stage.expect(&[("echo | $T/script", "key"), ("$T/current URL", "key")]);
}

#[test]
fn a_tilde_is_the_owners_home_and_not_roots_or_the_sandboxs() {
    requires!(root, "curl");
    with_private_mounts(|| {
        let stage = Stage::new();
        let agent = &stage.agent;
        for home in ["ada", "root"] {
            stage.install(&format!("tools/{home}/bin/client"), fs::read(CURL).unwrap());
        }
        let users = fs::read_to_string("/etc/passwd").unwrap();
        cover(agent, "/etc/passwd", &format!("{users}ada:x:4242:4242::{}/ada:\n", stage.tools));
        let sudo = |words: &[&str]| {
            let command = agent.keyfence(words).env("HOME", format!("{}/root", stage.tools));
            command.env("SUDO_UID", "4242").env("SUDO_GID", "4242").run().success().stdout
        };
        let profile = "id: api
credentials: [{name: token, env_vars: [API_TOKEN], auth: {style: bearer}}]
endpoints: [{host: api.test, port: 443, protocol: rest, access: full}]
binaries: ['~/bin/client']";
        sudo(&["provider", "register-profile", &agent.file("profile.yaml", profile)]);
        sudo(&["provider", "create", "--type", "api", "--credential", &format!("token={SECRET}")]);

        let script = format!(
            "cp -r $0/ada/bin ~; for home in $0/ada $0/root ~; do
                $home/bin/client -s {URL} | grep -oE '^key$|{NOT_ALLOWED}'
            done"
        );
        let create = ["sandbox", "create", "--provider", "api", "--read", &stage.tools, "--"];
        let said = sudo(&[&create[..], &["bash", "-c", &script, &stage.tools]].concat());
        assert_eq!(said, format!("key\n{NOT_ALLOWED}\n{NOT_ALLOWED}\n"));
    });
}

#[test]
fn a_binary_merged_into_an_entry_gains_only_the_endpoint_that_came_with_it() {
    requires!(root, "curl");
    let mock = Mock::tls(["a.test", "b.test"]).start();
    let agent = Agent::builder().upstream(&mock).start();
    let gh = agent.workdir().join("gh").display().to_string();
    fs::copy(CURL, &gh).unwrap();
    let both = "{host: a.test, port: 443, access: read-only}, {host: b.test, port: 443, access: read-only}";
    agent.idle_sandbox("dev", &["--policy", &agent.file("policy.yaml", policy(both, &gh))]);

    let merge = "policy update dev --rule-name test --add-endpoint a.test:443:read-only";
    agent.ok(&format!("{merge} --binary {CURL}"));
    agent.curl("dev", &["https://a.test/"]).ok();
    agent.curl("dev", &["https://b.test/"]).refused(403, NOT_ALLOWED);
    assert_eq!(agent.exec("dev", [&gh, "-sS", "https://{a,b}.test/"]).run().stdout, "okok");
}

#[test]
fn a_listed_symlink_matches_its_target_and_a_refusal_shows_both() {
    requires!(root, PYTHON, "curl");
    let stage = Stage::new();
    stage.start(PYTHON);
    stage.expect(&[("cd $T; python3 -Bc 'import fetch; fetch.fetch()'", "key")]);
    let elsewhere =
        FETCH.replace("api.test", "other.test").replace("[\"error\"]", "[\"message\"]") + "fetch()";
    let target = fs::canonicalize(PYTHON).unwrap().display().to_string();
    stage
        .agent
        .python("dev", &elsewhere)
        .run()
        .stdout_has(&format!("{target} (the target of {PYTHON})"));
}

#[test]
fn a_reused_pid_or_port_and_a_full_tag_map_lend_nothing() {
    requires!(root, PYTHON, "curl");
    let stage = Stage::new();
    let client = stage.install("tools/client", fs::read(CURL).unwrap());
    // It ends with a reset, which frees its port at once.
    let from_one_port = r#"#!/usr/bin/python3
import socket, ssl, struct
client = socket.create_connection(("api.test", 443), source_address=("", 40123))
client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
client = ssl.create_default_context().wrap_socket(client, server_hostname="api.test")
client.sendall(b"GET / HTTP/1.1\r\nHost: api.test\r\n\r\n")
print(client.recv(9999).decode().split("\r\n\r\n")[1])
"#;
    let [listed, _] =
        ["tools/listed", "tools/unlisted"].map(|name| stage.install(name, from_one_port));
    stage.start(&format!("{client}, {listed}"));
    let agent = &stage.agent;
    stage.expect(&[("$T/listed", "key"), ("$T/unlisted", NOT_ALLOWED), ("$T/listed", "key")]);

    // The host numbers processes, and can be told which number comes next.
    let last_pid = || {
        agent
            .ok("logs dev")
            .stdout
            .lines()
            .last()
            .unwrap()
            .split(['[', ']'])
            .nth(1)
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    let mut shell = agent
        .shell(
            "dev",
            &format!("while read -r _; do curl -s -o /dev/null -w '%{{http_code}}\\n' {URL}; done"),
        )
        .spawn();
    let reused = (0..50).any(|_| {
        stage.expect(&[("$T/client URL", "key")]);
        let pid = last_pid();
        fs::write("/proc/sys/kernel/ns_last_pid", (pid - 1).to_string()).unwrap();
        shell.write("\n");
        assert_eq!(shell.read_line(), "403");
        last_pid() == pid
    });
    assert!(reused, "other processes kept taking the pid");

    let id = agent.ok("sandbox get dev --output json").json()["id"].as_str().unwrap().to_owned();
    let fill = format!(
        "{}\nrecord = {:?}\n",
        super::PROBE,
        agent.home().join(format!("run/sandboxes/{id}/record.json"))
    ) + r#"
import json, struct
def bpf(command, layout, *fields):
    return checked(libc.syscall({"x86_64": 321, "aarch64": 280}[platform.machine()], command, struct.pack(layout, *fields), struct.calcsize(layout)))
tags, value = bpf(14, "III", json.load(open(record))["tags"]["map"], 0, 0), ctypes.create_string_buffer(b"\xff" * 8, 4096)
key = (ctypes.c_uint64 * 4)()
for key[1] in range(1 << 16):
    bpf(2, "IQQQ", tags, ctypes.addressof(key), ctypes.addressof(value), 0)
"#;
    keyfence_tests::Command::new(PYTHON).args(["-c", &fill]).run().success();
    assert_eq!(agent.exec("dev", [&client, "-sS", URL]).run().failure().stdout, "");
    agent.ok("logs dev --denied").stdout_has("untagged");
    keyfence_tests::eventually("the kernel's message is in the agent's log", || {
        agent.output().contains("no room for the tag")
    });
}
