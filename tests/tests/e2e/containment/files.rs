//! A sandbox sees what its policy grants, and can work normally there.

use std::{fs, os::unix::fs::PermissionsExt};

use keyfence_tests::{Agent, requires};

use super::PROBE;
use crate::support::*;

#[test]
fn granted_paths_work_and_a_missing_one_weakens_nothing() {
    requires!(root, PYTHON);
    let agent = Agent::start();
    let [readable, hidden] = ["readable", "hidden"].map(|name| {
        let file = agent.file(&format!("{name}/file"), name);
        fs::set_permissions(&file, fs::Permissions::from_mode(0o666)).unwrap();
        file
    });
    let policy = agent.file("policy.yaml", format!(
        "version: 1\nfilesystem_policy: {{include_workdir: true, read_only: [/usr, /bin, /lib, /lib64, /absent, {readable}]}}"
    ));
    let program = format!("{PROBE}\nreadable, hidden = {readable:?}, {hidden:?}\n")
        + r#"
assert open(readable).read() == "readable"
fails(lambda: open(readable, "w"), "EROFS")
fails(lambda: os.truncate(readable, 0), "EROFS")
fails(lambda: os.link(readable, "alias"), "EXDEV")
fails(lambda: open(hidden), "ENOENT")
fails(lambda: os.mkdir("/new"), "EROFS")
assert "shadow" not in os.listdir("/etc")

for root in (".", "/tmp", "/dev/shm", os.environ["HOME"]):
    os.makedirs(f"{root}/a/b")
    open(f"{root}/a/b/file", "w").close()
    os.rename(f"{root}/a/b/file", f"{root}/a/file")
    os.rmdir(f"{root}/a/b")
os.openpty()
open("/dev/stdout", "w").write("written")
"#;
    let output = agent.sandbox(["--policy", &policy], [PYTHON, "-c", &program]).run().success();
    assert_eq!(output.stderr_has("do not exist: /absent").stdout, "written");
}

#[test]
fn landlock_holds_where_the_mounts_alone_would_not() {
    requires!(root, PYTHON);
    let agent = Agent::start();
    // A read-only mount does not stop a write to a FIFO.
    // Landlock allows all that is beneath the sandbox's temporary folders.
    let folder = tempfile::TempDir::with_prefix_in("keyfence-test-", "/var").unwrap();
    let fifo = folder.path().join("fifo");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::empty()).unwrap();
    fs::set_permissions(&fifo, fs::Permissions::from_mode(0o666)).unwrap();
    let program = format!(
        "{PROBE}\nfifo = {fifo:?}\nos.open(fifo, os.O_NONBLOCK)\nfails(lambda: os.open(fifo, os.O_WRONLY), 'EACCES')"
    );
    // A listed path that is missing must not cost the others their rules.
    let paths = "[/absent, /usr, /bin, /lib, /lib64]";
    let policy = format!("version: 1\nfilesystem_policy: {{read_only: {paths}}}");
    let options =
        ["--policy", &agent.file("policy.yaml", policy), "--read", fifo.to_str().unwrap()];
    agent.sandbox(options, [PYTHON, "-c", &program]).run().success().stderr_has("/absent");
}

#[test]
fn the_root_a_home_and_the_agents_state_are_never_the_working_directory() {
    requires!(root);
    let agent = Agent::start();
    let root_home = nix::unistd::User::from_uid(0.into()).unwrap().unwrap().dir;
    fs::create_dir_all(&root_home).unwrap();
    for folder in ["/".into(), root_home, agent.home().join("lib")] {
        let output = agent
            .sandbox([], ["sh", "-c", "pwd; ls /root /home /var/lib"])
            .current_dir(folder)
            .run();
        assert_eq!(output.stderr_has("starting in /sandbox").stdout, "/sandbox\n");
    }
    let around =
        agent.sandbox([], ["find", "keyfence"]).current_dir(agent.folder()).run().success();
    assert_eq!(
        around.stdout.lines().count(),
        4,
        "only its three folders, and they are empty: {around}"
    );
}

#[test]
fn a_link_that_a_sandbox_left_leads_neither_a_later_run_nor_a_transfer_out() {
    requires!(root);
    let agent = Agent::start();
    let private = agent.file("private/key", SECRET).trim_end_matches("/key").to_owned();
    agent.idle_sandbox("dev", &[]);
    agent
        .shell(
            "dev",
            &format!(
                "ln -s {private} planted; mkdir own; ln -s own inner; echo text > /tmp/report"
            ),
        )
        .run()
        .success();
    for command in [
        "sandbox create --read planted -- cat planted/key",
        "sandbox create --write planted -- cat planted/key",
        "sandbox create --home planted -- cat /sandbox/key",
        "sandbox create --learn planted/policy.yaml -- true",
        "sandbox upload dev planted/key /tmp",
        "sandbox download dev /tmp/report planted",
    ] {
        agent
            .keyfence(command.split(' '))
            .run()
            .failure()
            .stderr_has("a link that a sandbox could have made")
            .never_shows(SECRET);
    }
    assert_eq!(fs::read_dir(private).unwrap().count(), 1);
    agent.ok("sandbox download dev /tmp/report inner");
    assert_eq!(fs::read_to_string(agent.workdir().join("own/report")).unwrap(), "text\n");
}
