//! `sandbox create` and `sandbox exec`.

use std::{
    env,
    ffi::OsString,
    fs,
    os::unix::fs::{DirBuilderExt, MetadataExt, chown},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use keyfence_api::{Access, Ended, Environment, Launched, NewSandbox, Prove, Sandbox};
use keyfence_policy::{Policy, document};
use keyfence_sandbox::{accounts, cgroup::Limits, resolve_unplanted};

use super::{
    client::Client,
    offline::read_policy,
    output::{notice, say},
    person, provider, render, rule, sandbox,
    session::{self, Command, End},
};

/// The caller's variables that hold no secret, and without which terminals and text go wrong.
const PASSED_ON: [&str; 8] =
    ["TERM", "COLORTERM", "LANG", "LANGUAGE", "TZ", "NO_COLOR", "COLUMNS", "LINES"];

#[derive(Args)]
#[command(after_help = "\
Examples:
  keyfence sandbox create --provider github -- gh pr list
  keyfence sandbox create --provider claude,github --home ~/.sandbox-home -- claude
  keyfence sandbox create --name dev --policy policy.yaml --detach -- sleep infinity
  keyfence sandbox create --learn policy.yaml -- npm install")]
pub struct Create {
    /// The sandbox's name [default: a random one]
    #[arg(long)]
    name: Option<String>,
    /// Providers to attach. A type's name makes one from your existing credentials
    #[arg(long = "provider", value_delimiter = ',', value_name = "A,B")]
    providers: Vec<String>,
    /// The policy [default: system folders, the working directory, no network]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Whom to run as, for root to choose
    #[arg(long, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// Print the sandbox's name, and leave it running with no input or output
    #[arg(long, short)]
    detach: bool,
    /// Also let it read this path
    #[arg(long, value_name = "PATH")]
    read: Vec<PathBuf>,
    /// Also let it write this path
    #[arg(long, value_name = "PATH")]
    write: Vec<PathBuf>,
    /// Keep its home in this folder, rather than in memory
    #[arg(long, value_name = "FOLDER")]
    home: Option<PathBuf>,
    /// Limit its memory, such as 512M or 4G
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    memory: Option<u64>,
    /// Limit its number of processes and threads
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(8..))]
    pids: Option<u64>,
    /// Let all public destinations through, and write the policy that the run needed
    #[arg(long, value_name = "FILE", conflicts_with = "detach")]
    learn: Option<PathBuf>,
    /// What to do about risks in the policy
    #[arg(long, value_enum, default_value_t, value_name = "MODE")]
    prove: Prove,
    /// Print only warnings and errors of our own
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    invocation: Invocation,
}

#[derive(Args)]
#[command(after_help = "Example:\n  keyfence sandbox exec dev -- git status")]
pub struct Exec {
    sandbox: Option<String>,
    #[command(flatten)]
    invocation: Invocation,
}

#[derive(Args)]
struct Invocation {
    /// Set a variable, or with no value pass on your own
    #[arg(long, short, value_name = "KEY[=VALUE]", value_parser = variable)]
    env: Vec<(String, String)>,
    /// The command and its arguments [default: a shell]
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Invocation {
    fn arguments(&self) -> Vec<OsString> {
        let shell = if Path::new("/bin/bash").exists() { "/bin/bash" } else { "/bin/sh" };
        if self.command.is_empty() { vec![shell.into()] } else { self.command.clone() }
    }

    fn command(&self, sandbox: &Sandbox, main: bool) -> Command {
        let is_safe = |name: &str| PASSED_ON.contains(&name) || name.starts_with("LC_");
        let passed = env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_safe));
        // The agent has put the main command's variables beneath the placeholders.
        let own = self.env.iter().filter(|_| !main);
        let given =
            sandbox.environment.iter().chain(own).map(|(name, value)| (name.into(), value.into()));
        Command { arguments: self.arguments(), environment: passed.chain(given).collect(), main }
    }
}

impl Exec {
    pub fn run(self, client: &Client) -> Result<u8> {
        let sandbox = sandbox::find(client, self.sandbox)?;
        let channel = session::connect(&sandbox.socket)?;
        self.invocation.command(&sandbox, false).run(&channel).map(End::pass_on)
    }
}

impl Create {
    pub fn run(self, client: &Client) -> Result<u8> {
        let request = self.request(client)?;
        let launched: Launched = client.post("/sandboxes", &request)?;
        report_launch(&launched, self.quiet);
        if self.learn.is_some() {
            notice(
                "WARNING: learning. This sandbox can reach any public address; run only what you trust.",
            );
        }
        let sandbox = launched.sandbox;
        let command = self.invocation.command(&sandbox, true);
        let outcome = session::connect(&sandbox.socket).and_then(|channel| match self.detach {
            true => command.detach(&channel),
            false => command.run(&channel).map(Some),
        });
        if let Ok(None) = outcome {
            say!("{}", sandbox.name);
            return Ok(0);
        }
        // This returns once nothing is left of the sandbox. With no agent, the next one cleans up.
        let ended =
            client.clone().never_starting().delete::<Ended>(&format!("/sandboxes/{}", sandbox.id));
        let end = outcome?;
        if let Ok(ended) = &ended {
            ended.notices.iter().for_each(notice);
            rule::summarise(ended).filter(|_| !self.quiet).inspect(|summary| notice(summary));
        }
        if let Some(file) = &self.learn {
            save_learned(
                file,
                &sandbox.writable,
                ended.context("the learned policy is lost")?.learned,
            )?;
        }
        Ok(end.map_or(0, End::pass_on))
    }

