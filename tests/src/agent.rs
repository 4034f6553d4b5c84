//! A real agent with a home of its own, and the commands that talk to it.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Stdio};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

use crate::command::PATH;
use crate::wait::{patience, poll};
use crate::{Account, Authority, Command, Upstream, User, fixtures};

/// `$KEYFENCE_BIN`, or else the `keyfence` that was built along with the running program.
pub fn keyfence_binary() -> PathBuf {
    env::var_os("KEYFENCE_BIN").map(PathBuf::from).unwrap_or_else(|| {
        let running = env::current_exe().unwrap();
        let folders = running.ancestors().skip(1).take(2);
        let built = folders.map(|folder| folder.join("keyfence")).find(|binary| binary.is_file());
        built.expect("`keyfence` is not built: run `cargo xtask e2e`, or set KEYFENCE_BIN")
    })
}

/// A `keyfence` command that needs no agent. Its home cannot be made, so it finds and starts none.
pub fn keyfence(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    Command::new(keyfence_binary()).args(arguments).env("KEYFENCE_HOME", "/dev/null/keyfence")
}

#[derive(Default)]
#[must_use]
pub struct AgentBuilder {
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    config: Option<String>,
    binary: Option<PathBuf>,
    has_account: bool,
}

/// Dropping it deletes its sandboxes, stops it and removes its folder. If the test has failed,
/// the agent's output is printed.
pub struct Agent {
    account: Option<Account>,
    folder: TempDir,
    binary: PathBuf,
    launch: Command,
    process: Option<Child>,
    /// Everyone but root who may have left a sandbox.
    users: Mutex<Vec<User>>,
}

impl AgentBuilder {
    /// Sends the agent's calls for this service's names to its port on loopback.
    pub fn upstream(mut self, service: &impl Upstream) -> Self {
        for route in service.routes() {
            self.arguments.extend(["--connect-to".into(), route.to_string()]);
        }
        self
    }

    /// The text of `agent.yaml`.
    pub fn config(self, yaml: impl Into<String>) -> Self {
        Self { config: Some(yaml.into()), ..self }
    }

    /// Another `keyfence` than [`keyfence_binary`], for the agent and its commands.
    pub fn binary(self, path: impl AsRef<Path>) -> Self {
        Self { binary: Some(path.as_ref().into()), ..self }
    }

    /// A further argument for `keyfence agent`.
    pub fn arg(mut self, argument: impl Into<String>) -> Self {
        self.arguments.push(argument.into());
        self
    }

    pub fn env(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Starts the agent and waits until it answers.
    #[track_caller]
    pub fn start(self) -> Agent {
        let mut agent = self.prepare();
        agent.restart();
        agent
    }

    /// Lays out the folder, but starts nothing.
    pub fn prepare(self) -> Agent {
        // Not under /tmp, where no policy can grant a path, since each sandbox has its own.
        let folder = TempDir::with_prefix_in("keyfence-test-", "/var/tmp").unwrap();
        let binary = self.binary.unwrap_or_else(keyfence_binary);
        let account = self.has_account.then(|| Account::create(folder.path(), &binary));
        let mut agent = Agent {
            binary: account.as_ref().map_or(binary, |account| account.programs().join("keyfence")),
            account,
            folder,
            launch: keyfence(["agent"]),
            process: None,
            users: <_>::default(),
        };
        for folder in
            [agent.folder().into(), agent.home(), agent.home().join("etc"), agent.workdir()]
        {
            fs::create_dir_all(&folder).unwrap();
            fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
        }
        agent.give(&agent.workdir());
        if let Some(config) = self.config {
            write(&agent.home().join("etc/agent.yaml"), config.as_bytes());
        }
        let authority = agent.file("upstream-ca.pem", Authority::trusted().pem());
        let launch = agent.as_root(["agent", "--upstream-ca", &authority]).args(self.arguments);
        agent.launch =
            self.environment.iter().fold(launch, |all, (name, value)| all.env(name, value));
        agent
    }
}

impl Agent {
    pub fn builder() -> AgentBuilder {
        AgentBuilder::default()
    }

    /// For an agent whose commands are typed by an [`Account`], a member of its group, in a project in
    /// that account's home.
    pub fn for_developer() -> AgentBuilder {
        AgentBuilder { has_account: true, ..AgentBuilder::default() }
    }

    #[track_caller]
    pub fn account(&self) -> &Account {
        self.account.as_ref().expect("this agent is not for a developer")
    }

    /// An agent with no upstreams and no configuration.
    #[track_caller]
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// The test's own folder, which anyone may enter. It holds the next two.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The agent's `KEYFENCE_HOME`.
    pub fn home(&self) -> PathBuf {
        self.folder().join("keyfence")
    }

    /// Where commands run. It is the developer's or else `nobody`'s, who is therefore a sandbox's user.
    pub fn workdir(&self) -> PathBuf {
        let project = self.account.as_ref().map(|account| account.home().join("project"));
        project.unwrap_or_else(|| self.folder().join("work"))
    }

    fn give(&self, path: &Path) {
        let user = self.account.as_ref().map_or(User::NOBODY, Account::user);
        chown(path, Some(user.uid), Some(user.gid)).unwrap();
    }

    /// Writes a file outside the working directory, and returns its path.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        write(&self.folder().join(name), content.as_ref())
    }

