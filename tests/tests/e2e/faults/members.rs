//! A sandbox is no way around the limits that a member is under.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};

use keyfence_tests::{Agent, Command, User, eventually, keyfence_binary, requires};

use crate::support::*;

const GROUP: u32 = 61_000;
const UID: u32 = 61_001;

/// Cgroups of the test's own, which are removed in reverse.
struct Made(Vec<PathBuf>);

impl Made {
    fn add(&mut self, path: PathBuf) -> PathBuf {
        fs::create_dir(&path).unwrap();
        self.0.push(path.clone());
        path
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        for path in self.0.iter().rev() {
            eventually("the cgroup is empty", || fs::remove_dir(path).is_ok());
        }
    }
}

fn agent() -> Agent {
    let agent = Agent::builder().config(format!("group: {GROUP}")).start();
    chown(agent.workdir(), Some(UID), None).unwrap();
    // So that the rig clears the member's sandboxes away.
    agent.keyfence_as(&User::new(UID).in_group(GROUP), ["status"]).run().success();
    agent
}

/// `keyfence ARGUMENTS` as the member, in a shell in which root has first run `setup`.
fn as_member(agent: &Agent, setup: &str, arguments: &[&str]) -> Command {
    let script = format!(
        "set -e; {setup}; exec setpriv --reuid={UID} --regid={UID} --groups={GROUP} \"$@\""
    );
    let command = Command::new("bash").args(["-c", &script, "-"]).arg(keyfence_binary());
    command.args(arguments).env("KEYFENCE_HOME", agent.home()).current_dir(agent.workdir())
}

#[test]
fn a_members_sandbox_has_their_rlimits_and_cannot_raise_them() {
    requires!(root);
    let limits = "ulimit -f 2048 -n 200 -t 500 -v 8000000; ulimit -S -t 400";
    let report = "for limit in -Hf -Hn -Ht -St -Hv; do ulimit $limit; done; ulimit -f 4096";
    let agent = agent();
    let output =
        as_member(&agent, limits, &["sandbox", "create", "--", "bash", "-c", report]).run();
    assert_eq!(output.stdout, "2048\n200\n500\n400\n8000000\n");
    output.stderr_has("cannot modify limit");
}

#[test]
fn a_members_sandboxes_count_against_their_cgroup_and_are_adopted_there() {
    requires!(root, PYTHON);
    let mut made = Made(Vec::new());
    let mut agent = agent();
    let name = agent.folder().file_name().unwrap().to_owned();
    // As systemd lays it out: root's slice for a user, and in it a part that is the user's to manage.
    let slice = made.add(cgroup_root().join(&name));
    let delegated = made.add(slice.join("manager"));
    let own = made.add(delegated.join("terminal"));
    chown(&delegated, Some(UID), None).unwrap();
    let old_tree = Path::new("/sys/fs/cgroup/pids");
    let (counted, joined) = if old_tree.join("cgroup.procs").exists() {
        let counted = made.add(old_tree.join(&name));
        (counted.clone(), vec![own, counted])
    } else {
        fs::write(cgroup_root().join("cgroup.subtree_control"), "+pids").unwrap();
        (slice.clone(), vec![own])
    };
    fs::write(counted.join("pids.max"), "40").unwrap();
    let join = joined.iter().map(|cgroup| format!("echo $$ > {}/cgroup.procs", cgroup.display()));
    let join = Vec::from_iter(join).join("; ");

    let create = ["sandbox", "create", "--name", "dev", "--detach", "--", "sleep", "600"];
    as_member(&agent, &join, &create).run().success();
    let id = agent.ok("sandbox get dev --output json").json()["id"].as_str().unwrap().to_owned();
    let is_in_slice = || {
        let mut names = slice.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        names.any(|name| name.to_str().unwrap().ends_with(&id))
    };
    assert!(is_in_slice());

    agent.restart();
    let many = "import subprocess\n[subprocess.Popen(['sleep', '600'], stdout=-3, stderr=-3) for _ in range(50)]";
    agent.python("dev", many).run().failure().stderr_has("Resource temporarily unavailable");
    agent.ok("sandbox delete dev");
    assert!(!is_in_slice());
}
