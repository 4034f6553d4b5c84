//! `keyfence home`.

use std::path::{self, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;
use indicatif::HumanBytes;
use keyfence_api::Sandbox;
use serde::Serialize;

use super::project_here;
use crate::{
    client::Client,
    host::{homes::KeptHome, person},
    output::{Output, escaped_lines, say, table},
};

#[derive(Subcommand)]
pub enum Command {
    /// List the homes that `run` keeps, one for each project
    List(Output),
    /// Delete a project's home, with its caches and an agent's history
    Clear {
        /// Their folders [default: the project that you are in]
        projects: Vec<PathBuf>,
        /// Those of all your projects
        #[arg(long, conflicts_with = "projects")]
        all: bool,
    },
}

#[derive(Serialize)]
struct Listed {
    project: PathBuf,
    home: PathBuf,
    bytes: u64,
}

impl Command {
    pub fn run(self, client: &Client) -> Result<()> {
        let mut homes = person::with_their_rights(|| Ok(KeptHome::all()))?;
        match self {
            Self::List(output) => {
                let list = |home: &KeptHome| Listed {
                    project: home.project.clone(),
                    home: home.path(),
                    bytes: home.size(),
                };
                let listed =
                    person::with_their_rights(|| Ok(Vec::from_iter(homes.iter().map(list))))?;
                let row = |listed: &Listed| {
                    [
                        listed.project.display().to_string(),
                        HumanBytes(listed.bytes).to_string(),
                        listed.home.display().to_string(),
                    ]
                };
                output.print(&listed, |listed| {
                    table(["PROJECT", "SIZE", "HOME"], listed.iter().map(row))
                })
            }
            Self::Clear { all: true, .. } => clear(client, &homes),
            Self::Clear { projects, .. } => {
                // A project may be gone by now.
                let real =
                    |project: &PathBuf| project.canonicalize().or_else(|_| path::absolute(project));
                let mut projects = projects.iter().map(real).collect::<Result<Vec<_>, _>>()?;
                if projects.is_empty() {
                    projects.push(project_here()?.project);
                }
                homes.retain(|home| projects.contains(&home.project));
                for project in projects {
                    let has_one = homes.iter().any(|home| home.project == project);
                    ensure!(
                        has_one,
                        "no home is kept for {}; `keyfence home list` shows those that are",
                        project.display()
                    );
                }
                clear(client, &homes)
            }
        }
    }
}

fn clear(client: &Client, homes: &[KeptHome]) -> Result<()> {
    // Sandboxes outlive the agent, so there is no clearing without its word.
    let running: Vec<Sandbox> = client.get("/sandboxes")?;
    for (home, real) in
        homes.iter().filter_map(|home| Some((home, home.path().canonicalize().ok()?)))
    {
        let user = running.iter().find(|sandbox| sandbox.writable.contains(&real));
        let name = user.map_or("", |sandbox| &sandbox.name);
        ensure!(
            user.is_none(),
            "sandbox '{name}' is using the home of {}; nothing was deleted",
            home.project.display()
        );
    }
    for home in homes {
        person::with_their_rights(|| home.remove())?;
        say!(
            "{}",
            escaped_lines(&[format!("Deleted the home of {}", home.project.display())]).trim_end()
        );
    }
    Ok(())
}
