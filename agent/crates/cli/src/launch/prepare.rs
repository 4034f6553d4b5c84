//! Works out all that a sandbox gets, from its options and the user's machine.

use std::{
    collections::BTreeSet,
    io,
    os::unix::fs::fchown,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use keyfence_api::{Access, NewSandbox};
use keyfence_provider::{ProfileSummary, profile::keeper::KeyUse};
use keyfence_sandbox::{User, accounts, cgroup::Limits};
use nix::unistd::Uid;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, mkdirat, openat2};

use super::{Launch, Part, browser, git_rules};
use crate::{
    host::{
        Additions, Exposed, Remote, Repository, Sharing, agent_files,
        git_settings::{self, Extent},
        git_signing,
        homes::KeptHome,
        person, terminal, toolchains,
    },
    known::Known,
};

impl Launch {
    /// The folder that the sandbox works in.
    pub(super) fn workspace(&self) -> &Path {
        if self.options.has(Part::Repository) { &self.place.project } else { &self.place.workdir }
    }

    /// A policy can withhold even that.
    pub(super) fn writes_workspace(&self) -> bool {
        let files = self.policy.as_ref().and_then(|policy| policy.filesystem.as_ref());
        files.is_none_or(|files| files.include_workdir)
    }

    pub(super) fn home(&self) -> Option<PathBuf> {
        self.options.home.clone().or_else(|| Some(self.kept_home()?.path()))
    }

    fn kept_home(&self) -> Option<KeptHome> {
        let is_wanted = self.options.has(Part::Home) && self.options.home.is_none();
        is_wanted.then(|| {
            KeptHome::of(&self.place.project, self.place.user(self.options.user.as_deref()))
        })
    }

    /// Changes nothing on the host. `remotes` gives the user's own, and the others.
    pub(super) fn gather(
        &self,
        known: Known,
        exposed: &Exposed,
        remotes: impl FnOnce() -> Result<(Vec<Remote>, Vec<Remote>)>,
    ) -> Result<Sharing> {
        let (profiles, logins) = self.profiles(known);
        let (options, repository) = (&self.options, self.place.repository.as_ref());
        let uses = |key_use| profiles.iter().any(|profile| profile.own_keys == Some(key_use));
        let remotes = (options.pushes() || uses(KeyUse::Ssh)).then(remotes).transpose()?;
        let rewrites =
            (options.has(Part::Git) || options.pushes()) && !options.without.contains(&Part::Git);
        let forges = if rewrites { forges(&profiles) } else { BTreeSet::new() };
        person::with_their_rights(|| {
            let mut sharing = Sharing::new(self.workspace(), exposed.clone(), &logins)?;
            if options.has(Part::Repository) && self.writes_workspace() {
                sharing.added.notices.extend(self.place.notice.clone());
                repository.inspect(|repository| add_repository(&mut sharing.added, repository));
            }
            self.keep_worktrees_in_sight(&mut sharing);
            let extent = if options.has(Part::Git) { Extent::Everyday } else { Extent::Identity };
            if !options.without.contains(&Part::Git) {
                git_settings::add(&mut sharing, repository, extent, &forges)?;
            }
            if uses(KeyUse::GitSigning) {
                git_signing::add(&mut sharing, repository);
            } else if options.has(Part::Git) {
                git_signing::waive(&mut sharing, repository);
            }
            if options.has(Part::Toolchains) {
                toolchains::add(&mut sharing)?;
            }
            if let Some(remotes) = remotes {
                git_rules::add(&mut sharing.added, options, remotes, &forges, uses(KeyUse::Ssh))?;
            }
            let agents = profiles.iter().filter_map(|profile| profile.agent.as_ref());
            for agent in agents.filter(|_| options.has(Part::Agent)) {
                agent_files::add(&mut sharing, agent);
            }
            if self.shows_addresses() {
                browser::add(&mut sharing.added);
            }
            if let Some(description) = terminal::description() {
                sharing.added.files.push(description);
                sharing.added.set("TERMINFO", terminal::TERMINFO);
            }
            Ok(sharing)
        })
    }

    pub(super) fn shows_addresses(&self) -> bool {
        self.options.has(Part::Browser) && !self.manner.detach
    }

    /// The profiles of the providers to attach, and the login files of all of the user's providers.
    fn profiles(&self, known: Known) -> (Vec<ProfileSummary>, Vec<PathBuf>) {
        let profiles =
            self.options.providers.iter().filter_map(|name| known.profile(name).cloned()).collect();
        let credentials = known.stored.into_iter().flat_map(|provider| provider.credentials);
        (profiles, credentials.filter_map(|credential| credential.source).collect())
    }

