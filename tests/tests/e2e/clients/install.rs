//! The .deb and the tarball, made from the binary under test and installed outside the checkout.

use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{PermissionsExt, symlink},
        net::UnixDatagram,
    },
    path::{Path, PathBuf},
    time::Duration,
};

use keyfence_tests::{Agent, Command, GitHub, keyfence_binary, requires};
use tempfile::TempDir;

use crate::{
    daily::start_offline,
    support::{Scene, is_gone, with_private_mounts},
};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");
const UNIT: &str = include_str!("../../../../packaging/keyfence.service");
const CONFIG: &str = include_str!("../../../../packaging/agent.yaml");
const PACKING_TIME: Duration = Duration::from_secs(300);

struct Package {
    folder: TempDir,
    file: String,
}

impl Package {
    fn build(format: &str) -> Self {
        let folder = TempDir::with_prefix_in("keyfence-package-", "/var/tmp").unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        let build = Command::new(format!("{PACKAGING}/build")).env("GZIP_LEVEL", "1");
        let build = build.arg(format).arg(keyfence_binary()).arg(folder.path());
        let file = build.timeout(PACKING_TIME).run().success().stdout.trim().into();
        Self { folder, file }
    }

    /// Returns the installed binary. Like dpkg, tar puts a new file in place of an old one.
    fn untar(&self) -> PathBuf {
        let tar = Command::new("tar").current_dir(self.folder.path());
        tar.args(["-xf", &self.file, "--strip-components=1"]).run().success();
        self.folder.path().join("bin/keyfence")
    }
}

/// An agent with the provider `work`, and the sandbox `dev` that has it.
fn agent_at_work(binary: impl AsRef<Path>, github: &GitHub) -> Agent {
    let agent = Agent::builder().binary(binary).upstream(github).start();
    agent.add_github_provider("work", &github.token());
    agent.idle_sandbox("dev", &["--provider", "work"]);
    agent
}

/// In the running sandbox, and in a new one.
#[track_caller]
fn assert_gh_works(agent: &Agent, github: &GitHub) {
    let gh = ["gh", "api", "user"];
    for command in [agent.exec("dev", gh), agent.sandbox(["--provider", "work"], gh)] {
        command.run().success().stdout_has(GitHub::LOGIN).never_shows(&github.token());
    }
}

/// Makes changes to `folders` go to memory. Only under [`with_private_mounts`].
fn overlay(scratch: &Path, folders: &[&str]) {
    Command::new("mount").args(["-t", "tmpfs", "tmpfs"]).arg(scratch).run().success();
    for folder in folders {
        let [upper, work] = ["upper", "work"].map(|kind| {
            let path = scratch.join(kind).join(folder.replace('/', "-"));
            fs::create_dir_all(&path).unwrap();
            path.display().to_string()
        });
        let layers = format!("lowerdir={folder},upperdir={upper},workdir={work}");
        let mount = Command::new("mount").args(["-t", "overlay", "overlay", "-o", &layers, folder]);
        mount.run().success();
    }
    // So that the package's scripts find no systemd to talk to.
    Command::new("mount").args(["-t", "tmpfs", "tmpfs", "/run"]).run().success();
}