    fn request(&self, client: &Client) -> Result<NewSandbox> {
        let policy = self.policy.as_deref().map(read_policy).transpose()?;
        if let Some(file) = &self.learn {
            // Found out now, rather than after a long run.
            let folder = path::absolute(file)?.parent().map(Path::to_owned).unwrap_or_default();
            nix::unistd::access(&folder, nix::unistd::AccessFlags::W_OK)
                .with_context(|| format!("cannot write in {}", folder.display()))?;
        }
        provider::create_missing(client, &self.providers)?;
        let workdir = env::current_dir().context("cannot find the working directory")?;
        let workdir_owner = workdir.metadata()?.uid();
        let absolute =
            |paths: &[PathBuf]| paths.iter().map(path::absolute).collect::<Result<Vec<_>, _>>();
        Ok(NewSandbox {
            access: Access {
                name: self.name.clone(),
                providers: self.providers.clone(),
                policy,
                prove: self.prove,
                owner_home: Some(person::own_home()),
            },
            command: self
                .invocation
                .arguments()
                .iter()
                .map(|word| word.display().to_string())
                .collect(),
            user: self.user.clone(),
            workdir,
            workdir_owner: Some(workdir_owner),
            search_path: person::own_search_path()
                .iter()
                .flat_map(env::split_paths)
                .filter(|folder| folder.to_str().is_some())
                .collect(),
            environment: self.invocation.env.clone(),
            read: absolute(&self.read)?,
            write: absolute(&self.write)?,
            home: self
                .home
                .as_deref()
                .map(|home| self.make_home(home, workdir_owner))
                .transpose()?,
            limits: Limits { memory: self.memory, pids: self.pids },
            learn: self.learn.is_some(),
        })
    }

    /// Makes the folder if it is missing, for the user that the sandbox has unless its policy names one.
    fn make_home(&self, home: &Path, workdir_owner: u32) -> Result<PathBuf> {
        if !home.exists() {
            fs::DirBuilder::new()
                .mode(0o700)
                .create(home)
                .with_context(|| format!("cannot create {}", home.display()))?;
            if nix::unistd::Uid::effective().is_root() {
                let named =
                    self.user.as_deref().and_then(|user| accounts::uid(user.split(':').next()?));
                let user =
                    accounts::with_groups(named.unwrap_or(accounts::default_user(
                        person::sudo_user(),
                        Some(workdir_owner),
                    )));
                chown(home, Some(user.uid), Some(user.gid))?;
            }
        }
        ensure!(home.is_dir(), "--home {} is not a folder", home.display());
        Ok(path::absolute(home)?)
    }
}

pub fn report_launch(launched: &Launched, quiet: bool) {
    if !quiet && !launched.providers.is_empty() {
        let summary = render::launched(&launched.providers, &launched.sandbox.routes);
        eprintln!("{}\n\n  Created sandbox '{}'\n", summary.trim_end(), launched.sandbox.name);
    }
    launched.notices.iter().for_each(notice);
    launched.findings.iter().for_each(|finding| notice(format_args!("risk: {finding}")));
}

/// The file may lie where the sandbox could write, so a link planted there is replaced, not followed.
fn save_learned(file: &Path, writable: &[PathBuf], policy: Option<Policy>) -> Result<()> {
    let text = document::write(&policy.context("the agent learned no policy")?);
    let folder = path::absolute(file)?.parent().map(Path::to_owned).unwrap_or_default();
    let saved = resolve_unplanted(&folder, writable)
        .map_err(Into::into)
        .and_then(|_| super::output::replace_file(file, text.as_bytes()));
    saved.inspect_err(|_| eprint!("{text}"))?;
    if let Some(user) = person::sudo_user().map(accounts::with_groups) {
        std::os::unix::fs::lchown(file, Some(user.uid), Some(user.gid))?;
    }
    notice(format_args!(
        "wrote the learned policy to {}; read it before you use it",
        file.display()
    ));
    Ok(())
}

fn variable(text: &str) -> Result<<Environment as IntoIterator>::Item, String> {
    match text.split_once('=') {
        Some(("", _)) => Err("the variable has no name".to_owned()),
        Some((name, value)) => Ok((name.to_owned(), value.to_owned())),
        None => env::var(text)
            .map(|value| (text.to_owned(), value))
            .map_err(|_| format!("${text} is not set")),
    }
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|known| *known == unit.to_lowercase().trim_end_matches(['i', 'b']));
    let size = number
        .parse::<u64>()
        .ok()
        .zip(power)
        .and_then(|(number, power)| number.checked_mul(1 << (10 * power)));
    size.filter(|size| *size >= 8 << 20).ok_or("give a size of at least 8M, such as 512M or 4G")
}
