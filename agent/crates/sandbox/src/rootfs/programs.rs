//! Makes programs runnable that are installed outside the granted paths, usually under a home
//! folder, while showing as little around them as will do.

use std::path::{Path, PathBuf};

use super::grants::Found;
use crate::{
    Access, Spec,
    pattern::{executables, installation, is_executable, shebang, through_env},
};

/// What Python needs of its prefix. That may be `~/.local` or a project, whose rest stays unseen.
const PYTHON_PARTS: [&str; 5] = ["bin", "include", "lib", "lib64", "pyvenv.cfg"];

/// Grants each of the spec's programs, and returns the folders in which they were named.
pub fn add(spec: &Spec, found: &mut Found) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for pattern in &spec.plan.programs {
        // A glob as wide as `/**` says nothing about where anything is installed.
        let enter = |folder: &Path| folder.components().count() > 2 && !found.covers(folder);
        let programs = if pattern.starts_with('/') {
            executables(pattern, &enter)
        } else {
            search(pattern, &spec.plan.search_path).into_iter().collect()
        };
        for program in programs {
            let folder = program.parent().map(Path::to_owned);
            let is_new = add_with_interpreter(&program, spec, found, &mut folders);
            folders.extend(folder.filter(|folder| is_new && folder.ends_with("bin")));
        }
    }
    folders.dedup();
    folders
}

/// Returns whether the program would not have been visible otherwise.
fn add_with_interpreter(
    program: &Path,
    spec: &Spec,
    found: &mut Found,
    folders: &mut Vec<PathBuf>,
) -> bool {
    let is_new = !found.covers(program) && add_one(program, found);
    let line = shebang(program);
    // A sandbox may have written the line, so `env` is followed only along the search path.
    if let Some(name) = through_env(&line).filter(|name| is_new || !name.contains('/')) {
        // nvm keeps `node` beside the tools that were installed with it.
        let beside = program.parent().map(Path::to_owned);
        let path: Vec<PathBuf> = beside.into_iter().chain(spec.plan.search_path.clone()).collect();
        if let Some(interpreter) = search(name, &path)
            && !found.covers(&interpreter)
            && add_one(&interpreter, found)
        {
            folders.extend(interpreter.parent().map(Path::to_owned));
        }
    } else if let Some(interpreter) = line.first().filter(|_| is_new) {
        add_one(interpreter.as_ref(), found);
    }
    is_new
}

fn add_one(program: &Path, found: &mut Found) -> bool {
    let Ok(real) = found.add_links(program) else { return false };
    if !is_executable(&real) {
        return false;
    }
    // A virtual environment's `python` is a link that leads out of it, so both ends count.
    let unseen = [program, &real].map(|end| python_prefix(end).filter(|_| !found.covers(end)));
    for prefix in unseen.into_iter().flatten() {
        for part in PYTHON_PARTS.map(|part| prefix.join(part)) {
            if !found.covers(&part) && !part.is_symlink() {
                let _ = found.add(&part, Access::Read);
            }
        }
        let _ = found.add_links(&prefix.join("lib64"));
    }
    found.covers(&real) || found.add(installation(&real), Access::Read).is_ok()
}

/// The virtual environment or Python installation in whose `bin` a program is.
fn python_prefix(program: &Path) -> Option<&Path> {
    let prefix = program.parent().filter(|folder| folder.ends_with("bin"))?.parent()?;
    let library = prefix.join("lib").join(program.file_name()?).join("os.py");
    (prefix.join("pyvenv.cfg").exists() || library.exists()).then_some(prefix)
}

fn search(name: &str, path: &[PathBuf]) -> Option<PathBuf> {
    let candidates =
        path.iter().filter(|folder| folder.is_absolute()).map(|folder| folder.join(name));
    candidates.into_iter().find(|candidate| is_executable(candidate))
}