#[test]
fn the_deb_installs_runs_the_main_job_upgrades_under_a_sandbox_and_purges() {
    requires!(root, "gh", "dpkg-shlibdeps", "systemd-analyze", "adduser");
    let (package, github) = (Package::build("deb"), GitHub::start());
    let scratch = TempDir::with_prefix_in("keyfence-overlay-", "/var/tmp").unwrap();
    let run = |line: &str| Command::new("sh").args(["-ec", line]).run().success();
    let install = format!("dpkg --force-confold --install {}", package.file);
    with_private_mounts(|| {
        overlay(scratch.path(), &["/etc", "/usr", "/var/lib", "/var/log", "/var/cache"]);
        // The index of manual pages is slow to rebuild, and none of this test's business.
        run("rm -f /var/lib/man-db/auto-update");
        run(&install);
        run("dpkg-query --show --showformat='${Depends}' keyfence").stdout_has("libc6 (>=");
        run("test -L /etc/systemd/system/multi-user.target.wants/keyfence.service");
        run("zcat /usr/share/man/man1/keyfence.1.gz").stdout_has("sandbox create");
        run("test /usr/bin/keyfence-runtime -ef /usr/bin/keyfence");
        let verified = run("systemd-analyze verify --man=no keyfence.service");
        assert!(!verified.stderr.contains("keyfence"), "{verified}");

        let mut agent = agent_at_work("/usr/bin/keyfence", &github);
        let worker = &agent.ok("status --output json").json()["worker_pid"];
        run(&format!("stat -c %U /proc/{worker}")).stdout_has("keyfence");
        run(&format!("stat -c %G {}/run/agent.sock", agent.home().display()))
            .stdout_has("keyfence");
        assert_gh_works(&agent, &github);

        run("echo '# edited' >>/etc/keyfence/agent.yaml; mkdir -p /var/lib/keyfence");
        run(&install);
        assert!(agent.stop().success());
        agent.restart();
        assert_gh_works(&agent, &github);
        drop(agent);

        // While the service is stopped, root's commands leave it so. The file is in the way of an
        // agent that they did start, which would take the machine's real sandboxes for strays.
        run("mkdir -p /run/systemd/system; touch /run/keyfence");
        let listing = Command::new("/usr/bin/keyfence").args(["sandbox", "list"]).run();
        listing.exit_code(1).stderr_has("sudo systemctl start keyfence");
        run("rm -r /run/systemd /run/keyfence");

        let other = Agent::builder().prepare();
        other.ok("sandbox list");
        let on_demand = other.ok("status --output json").json()["pid"].clone();
        run(&format!("KEYFENCE_HOME={} dpkg --remove keyfence", other.home().display()));
        assert!(is_gone(on_demand));
        run("test -d /var/lib/keyfence; cat /etc/keyfence/agent.yaml").stdout_has("# edited");
        run("dpkg --purge keyfence; test ! -e /var/lib/keyfence; test ! -e /etc/keyfence");
    });
}

#[test]
fn the_tarball_runs_the_main_job_before_during_and_after_an_upgrade() {
    requires!(root, "gh");
    let (package, github) = (Package::build("tar"), GitHub::start());
    let mut agent = agent_at_work(package.untar(), &github);
    assert_gh_works(&agent, &github);

    package.untar();
    let running = fs::read_link(format!("/proc/{}/exe", agent.pid())).unwrap();
    assert!(running.ends_with("keyfence (deleted)"), "{running:?}");
    assert_gh_works(&agent, &github);

    assert!(agent.stop().success());
    agent.restart();
    assert_gh_works(&agent, &github);
}

#[test]
fn under_sudo_the_command_is_found_on_the_path_that_sudo_replaced() {
    requires!(root);
    let agent = Agent::start();
    let tool = PathBuf::from(agent.file("nvm/bin/tool", "#!/bin/sh\necho found"));
    let path = format!("{}:/usr/bin:/bin", tool.parent().unwrap().display());
    // As sudo does, the shell stays as the parent, and gives its child another PATH.
    let script = "PATH=/usr/bin:/bin SUDO_UID=65534 \"$0\" sandbox create -- tool; exit $?";
    let under = |name: &str| {
        let parent = agent.folder().join(name);
        symlink("/bin/sh", &parent).unwrap();
        let shell = Command::new(parent).args(["-c", script]).arg(keyfence_binary());
        let shell = shell.env("PATH", &path).env("KEYFENCE_HOME", agent.home());
        shell.current_dir(agent.workdir()).run()
    };
    under("sudo").success().stdout_has("found");
    under("script").exit_code(127);
}