    /// Writes a file in the working directory that belongs to its owner, and returns its path.
    pub fn work_file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = write(&self.workdir().join(name), content.as_ref());
        self.give(path.as_ref());
        path
    }

    /// `keyfence ARGUMENTS`, for this agent. While the agent is down, most commands would start
    /// another, which the rig knows nothing of.
    pub fn keyfence(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
        self.on_host(&self.binary).args(arguments)
    }

    /// The same as root, also where there is a developer.
    pub fn as_root(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
        let command = Command::new(&self.binary).args(arguments);
        command.env("KEYFENCE_HOME", self.home()).current_dir(self.workdir())
    }

    /// A program outside any sandbox, for which `keyfence` is this agent's.
    pub fn on_host(&self, program: impl AsRef<OsStr>) -> Command {
        let command =
            Command::new(program).env("KEYFENCE_HOME", self.home()).current_dir(self.workdir());
        let Some(account) = &self.account else { return command };
        let path = format!("{PATH}:{}", account.programs().display());
        command.user(&account.member()).env("HOME", account.home()).env("PATH", path)
    }

    /// The same as another user, whose sandboxes will also be cleaned up.
    pub fn keyfence_as(
        &self,
        user: &User,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Command {
        let mut users = self.users.lock();
        if !users.contains(user) {
            users.push(user.clone());
        }
        self.keyfence(arguments).user(user)
    }

    /// `keyfence sandbox create OPTIONS -- COMMAND`.
    pub fn sandbox<'a>(
        &self,
        options: impl IntoIterator<Item = &'a str>,
        command: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Command {
        self.keyfence(["sandbox", "create"]).args(options).arg("--").args(command)
    }

    /// `keyfence sandbox exec SANDBOX -- COMMAND`.
    pub fn exec(&self, sandbox: &str, command: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
        self.keyfence(["sandbox", "exec", sandbox, "--"]).args(command)
    }

    #[track_caller]
    pub fn register_profile(&self, yaml: &str) {
        let file = self.file("profile.yaml", yaml);
        self.keyfence(["provider", "register-profile", &file]).run().success();
    }

    /// Registers [`fixtures::GITHUB_PROFILE`] and makes a provider of it, without verifying.
    #[track_caller]
    pub fn add_github_provider(&self, name: &str, token: &str) {
        self.register_profile(fixtures::GITHUB_PROFILE);
        let create = self.keyfence(["provider", "create", "--type", "github", "--name", name]);
        create.args(["--from-existing", "--no-verify"]).env("GITHUB_TOKEN", token).run().success();
    }

    /// All that the agent has printed, across restarts.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output_file()).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the agent is down").id()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.end(Signal::SIGKILL);
    }

    /// Sends SIGTERM, and returns how the agent ended.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.end(Signal::SIGTERM).expect("the agent is down")
    }

    /// Starts the agent on the same home and waits until it answers. A running one is killed.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        if let Err(problem) = self.launch() {
            panic!("the agent {problem}");
        }
    }

    fn launch(&mut self) -> Result<(), String> {
        let output = File::options().create(true).append(true).open(self.output_file()).unwrap();
        let mut launch = self.launch.to_std();
        launch.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        let status = self.as_root(["status"]);
        let process = self.process.insert(launch.spawn().map_err(|e| format!("cannot run: {e}"))?);
        let outcome = poll(patience(), || match process.try_wait().unwrap() {
            Some(end) => Some(Err(format!("ended with {end}"))),
            None => succeeds(status.clone()).map(|_| Ok(())),
        });
        outcome.unwrap_or_else(|| Err("never answered".into()))
    }

    fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| matches!(process.try_wait(), Ok(None)))
    }

    fn end(&mut self, signal: Signal) -> Option<ExitStatus> {
        if self.is_running() {
            kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
        }
        let mut process = self.process.take()?;
        if poll(patience(), || process.try_wait().unwrap()).is_none() {
            process.kill().unwrap();
        }
        process.wait().ok()
    }

    fn delete_sandboxes(&self) {
        let root = self.as_root(["sandbox"]);
        let users = self.users.lock().clone();
        for sandbox in users.iter().map(|user| root.clone().user(user)).chain([root.clone()]) {
            let listing = succeeds(sandbox.clone().args(["list", "--output", "json"]));
            let listed: Option<Vec<Value>> =
                listing.and_then(|text| serde_json::from_str(&text).ok());
            for name in listed.iter().flatten().filter_map(|sandbox| sandbox["name"].as_str()) {
                succeeds(sandbox.clone().args(["delete", name]));
            }
        }
    }

    fn output_file(&self) -> PathBuf {
        self.folder().join("agent.log")
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the agent's output\n{}", self.output());
        }
        // Sandboxes outlive their agent, and only an agent can clear them away.
        if self.is_running() || (self.output_file().exists() && self.launch().is_ok()) {
            self.delete_sandboxes();
        }
        self.end(Signal::SIGTERM);
    }
}

/// The standard output of a command, if it succeeds in time.
fn succeeds(command: Command) -> Option<String> {
    let output = command.spawn().try_wait().ok()?;
    output.status.success().then_some(output.stdout)
}

fn write(path: &Path, content: &[u8]) -> String {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
    let mode = if content.starts_with(b"#!") { 0o755 } else { 0o644 };
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    path.to_str().unwrap().into()
}
