//! What one launch leaves for the next carries nothing from one sandbox to another, and never grows stale.

use std::{fs, os::unix::fs::MetadataExt, time::SystemTime};

use keyfence_tests::{Agent, Command, eventually, requires};
use nix::{
    sys::signal::{SIGKILL, kill},
    unistd::Pid,
};
use serde_json::json;

use crate::support::*;

/// A folder in which anyone may write, and a file.
const IN_ETC: &str = "mkdir -m 777 app; echo old >setting";

fn inside(agent: &Agent, options: &[&str], script: &str) -> String {
    agent.sandbox(options.iter().copied(), ["sh", "-ec", script]).run().success().stdout
}

/// Returns once a launch has taken over the last one's `/etc`, and so has left it for the next.
fn wait_for_reuse(agent: &Agent) {
    let mut last = String::new();
    eventually("two sandboxes have the same /etc", || {
        let earlier = std::mem::replace(&mut last, inside(agent, &[], "stat -c '%d %y' /etc"));
        earlier == last
    });
}

#[test]
fn the_next_sandbox_sees_each_change_to_the_hosts_etc() {
    requires!(root);
    with_private_etc(IN_ETC, || {
        let agent = &Agent::start();
        for (change, is_at_once, look, expected) in [
            ("echo new >staged; mv staged setting", true, "cat /etc/setting", "new\n"),
            ("echo newer >staged; mv staged setting", false, "cat /etc/setting", "newer\n"),
            ("ln -s file ssl/certs/added.0", false, "readlink /etc/ssl/certs/added.0", "file\n"),
            ("mount -t tmpfs tmpfs app; touch app/mounted", true, "ls /etc/app", "mounted\n"),
        ] {
            wait_for_reuse(agent);
            Command::new("sh").args(["-ec", change]).current_dir("/etc").run().success();
            // Just after a change no copy is considered at all.
            eventually("the change is some seconds old", || {
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
                let is_old = |folder| fs::metadata(folder).unwrap().ctime() + 2 < now;
                is_at_once || ["/etc", "/etc/ssl/certs"].into_iter().all(is_old)
            });
            assert_eq!(inside(agent, &[], look), expected, "{change}");
        }
        Command::new("umount").arg("/etc/app").run().success();
    });
}

#[test]
fn nothing_that_one_sandbox_asked_for_in_etc_reaches_the_next() {
    requires!(root, "curl");
    with_private_etc(IN_ETC, || {
        let agent = &Agent::start();
        let look = "grep -o 'localhost .*' /etc/hosts; cat /etc/setting
            if touch /etc/app/file 2>/dev/null; then echo writable; fi; if test -L /etc/planted; then echo planted; fi";
        let usual = |name: &str| {
            assert_eq!(inside(agent, &["--name", name], look), format!("localhost {name}\nold\n"));
        };
        let grant =
            || assert!(inside(agent, &["--write", "/etc/app"], look).ends_with("writable\n"));
        wait_for_reuse(agent);
        grant();
        usual("after-a-grant");

        for (key, wish) in [
            ("omitted", json!(["/etc/setting"])),
            ("redirected", json!([["/etc/planted", "file"]])),
        ] {
            for role in ["taker", "builder"] {
                wait_for_reuse(agent);
                // A launch with that grant leaves no copy, so the next builds its own.
                if role == "builder" {
                    grant();
                }
                let name = format!("{key}-{role}");
                let new = json!({"access": {"name": name}, "workdir": agent.workdir(), key: wish});
                Command::new(CURL)
                    .args(["-fsS", "http://keyfence/v1/sandboxes", "-d", &new.to_string()])
                    .arg("--unix-socket")
                    .arg(agent.home().join("run/agent.sock"))
                    .run()
                    .success();
                let has_setting = agent.exec(&name, ["cat", "/etc/setting"]).run().status.success();
                assert_eq!(has_setting, key != "omitted");
                usual(&format!("after-{name}"));
            }
        }
    });
}

#[test]
fn the_agents_settings_stay_hidden_where_a_package_puts_them() {
    requires!(root);
    with_private_etc("mkdir -p keyfence; echo '{}' >keyfence/agent.yaml", || {
        let mut agent = Agent::builder().prepare();
        fs::remove_dir(agent.home().join("etc")).unwrap();
        std::os::unix::fs::symlink("/etc/keyfence", agent.home().join("etc")).unwrap();
        agent.restart();
        wait_for_reuse(&agent);
        assert_eq!(inside(&agent, &[], "ls -A /etc/keyfence"), "");
    });
}

#[test]
fn a_starter_serves_one_sandbox_is_replaced_if_it_dies_and_ends_with_the_agent() {
    requires!(root);
    let mut agent = Agent::start();
    let is_starter = |pid: &i32, parent: u32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        stat.contains(&format!("(keyfence-start) S {parent} "))
    };
    let next_starter = |agent: &Agent| {
        let mut found = None;
        eventually("a starter waits", || {
            let all = fs::read_dir("/proc").unwrap().flatten();
            let mut pids = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
            found = pids.find(|pid| is_starter(pid, agent.pid()));
            found.is_some()
        });
        found.unwrap()
    };
    let namespaces =
        |pid: &str| format!("for kind in net ipc uts; do readlink /proc/{pid}/ns/$kind; done");

    agent.idle_sandbox("first", &[]);
    let starter = next_starter(&agent);
    let prepared = Command::new("sh").args(["-ec", &namespaces(&starter.to_string())]);
    let prepared = prepared.run().success().stdout;
    agent.idle_sandbox("second", &[]);
    assert_eq!(agent.shell("second", &namespaces("self")).run().stdout, prepared);
    let first = agent.shell("first", &namespaces("self")).run().success().stdout;
    assert!(first.lines().all(|namespace| !prepared.contains(namespace)), "{first}");

    kill(Pid::from_raw(next_starter(&agent)), SIGKILL).unwrap();
    assert_eq!(inside(&agent, &[], "echo started"), "started\n");

    let last = next_starter(&agent);
    agent.kill();
    eventually("the starter has ended", || is_gone(last));
}
