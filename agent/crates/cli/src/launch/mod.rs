//! Starts a sandbox, runs its command, and says how it went.

mod branches;
mod browser;
mod commands;
mod git_rules;
pub mod guard;
mod hints;
mod learned;
mod options;
pub mod patterns;
mod place;
pub mod ports;
mod prepare;
mod preview;
mod values;

use std::{
    ffi::OsString,
    path::{self, Path},
};

use anyhow::{Context, Result, bail, ensure};
use keyfence_api::{Budget, Ended, GIT_ENTRY, Launched, NewSandbox, Sandbox};
use keyfence_policy::Policy;
use keyfence_sandbox::{
    HOME,
    protocol::{Content, Furnishing},
};

pub use self::{
    commands::{Create, Exec},
    options::{FEWEST_PIDS, Manner, Options, Part},
    place::Place,
    values::{Ports, Tokens},
};
use self::{
    guard::{Guarded, Vouch},
    hints::Hints,
    ports::Forward,
};
use crate::{
    client::{Client, code_of},
    host::{Additions, Exposed, Sharing, homes::short_name, person, terminal},
    keeper,
    known::Known,
    output::{notice, say},
    provider,
    remotes::Remotes,
    render, rule,
    session::{self, Command, End},
};

/// Where a login shell finds the sandbox's `PATH` again, after `/etc/profile` has replaced it.
const PROFILE: &str = "/run/profile";

pub struct Launch {
    options: Options,
    policy: Option<Policy>,
    manner: Manner,
    command: Vec<OsString>,
    place: Place,
    /// Whether it is a person's, in their project: it takes the project's name, and says little.
    is_for_project: bool,
    vouch: Option<Vouch>,
}

impl Launch {
    pub fn new(
        mut options: Options,
        policy: Option<Policy>,
        manner: Manner,
        command: Vec<OsString>,
        place: Place,
    ) -> Result<Self> {
        for path in options.paths_mut().filter(|path| *path != Path::new("-")) {
            *path = path::absolute(&path)?;
        }
        let is_published = |port: u16| {
            options.publish.iter().any(|ports| [ports.local, ports.inside].contains(&port))
        };
        if let Some(port) = options.host_ports.iter().find(|port| is_published(port.get())) {
            bail!("port {port} cannot be both published and the host's");
        }
        if policy.as_ref().is_some_and(|policy| policy.network.contains_key(GIT_ENTRY)) {
            bail!("the entry `{GIT_ENTRY}` is made from --push; give the policy's another name");
        }
        for pattern in options.hide.iter_mut().chain(&mut options.reveal) {
            *pattern = patterns::anchored(pattern, &place.project, &place.workdir)
                .map_err(anyhow::Error::msg)?;
        }
        if !options.hide.is_empty() && !options.is_guarded() {
            ensure!(
                options.guard.is_some() || options.no_guard,
                "--hide does nothing without --guard"
            );
            notice("nothing is hidden, since the guard is off");
        }
        Ok(Self {
            options,
            policy,
            manner,
            command: or_shell(command),
            place,
            is_for_project: false,
            vouch: None,
        })
    }

    pub fn for_project(self, vouch: Vouch) -> Self {
        Self { is_for_project: true, vouch: Some(vouch), ..self }
    }