#[test]
fn a_provider_made_on_the_spot_says_when_it_has_no_credential() {
    requires!(root);
    let agent = start_offline(Agent::builder());
    let made = agent.sandbox(["--provider", "npm"], ["true"]).run().success();
    made.stderr_has("created provider 'npm' with no credential");
}

#[test]
fn the_units_capabilities_are_enough_to_run_and_adopt_sandboxes() {
    requires!(root, "gh", "setpriv");
    let lists = UNIT.lines().filter_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let kept = Vec::from_iter(lists).join(" ").to_lowercase().replace(" cap_", ",+");
    let (files, github) = (Agent::builder().prepare(), GitHub::start());
    let script = format!(
        "#!/bin/sh\nexec setpriv --no-new-privs --bounding-set=-all,{} '{}' \"$@\"\n",
        kept.replace("cap_", "+"),
        keyfence_binary().display()
    );
    let mut agent = agent_at_work(files.file("bounded", script), &github);
    assert_gh_works(&agent, &github);
    agent.restart();
    assert_gh_works(&agent, &github);
}

#[test]
fn the_agent_tells_systemd_when_it_is_ready() {
    requires!(root);
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_nonblocking(true).unwrap();
    // The message is sent before the agent answers, so it is there by now.
    let _agent = Agent::builder().env("NOTIFY_SOCKET", path.to_str().unwrap()).start();
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1");
}

#[test]
fn the_service_takes_over_from_an_agent_started_on_demand_but_from_no_other() {
    requires!(root);
    let mut agent = Agent::builder().prepare();
    let take_over = Command::new(format!("{PACKAGING}/take-over")).arg(keyfence_binary());
    let take_over = take_over.env("KEYFENCE_HOME", agent.home());
    take_over.clone().run().success();

    agent.idle_sandbox("dev", &[]);
    let on_demand = agent.ok("status --output json").json()["pid"].clone();
    take_over.clone().run().success();
    assert!(is_gone(on_demand));
    agent.restart();

    take_over.run().success();
    assert!(!is_gone(agent.pid()));
    agent.exec("dev", ["true"]).run().success();
}

#[test]
fn the_shipped_config_has_every_key_and_loads_with_all_of_them_uncommented() {
    requires!(root);
    let is_setting = |rest: &&str| rest.starts_with("  ") || !rest.starts_with(' ');
    let settings = CONFIG.lines().filter_map(|line| line.strip_prefix('#').filter(is_setting));
    // The group and the port are the two things that this machine may not have to give.
    let config = Vec::from_iter(settings).join("\n");
    let config = config.replace("group: keyfence", "group: 0").replace(":9464", ":0");
    let mut agent = Agent::builder().config(&config).prepare();
    agent.file("keyfence/etc/corp-ca.pem", keyfence_tests::Authority::trusted().pem());
    let guardrails = include_str!("../../../../policies/examples/guardrails.cedar");
    agent.file("keyfence/etc/guardrails.cedar", guardrails);
    agent.restart();

    let structures = [
        include_str!("../../../../agent/crates/daemon/src/config.rs"),
        include_str!("../../../../agent/crates/api/src/containers.rs"),
        include_str!("../../../../agent/crates/proxy/src/limits.rs"),
        include_str!("../../../../agent/crates/audit/src/limits.rs"),
    ];
    let bodies = structures.iter().flat_map(|source| source.split("\npub struct ").skip(1));
    let lines = bodies.flat_map(|body| body.lines().skip(1).take_while(|line| *line != "}"));
    let fields = lines.map(str::trim).filter(|line| !line.starts_with(['/', '#']));
    let keys = Vec::from_iter(fields.filter_map(|line| line.split_once(':')?.0.rsplit(' ').next()));
    assert!(keys.contains(&"dns_pool") && keys.contains(&"ended_logs"), "{keys:?}");
    for key in keys {
        let is_there = config.lines().any(|line| line.trim().starts_with(&format!("{key}:")));
        assert!(is_there, "packaging/agent.yaml lacks `{key}`");
    }
}
