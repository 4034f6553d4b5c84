//! The commands for a person in their project. Of a launch they choose the options, and no more.

mod agent;
mod file;
pub mod history;
pub mod homes;
pub mod init;
mod keys;
mod registries;
pub mod run;
pub mod save;
pub mod trust;

use std::path::Path;

use anyhow::{Result, ensure};

use crate::{
    client::segment,
    host::{Private, is_project},
    launch::Place,
};

/// The project that we are in. It is what a sandbox can write, so it must be no wider than one.
fn project_here() -> Result<Place> {
    let place = Place::here()?;
    ensure!(
        is_project(&place.project),
        "{} holds more than a project, and a sandbox could change all of it; start from a folder within it",
        place.project.display()
    );
    ensure!(
        !Private::load()?.touches(&place.project),
        "secrets are kept in {}; start from another folder, or use `keyfence sandbox create` if you mean it",
        place.project.display()
    );
    Ok(place)
}

fn route(route: &str, folder: &Path) -> String {
    format!("{route}?path={}", segment(&folder.to_string_lossy()))
}