    pub fn run(self, client: &Client) -> Result<u8> {
        let remotes = Remotes::read(self.place.repository.as_ref())?;
        let written = client.exposed()?;
        let exposed = written.clone().and_here();
        let gather = |known| self.gather(known, &exposed, || remotes.sort(client, &written));
        let mut known = Known::ask_about(client, &self.options.providers)?;
        if self.manner.dry_run {
            let added = gather(known)?.added;
            added.notices.iter().for_each(notice);
            let guard = self
                .options
                .is_guarded()
                .then(|| Guarded::preview(&self.place, &self.options, &written));
            return preview::print(&self, &added, guard.transpose()?).map(|()| 0);
        }
        self.manner.learn.as_deref().map(learned::check_writable).transpose()?;
        let forwards =
            self.options.publish.iter().copied().map(Forward::bind).collect::<Result<_>>()?;
        if !known.has_stored(&self.options.providers) {
            provider::create_missing(client, &self.options.providers)?;
            known = Known::ask_about(client, &self.options.providers)?;
        }
        remotes.note(client, &written)?;
        let mut sharing = gather(known)?;
        self.make_home(&exposed)?;
        let (launched, mut guarded) = self.start_guarded(client, &mut sharing.added, &written)?;
        for (path, text) in launched.providers.iter().flat_map(|provider| &provider.files) {
            sharing
                .added
                .furnish(path, keyfence_sandbox::protocol::Content::Bytes(text.clone().into()));
        }
        self.announce(&launched, &sharing);
        keeper::start(&launched, self.place.repository.as_ref(), &exposed);

        let sandbox = launched.sandbox;
        guarded.as_ref().inspect(|guarded| guarded.announce(self.workspace(), self.manner.quiet));
        let Some(outcome) = self.attend(&sandbox, &sharing, forwards, guarded.as_mut()).transpose()
        else {
            guarded.map(|guarded| guarded.detach(&sandbox)).transpose()?;
            say!("{}", sandbox.name);
            return Ok(0);
        };
        // This returns once nothing is left of the sandbox. With no agent, the next one cleans up.
        let ended =
            client.clone().never_starting().delete::<Ended>(&format!("/sandboxes/{}", sandbox.id));
        guarded
            .map(|guarded| guarded.finish(self.manner.quiet, self.vouch.as_ref()))
            .transpose()?;
        let end = outcome?;
        self.sum_up(&sandbox, &sharing, &end, ended.as_ref().ok())?;
        if let Some(file) = &self.manner.learn {
            learned::save(
                file,
                &sandbox.writable,
                ended.context("the learned policy is lost")?.learned,
            )?;
        }
        Ok(end.pass_on())
    }

    fn start_guarded(
        &self,
        client: &Client,
        added: &mut Additions,
        written: &Exposed,
    ) -> Result<(Launched, Option<Guarded>)> {
        if !self.options.is_guarded() {
            return Ok((self.start(client, self.request(added))?, None));
        }
        let command = self.command.iter().map(|word| word.display().to_string()).collect();
        let mut guarded = Guarded::begin(client, (&self.place, &self.options), written, command)?;
        guarded.add_to(added);
        let request = |orders| NewSandbox { guard: Some(orders), ..self.request(added) };
        let launched = guarded.start(|orders| self.start(client, request(orders)));
        guarded.assign(launched.as_ref().ok().map(|launched| &launched.sandbox))?;
        Ok((launched?, Some(guarded)))
    }

    fn start(&self, client: &Client, mut request: NewSandbox) -> Result<Launched> {
        if self.is_for_project && request.access.name.is_none() {
            let name = short_name(&self.place.project);
            for name in
                [name.clone()].into_iter().chain((2..100).map(|number| format!("{name}-{number}")))
            {
                let is_taken = format!("sandbox '{name}' exists");
                request.access.name = Some(name);
                match client.post("/sandboxes", &request) {
                    Err(error)
                        if code_of(&error) == Some("conflict") && error.to_string() == is_taken => {
                    }
                    outcome => return outcome,
                }
            }
            request.access.name = None;
        }
        client.post("/sandboxes", &request)
    }

    fn announce(&self, launched: &Launched, sharing: &Sharing) {
        if self.is_for_project && !self.manner.quiet {
            let Sandbox { name, writable, .. } = &launched.sandbox;
            let home = self.home().and_then(|home| home.canonicalize().ok());
            let folders = writable.iter().filter(|folder| Some(*folder) != home.as_ref());
            let folders = Vec::from_iter(folders.map(|folder| folder.display().to_string()));
            let or = |list: &[String], nothing: &str| {
                if list.is_empty() { nothing.to_owned() } else { list.join(", ") }
            };
            notice(format_args!(
                "sandbox '{name}' can write {}. Providers: {}",
                or(&folders, "only its home"),
                or(&launched.sandbox.attached(), "none")
            ));
        }
        report_launch(launched, self.manner.quiet || self.is_for_project);
        sharing.added.notices.iter().for_each(notice);
        if self.manner.learn.is_some() {
            notice(
                "WARNING: learning. This sandbox can reach any public address; run only what you trust.",
            );
        }
    }