    /// `git worktree prune` would delete the HEAD and index of each worktree that it cannot see.
    fn keep_worktrees_in_sight(&self, sharing: &mut Sharing) {
        let writable =
            [self.workspace()].into_iter().chain(self.options.write.iter().map(PathBuf::as_path));
        for folder in writable.filter_map(|folder| folder.canonicalize().ok()) {
            let repository = Repository::around(&folder)
                .filter(|found| found.root == folder || folder.ends_with(".git"));
            for link in repository.iter().flat_map(Repository::worktree_links) {
                sharing.read(&link);
            }
        }
    }

    /// Makes the home if it is missing.
    pub(super) fn make_home(&self, exposed: &Exposed) -> Result<()> {
        let Some(home) = self.home() else { return Ok(()) };
        let real = exposed
            .walk(&home)
            .with_context(|| format!("cannot use {} as the home", home.display()))?
            .real;
        if !real.exists() {
            self.kept_home()
                .map(|kept| person::with_their_rights(|| kept.prepare()))
                .transpose()?;
            let user = accounts::with_groups(self.place.user(self.options.user.as_deref()));
            make_folder(&real, &user)
                .with_context(|| format!("cannot create {}", home.display()))?;
        }
        ensure!(real.is_dir(), "--home {} is not a folder", home.display());
        Ok(())
    }

    pub(super) fn request(&self, added: &Additions) -> NewSandbox {
        let options = &self.options;
        let front = self.shows_addresses().then(|| browser::PROGRAMS.into());
        let given = options.env.iter().filter_map(|variable| variable.resolve());
        let mut policy = self.policy.clone();
        if !added.entries.is_empty() {
            policy.get_or_insert_default().network.extend(added.entries.clone());
        }
        NewSandbox {
            access: Access {
                name: options.name.clone(),
                providers: options.providers.clone(),
                policy,
                prove: options.prove.unwrap_or_default(),
                owner_home: Some(person::own_home()),
            },
            command: self.command.iter().map(|word| word.display().to_string()).collect(),
            user: options.user.clone(),
            workdir: self.place.workdir.clone(),
            workdir_owner: Some(self.place.workdir_owner),
            search_path: front
                .into_iter()
                .chain(person::search_path())
                .chain(added.search_path.clone())
                .collect(),
            environment: added.environment.iter().cloned().chain(given).collect(),
            read: options.read.clone(),
            write: [options.write.as_slice(), &added.write].concat(),
            home: self.home(),
            limits: Limits { memory: options.memory.map(|size| size.0), pids: options.pids },
            learn: self.manner.learn.is_some(),
            ask: options.ask,
            max_tokens: options.max_tokens.map(|tokens| tokens.0),
            offered: added.read.clone(),
            omitted: added.omitted.iter().cloned().collect(),
            redirected: added.redirected.clone(),
            commands: added.commands.iter().map(|folder| folder.display().to_string()).collect(),
            host_ports: options.host_ports.iter().map(|port| port.get()).collect(),
            debuggers: options.debuggers,
            run_levels: options.has(Part::Levels),
            guard: None,
        }
    }
}

fn add_repository(added: &mut Additions, repository: &Repository) {
    added.write.push(repository.root.clone());
    match repository.common_folder() {
        Ok(common) if common.starts_with(&repository.root) => {}
        Ok(common) => added.write.push(common.to_owned()),
        Err(doubt) => added.notices.push(doubt.to_owned()),
    }
}

/// Root may be doing this where a running sandbox can swap a folder for a link, so none is followed.
fn make_folder(real: &Path, user: &User) -> io::Result<()> {
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let (parent, name) = real.parent().zip(real.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    let parent =
        openat2(CWD, parent, flags | OFlags::PATH, Mode::empty(), ResolveFlags::NO_SYMLINKS)?;
    match mkdirat(&parent, name, Mode::RWXU) {
        // Another launch has made it meanwhile.
        Err(rustix::io::Errno::EXIST) => return Ok(()),
        made => made?,
    }
    let made = openat2(&parent, name, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)?;
    if Uid::effective().is_root() { fchown(made, Some(user.uid), Some(user.gid)) } else { Ok(()) }
}

/// The hosts on which these profiles serve git.
fn forges(profiles: &[ProfileSummary]) -> BTreeSet<&str> {
    fn of(profile: &ProfileSummary) -> impl Iterator<Item = &str> {
        // A profile may serve git by REST rules alone.
        let says_where = profile.endpoints.iter().any(|endpoint| endpoint.protocol == "git");
        let endpoints = profile.endpoints.iter().filter(move |endpoint| match says_where {
            true => endpoint.protocol == "git",
            false => profile.category == "source-control" && !endpoint.address.starts_with("api."),
        });
        endpoints.filter_map(|endpoint| endpoint.address.strip_suffix(":443"))
    }
    profiles.iter().flat_map(of).collect()
}
