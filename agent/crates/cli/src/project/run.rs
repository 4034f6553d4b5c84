//! `keyfence run`, the front door.

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args, ValueEnum};
use keyfence_api::Trusted;

use super::{
    agent,
    file::{self, NAME, ProjectFile},
    init::Proposal,
    project_here,
};
use crate::{
    client::Client,
    host::homes::KeptHome,
    known::Known,
    launch::{Launch, Manner, Options, Part, Place, Tokens, guard::Vouch},
    offline::read_policy,
    output::{confirm, is_interactive, notice},
};

#[derive(Args)]
#[command(after_help = "\
Examples:
  keyfence run claude
  keyfence run --provider npm npm test
  keyfence run --host-port 5432 --publish 3000 npm run dev
  keyfence run --dry-run claude")]
pub struct Run {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    manner: Manner,
    /// The command and its arguments [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(mut self, client: &Client) -> Result<u8> {
        let place = project_here()?;
        let approved = file::approved(client, &place.project)?;
        let file = self.project_file(client, &place, approved.as_ref())?;
        if file.is_none() {
            // What a file hides takes nothing from its user, nor does a budget, so they need no trust.
            let mut budgets = Vec::from_iter(approved.as_ref().and_then(|it| it.max_tokens));
            if let Ok(Some(ProjectFile { options, .. })) = ProjectFile::read(&place.project) {
                self.options.hide.extend(options.hide);
                budgets.extend(options.max_tokens.map(|tokens| tokens.0));
            }
            // A sandbox may be what changed the file, so that can only lower the trusted budget.
            let least = budgets.into_iter().min().map(Tokens);
            self.options.max_tokens = self.options.max_tokens.or(least);
            self.options.lacks_project_file = approved.is_some();
        }
        let Self { options, manner, command } = self;
        let (of_project, their_policy) =
            file.map(|file| (file.options, file.policy)).unwrap_or_default();
        let policy = options.policy.as_deref().map(read_policy).transpose()?.or(their_policy);

        let mut options = options.over(of_project);
        options.with = Part::value_variants().to_vec();
        options.guard.get_or_insert(true);
        let known = Known::ask(client)?;
        if let Some(program) = command.first() {
            let chosen = agent::provider_for(
                client,
                &known,
                program.as_ref(),
                &options.providers,
                !manner.dry_run,
            )?;
            options.providers.splice(..0, chosen);
        }
        if options.has(Part::Levels) {
            options.providers.iter_mut().for_each(|name| *name = known.with_level(name));
        }
        let vouch = newly_trusted(client, &place, approved);
        Launch::new(options, policy, manner, command, place)?.for_project(vouch).run(client)
    }

    /// The project's file, if its user has approved it or does so now.
    fn project_file(
        &self,
        client: &Client,
        place: &Place,
        approved: Option<&Trusted>,
    ) -> Result<Option<ProjectFile>> {
        let may_ask = !self.manner.dry_run && !self.manner.quiet && is_interactive();
        let standing = if approved.is_some() {
            "has changed since you trusted it"
        } else {
            "is not trusted yet"
        };
        match ProjectFile::read(&place.project) {
            Ok(Some(file)) if file.is(approved) => return Ok(Some(file)),
            Ok(Some(file)) if may_ask => {
                eprintln!("{}", file.describe(client)?);
                if confirm(&format!("It {standing}. Trust it?"), false)? {
                    return file.trust(client).map(|()| Some(file));
                }
                notice(format_args!("running without {NAME}"));
            }
            Ok(Some(_)) => notice(format_args!(
                "{NAME} {standing}, so it grants nothing; `keyfence trust` shows what it would"
            )),
            Err(error) if !self.options.no_guard && file::may_hide(&place.project) => {
                return Err(error.context(format!(
                    "the files that {NAME} hides could be read, so mend it first"
                )));
            }
            Err(error) => notice(format_args!(
                "{NAME} is ignored until it is mended and you run `keyfence trust`: {error:#}"
            )),
            Ok(None) if approved.is_some() => notice(format_args!(
                "the {NAME} that you trusted is gone; if you meant that, run `keyfence trust --revoke`"
            )),
            Ok(None) if may_ask && self.is_first(place) => return offer(client, place),
            Ok(None) => {}
        }
        Ok(None)
    }

    fn is_first(&self, place: &Place) -> bool {
        let keeps_home = self.options.home.is_none() && !self.options.without.contains(&Part::Home);
        keeps_home
            && !KeptHome::of(&place.project, place.user(self.options.user.as_deref())).exists()
    }
}

/// Vouches for a project's file that its user trusts during the run, as `approve --save` has them do.
/// What they trusted `before` does not count, or a sandbox could bring back what they had edited out.
fn newly_trusted(client: &Client, place: &Place, before: Option<Trusted>) -> Vouch {
    let (client, project) = (client.clone().never_starting(), place.project.clone());
    Box::new(move |path, text| {
        path == NAME
            && file::approved(&client, &project).is_ok_and(|now| {
                now != before
                    && ProjectFile::parse(&project, text).is_ok_and(|it| it.is(now.as_ref()))
            })
    })
}

fn offer(client: &Client, place: &Place) -> Result<Option<ProjectFile>> {
    let proposal = Proposal::new(client, place, &[])?;
    if proposal.file.options.providers.is_empty() {
        return Ok(None);
    }
    eprintln!("This is your first run in this project. Going by its remotes and lockfiles:\n");
    eprintln!("{}", proposal.file.describe(client)?);
    if !confirm("Write that file and trust it?", true)? {
        notice("running without it; `keyfence init` proposes it again");
        return Ok(None);
    }
    proposal.write(&place.project)?;
    proposal.file.trust(client).map(|()| Some(proposal.file))
}