    /// Runs the command. There is no end to report of one that was detached.
    fn attend(
        &self,
        sandbox: &Sandbox,
        sharing: &Sharing,
        forwards: Vec<Forward>,
        guarded: Option<&mut Guarded>,
    ) -> Result<Option<End>> {
        guarded.map(|guarded| guarded.listen(sandbox)).transpose()?;
        let files = [sharing.added.files.clone(), self.profile(sandbox)].concat();
        if !files.is_empty() {
            session::furnish(&sandbox.socket, files)?.iter().for_each(notice);
        }
        for forward in forwards {
            forward.describe().ok().filter(|_| !self.manner.quiet).inspect(|line| notice(line));
            match self.manner.detach {
                true => forward.detach(sandbox)?,
                false => forward.start(sandbox.socket.clone(), drop)?,
            }
        }
        if self.shows_addresses() {
            browser::listen(
                sandbox,
                self.options.publish.iter().map(|ports| ports.inside).collect(),
            )?;
        }
        // The agent has put the main command's variables beneath the placeholders.
        let command = Command::new(
            sharing.added.completed(&self.command),
            terminal::variables(),
            sandbox.environment.clone(),
        )
        .ending_the_sandbox();
        let channel = session::connect(&sandbox.socket)?;
        if self.manner.detach { command.detach(&channel) } else { command.run(&channel).map(Some) }
    }

    /// Coding agents run their commands in login shells.
    fn profile(&self, sandbox: &Sandbox) -> Vec<Furnishing> {
        let path = sandbox.environment.iter().find(|(name, _)| name == "PATH");
        let Some((_, path)) = path.filter(|_| self.options.has(Part::Toolchains)) else {
            return Vec::new();
        };
        let export = format!("export PATH={}\n", render::shell_word(path));
        vec![
            Furnishing { path: PROFILE.into(), content: Content::Bytes(export.into()) },
            Furnishing {
                path: Path::new(HOME).join(".profile"),
                content: Content::Initial(format!("if [ -r {PROFILE} ]; then . {PROFILE}; fi\n")),
            },
        ]
    }

    fn sum_up(
        &self,
        sandbox: &Sandbox,
        sharing: &Sharing,
        end: &End,
        ended: Option<&Ended>,
    ) -> Result<()> {
        ended.iter().flat_map(|ended| &ended.notices).for_each(notice);
        let is_news =
            |budget: &&Budget| budget.refused > 0 || budget.used > 0 && !self.manner.quiet;
        if let Some(budget) = ended.map(|ended| &ended.budget).filter(is_news) {
            notice(render::budget::spending(budget).trim_end());
        }
        if self.manner.quiet {
            return Ok(());
        }
        if let Some(output) = end.failure() {
            if self.options.is_guarded() && output.contains("Device or resource busy") {
                notice(
                    "the guard keeps secrets, repositories and the folders around them in place; move or remove those outside",
                );
            }
            let hints = Hints { launch: self, sandbox, sharing };
            person::with_their_rights(|| Ok(hints.after(output)))?.iter().for_each(notice);
        }
        ended.and_then(rule::summarise).inspect(|summary| notice(summary));
        Ok(())
    }
}

fn or_shell(command: Vec<OsString>) -> Vec<OsString> {
    let shell = if Path::new("/bin/bash").exists() { "/bin/bash" } else { "/bin/sh" };
    if command.is_empty() { vec![shell.into()] } else { command }
}

pub fn report_launch(launched: &Launched, quiet: bool) {
    if !quiet && !launched.providers.is_empty() {
        let summary = render::launched(&launched.providers, &launched.sandbox.routes);
        eprintln!("{}\n\n  Created sandbox '{}'\n", summary.trim_end(), launched.sandbox.name);
    }
    launched.notices.iter().for_each(notice);
    launched.findings.iter().for_each(|finding| notice(format_args!("risk: {finding}")));
}
