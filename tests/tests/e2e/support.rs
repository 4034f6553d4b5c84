//! What many of the tests have in common.

use std::{fs, path::PathBuf};

use keyfence_tests::{Agent, Command, Mock, Output, mock::reply};
use nix::sched::{CloneFlags, unshare};
use serde_json::Value;

pub const CURL: &str = "/usr/bin/curl";
pub const PYTHON: &str = "/usr/bin/python3";
pub const SECRET: &str = "s3cr3t-7f41c9d2e8b05a63";
pub const PLACEHOLDER: &str = "openshell:resolve:env:API_TOKEN";

/// A policy with one entry. Both arguments are the insides of YAML flow lists.
pub fn policy(endpoints: &str, binaries: &str) -> String {
    format!(
        "version: 1\nnetwork_policies:\n  test:\n    endpoints: [{endpoints}]\n    binaries: [{binaries}]\n"
    )
}

pub trait Scene {
    /// Makes the provider `api`, which sends [`SECRET`] as a bearer token to `api.test` for `binaries`.
    fn add_api_provider(&self, binaries: &str);

    /// Starts the sandbox `name`, which does nothing until it is deleted.
    fn idle_sandbox(&self, name: &str, options: &[&str]);

    /// A shell script in a running sandbox.
    fn shell(&self, sandbox: &str, script: &str) -> Command;

    /// A Python program in a running sandbox.
    fn python(&self, sandbox: &str, program: &str) -> Command;

    /// Runs curl in a running sandbox, and returns the status and the body.
    fn curl(&self, sandbox: &str, arguments: &[&str]) -> Reply;

    /// Runs a command of ours that must succeed. Its words are separated by spaces.
    fn ok(&self, command: &str) -> Output;
}

#[derive(Debug)]
pub struct Reply {
    /// 0 if none came.
    pub status: u16,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 200, "{self:?}");
        self.body
    }

    /// Checks that this is one of the proxy's refusals, and returns its message.
    #[track_caller]
    pub fn refused(self, status: u16, code: &str) -> String {
        let refusal: Value = self.body.parse().unwrap_or_default();
        assert_eq!((self.status, refusal["error"].as_str()), (status, Some(code)), "{}", self.body);
        refusal["message"].as_str().unwrap().to_owned()
    }
}

impl Scene for Agent {
    #[track_caller]
    fn add_api_provider(&self, binaries: &str) {
        self.register_profile(&format!(
            "id: api
credentials: [{{name: token, env_vars: [API_TOKEN], required: true, auth: {{style: bearer}}}}]
endpoints: [{{host: api.test, port: 443, protocol: rest, access: full}}]
binaries: [{binaries}]"
        ));
        self.ok(&format!(
            "provider create --type api --name api --no-verify --credential API_TOKEN={SECRET}"
        ));
    }

    #[track_caller]
    fn idle_sandbox(&self, name: &str, options: &[&str]) {
        let options = ["--name", name, "--detach"].into_iter().chain(options.iter().copied());
        self.sandbox(options, ["sleep", "3600"]).run().success();
    }

    fn shell(&self, sandbox: &str, script: &str) -> Command {
        self.exec(sandbox, ["bash", "-c", script])
    }

    fn python(&self, sandbox: &str, program: &str) -> Command {
        self.exec(sandbox, [PYTHON, "-u", "-c", program])
    }

    #[track_caller]
    fn curl(&self, sandbox: &str, arguments: &[&str]) -> Reply {
        let output =
            self.exec(sandbox, [CURL, "-sS", "-w", "\n%{http_code}"]).args(arguments).run();
        let Some((body, status)) = output.stdout.rsplit_once('\n') else { panic!("{output}") };
        Reply { status: status.parse().unwrap(), body: format!("{body}{}", output.stderr) }
    }

    #[track_caller]
    fn ok(&self, command: &str) -> Output {
        self.keyfence(command.split(' ')).run().success()
    }
}

/// `api.test`, which says `key` if the request had [`SECRET`], and `none` if not.
pub fn key_checker() -> Mock {
    Mock::tls(["api.test"])
        .respond(|request| reply::text(200, if request.mentions(SECRET) { "key" } else { "none" }))
}

/// Runs `test` where it can mount things that only it, and what it starts, will see.
pub fn with_private_mounts(test: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            unshare(CloneFlags::CLONE_NEWNS).unwrap();
            Command::new("mount").args(["--make-rprivate", "/"]).run().success();
            test();
        });
    });
}

/// The same with a copy of `/etc`, in which `script` has run.
pub fn with_private_etc(script: &str, test: impl FnOnce() + Send) {
    with_private_mounts(|| {
        let scratch = Agent::builder().prepare();
        let copy = format!(
            "cp -a /etc $0/etc; cd $0/etc; mkdir -p ssl/certs; touch hosts ssl/certs/ca-certificates.crt
            {script}; mount --bind $0/etc /etc"
        );
        Command::new("sh").args(["-ec", &copy]).arg(scratch.folder()).run().success();
        test();
    });
}

/// Where cgroup2 is mounted.
pub fn cgroup_root() -> PathBuf {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    let mount = mounts.lines().find(|line| line.contains(" cgroup2 ")).unwrap();
    mount.split(' ').nth(1).unwrap().into()
}

/// The cgroups of one agent's sandboxes that go by these ids.
pub fn cgroups_of(ids: &[&str]) -> Vec<PathBuf> {
    let all = fs::read_dir(cgroup_root()).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| ids.iter().any(|id| path.to_str().unwrap().ends_with(id))).collect()
}

/// Whether a process has ended. A zombie has.
pub fn is_gone(pid: impl std::fmt::Display) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

/// Shows `content` in place of a system file. Only under [`with_private_mounts`].
pub fn cover(agent: &Agent, path: &str, content: &str) {
    let source = agent.file(&path.replace('/', "-"), content);
    if !fs::exists(path).unwrap() {
        assert!(keyfence_tests::requirements::in_vm(), "{path} is missing");
        fs::write(path, "").unwrap();
    }
    Command::new("mount").args(["--bind", &source, path]).run().success();
}

/// For an agent that is [for a developer](Agent::for_developer).
pub trait Developer {
    /// Runs a script on the host that must succeed, and returns its output.
    fn sh(&self, script: &str) -> String;

    /// `keyfence run OPTIONS -- sh -c SCRIPT`.
    fn run(&self, options: &[&str], script: &str) -> Command;

    /// `keyfence ARGUMENTS` as a member of the group, and then under `sudo` as one who is not.
    fn both_ways(&self, arguments: &[&str]) -> [Command; 2];
}

impl Developer for Agent {
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.on_host("sh").args(["-ec", script]).run().success().stdout
    }

    fn run(&self, options: &[&str], script: &str) -> Command {
        self.keyfence(["run"]).args(options).args(["--", "sh", "-c", script])
    }

    fn both_ways(&self, arguments: &[&str]) -> [Command; 2] {
        let sudo = self.on_host("/usr/bin/sudo").user(&self.account().user()).arg("keyfence");
        [self.keyfence(arguments), sudo.args(arguments)]
    }
}
