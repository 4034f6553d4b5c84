//! Where a command was typed, and which project that is.

use std::{env, os::unix::fs::MetadataExt, path::PathBuf};

use anyhow::{Context, Result};
use keyfence_sandbox::accounts;

use crate::host::{Private, Repository, homes::KeptHome, person};

pub struct Place {
    pub workdir: PathBuf,
    pub workdir_owner: u32,
    /// The top of the repository, or else the working directory.
    pub project: PathBuf,
    pub repository: Option<Repository>,
    /// Why the project is not the repository around it.
    pub notice: Option<String>,
}

impl Place {
    pub fn here() -> Result<Self> {
        Self::at(env::current_dir().context("cannot find the working directory")?)
    }

    /// From a real path.
    pub fn at(workdir: PathBuf) -> Result<Self> {
        let workdir_owner = workdir.metadata()?.uid();
        let mut place = Self {
            project: workdir.clone(),
            workdir,
            workdir_owner,
            repository: None,
            notice: None,
        };
        person::with_their_rights(|| place.find_project())?;
        Ok(place)
    }

    fn find_project(&mut self) -> Result<()> {
        let Some(repository) = Repository::around(&self.workdir) else { return Ok(()) };
        // By deleting its `.git`, a sandbox must not win the next one a repository further out.
        let mut within = self.workdir.ancestors().take_while(|folder| *folder != repository.root);
        if let Some(earlier) = within.find(|folder| KeptHome::of(folder, self.user(None)).exists())
        {
            self.project = earlier.to_owned();
            self.notice = Some(format!(
                "{0} was a project of its own, so it is not taken for a part of {1}; `keyfence home clear {0}` changes that",
                earlier.display(),
                repository.root.display()
            ));
        } else if repository.root != self.workdir && Private::load()?.touches(&repository.root) {
            let root = repository.root.display();
            self.notice = Some(format!(
                "the repository in {root} stays outside, since secrets are kept there"
            ));
        } else {
            self.project.clone_from(&repository.root);
            self.repository = Some(repository);
        }
        Ok(())
    }

    /// Whom the sandbox will run as, unless its policy names someone. `named` is `--user`.
    pub fn user(&self, named: Option<&str>) -> u32 {
        let named = named.and_then(|user| accounts::uid(user.split(':').next()?));
        named.unwrap_or(accounts::default_user(Some(person::uid()), Some(self.workdir_owner)))
    }
}
