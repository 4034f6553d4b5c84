//! `keyfence trust`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::{
    file::{NAME, ProjectFile},
    project_here, route,
};
use crate::{
    client::Client,
    output::{confirm, escaped_lines, is_interactive, say},
    remotes::Remotes,
};

#[derive(Args)]
pub struct Trust {
    /// Do not ask, even on a terminal
    #[arg(long, short)]
    yes: bool,
    /// Stop trusting the project's file
    #[arg(long)]
    revoke: bool,
    /// Instead, vouch for the programs and links that sandboxes may have left in this folder
    #[arg(long, value_name = "FOLDER", conflicts_with = "revoke")]
    folder: Option<PathBuf>,
    /// Instead, vouch for the repository's remotes, which --push is for
    #[arg(long, conflicts_with_all = ["revoke", "folder"])]
    remotes: bool,
}

impl Trust {
    pub fn run(self, client: &Client) -> Result<()> {
        if let Some(folder) = &self.folder {
            return vouch(client, folder);
        }
        if self.remotes {
            return self.vouch_for_remotes(client);
        }
        let project = project_here()?.project;
        if self.revoke {
            client.delete::<()>(&route("/trusted", &project))?;
            say!("{NAME} no longer counts in this project.");
            return Ok(());
        }
        let file = ProjectFile::read(&project)?;
        let file = file.with_context(|| {
            format!("{} has no {NAME}; `keyfence init` proposes one", project.display())
        })?;
        say!("{}", file.describe(client)?);
        self.ask("Trust it?")?;
        file.trust(client)?;
        say!("Trusted, until its content changes.");
        Ok(())
    }

    fn vouch_for_remotes(&self, client: &Client) -> Result<()> {
        let remotes = Remotes::read(project_here()?.repository.as_ref())?;
        ensure!(!remotes.all.is_empty(), "there is no remote over HTTPS or SSH");
        let lines = Vec::from_iter(remotes.all.iter().map(|remote| format!("  {remote}")));
        say!("The repository has these remotes:\n{}", escaped_lines(&lines));
        self.ask("Are they all yours?")?;
        remotes.approve(client)?;
        say!("Trusted.");
        Ok(())
    }

    fn ask(&self, question: &str) -> Result<()> {
        ensure!(self.yes || !is_interactive() || confirm(question, false)?, "nothing was changed");
        Ok(())
    }
}

fn vouch(client: &Client, folder: &Path) -> Result<()> {
    let real =
        folder.canonicalize().with_context(|| format!("cannot find {}", folder.display()))?;
    let forgotten: Vec<PathBuf> = client.delete(&route("/written", &real))?;
    let remaining: Vec<PathBuf> = client.get("/written")?;
    let forgotten = forgotten
        .iter()
        .map(|path| format!("{} is trusted again, until a sandbox can write it.", path.display()));
    let remaining =
        remaining.iter().filter(|path| real.starts_with(path) || path.starts_with(&real));
    let remaining = remaining.map(|path| {
        format!("{} is not trusted: it lies further out, or a sandbox is using it.", path.display())
    });
    let lines = Vec::from_iter(forgotten.chain(remaining));
    let text = if lines.is_empty() {
        "No sandbox could write there.".to_owned()
    } else {
        escaped_lines(&lines)
    };
    say!("{}", text.trim_end());
    Ok(())
}
