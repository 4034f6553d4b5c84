//! Finds the programs that a path or glob names, and reads their `#!` lines.

use std::{
    collections::HashSet,
    fs::{self, File, Metadata},
    io::Read,
    os::unix::fs::{DirEntryExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use globset::Glob;

/// How many folder entries one glob may look at.
const BUDGET: usize = 50_000;

/// The executables that match. `enter` says whether a folder is worth listing.
pub fn executables(pattern: &str, enter: &dyn Fn(&Path) -> bool) -> Vec<PathBuf> {
    let found =
        if pattern.starts_with('/') { matches("/".as_ref(), pattern, enter) } else { Vec::new() };
    found.into_iter().filter(|path| is_executable(path)).collect()
}

/// All that exists and matches beneath `folder`.
pub fn matches(folder: &Path, pattern: &str, enter: &dyn Fn(&Path) -> bool) -> Vec<PathBuf> {
    let parts: Vec<&str> = pattern.split('/').filter(|part| !part.is_empty()).collect();
    let mut search = Search { enter, budget: BUDGET, found: Vec::new() };
    search.descend(folder.to_owned(), &parts);
    search.found
}

struct Search<'a> {
    enter: &'a dyn Fn(&Path) -> bool,
    budget: usize,
    found: Vec<PathBuf>,
}

impl Search<'_> {
    fn descend(&mut self, path: PathBuf, parts: &[&str]) {
        let Some((&part, rest)) = parts.split_first() else {
            self.found.extend(path.exists().then_some(path));
            return;
        };
        if !part.contains(['*', '?', '[']) {
            return self.descend(path.join(part), rest);
        }
        if part == "**" && !rest.is_empty() {
            self.descend(path.clone(), rest);
        }
        let Ok(glob) = Glob::new(if part == "**" { "*" } else { part }) else { return };
        let Some(Ok(entries)) = (self.enter)(&path).then(|| fs::read_dir(&path)) else { return };
        let matcher = (glob.glob() != "*").then(|| glob.compile_matcher());
        for entry in entries.flatten() {
            let Some(left) = self.budget.checked_sub(1) else { return };
            self.budget = left;
            if matcher.as_ref().is_some_and(|matcher| !matcher.is_match(entry.file_name())) {
                continue;
            }
            let deeper = part == "**" && entry.file_type().is_ok_and(|kind| kind.is_dir());
            if deeper || part != "**" || rest.is_empty() {
                self.descend(entry.path(), if deeper { parts } else { rest });
            }
        }
    }
}

/// The folder that a program needs around it: its npm package. Any other stands alone.
pub fn installation(program: &Path) -> &Path {
    let is_package = |folder: &&Path| {
        let mut above = folder.ancestors().skip(1).filter_map(Path::file_name);
        let scoped = |name: &std::ffi::OsStr| name.as_encoded_bytes().starts_with(b"@");
        !folder.file_name().is_some_and(scoped)
            && above.find(|name| !scoped(name)).is_some_and(|name| name == "node_modules")
    };
    program.ancestors().skip(1).filter(is_package).last().unwrap_or(program)
}

/// The names that a file has in its npm package, or else in its own folder.
pub(crate) fn names_nearby(path: &Path, file: &Metadata) -> Vec<PathBuf> {
    let package = Some(installation(path)).filter(|package| *package != path);
    let mut folders = Vec::from_iter(package.or(path.parent()).map(Path::to_owned));
    let (mut names, mut seen, mut budget) = (Vec::new(), HashSet::new(), BUDGET);
    while let Some(folder) = folders.pop() {
        // A folder that is mounted twice has its names only once.
        let is_new = folder.metadata().is_ok_and(|found| seen.insert((found.dev(), found.ino())));
        for entry in fs::read_dir(folder).into_iter().flatten().flatten().filter(|_| is_new) {
            let Some(left) = budget.checked_sub(1) else { return names };
            budget = left;
            if package.is_some() && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(entry.path());
            } else if entry.ino() == file.ino()
                && entry.metadata().is_ok_and(|found| found.dev() == file.dev())
            {
                names.push(entry.path());
            }
        }
    }
    names
}

pub fn is_executable(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

/// Opens a regular file for reading, without waiting on a FIFO that was put in its place.
pub fn open_regular(path: &Path) -> std::io::Result<File> {
    let file =
        File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(std::io::Error::other("not a regular file"))
    }
}

/// The words of a script's first line; none for any other file.
pub fn shebang(path: &Path) -> Vec<String> {
    /// As much as the kernel reads.
    const LINE: u64 = 256;
    let mut head = Vec::new();
    let _ = open_regular(path).and_then(|file| file.take(LINE).read_to_end(&mut head));
    let line = head.strip_prefix(b"#!").and_then(|rest| rest.split(|&byte| byte == b'\n').next());
    let line = line.and_then(|line| str::from_utf8(line).ok()).unwrap_or_default();
    line.split([' ', '\t']).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

/// The program that `#!/usr/bin/env ...` goes on to run.
pub fn through_env(shebang: &[String]) -> Option<&str> {
    let (first, arguments) = shebang.split_first()?;
    let program = arguments.iter().find(|word| *word != "-S" && !word.contains('='))?;
    (first.ends_with("/env") && !program.starts_with('-')).then_some(program)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_find_executables_only() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        for (name, mode) in
            [("v1/bin/tool", 0o755), ("v1/bin/notes", 0o644), ("v2/x/y/tool", 0o755)]
        {
            fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
            fs::write(root.join(name), "").unwrap();
            fs::set_permissions(root.join(name), fs::Permissions::from_mode(mode)).unwrap();
        }
        let find = |pattern: &str| {
            let mut found = executables(&format!("{}/{pattern}", root.display()), &|_| true);
            found.sort();
            found
                .iter()
                .map(|path| path.strip_prefix(root).unwrap().display().to_string())
                .collect::<Vec<_>>()
        };
        assert_eq!(find("v?/bin/*"), ["v1/bin/tool"]);
        assert_eq!(find("**"), ["v1/bin/tool", "v2/x/y/tool"]);
        assert_eq!(find("v2/**/tool"), ["v2/x/y/tool"]);
        assert!(find("v1/bin/notes").is_empty());
    }

    #[test]
    fn a_program_brings_its_outermost_package_and_no_more() {
        for (program, expected) in [
            ("/h/lib/node_modules/npm/bin/npm-cli.js", "/h/lib/node_modules/npm"),
            ("/h/node_modules/@a/b/cli.js", "/h/node_modules/@a/b"),
            ("/h/node_modules/@a/b/node_modules/@a/c/bin/c", "/h/node_modules/@a/b"),
            ("/h/.local/bin/tool", "/h/.local/bin/tool"),
        ] {
            assert_eq!(installation(Path::new(program)), Path::new(expected));
        }
    }

    #[test]
    fn env_lines_name_their_program() {
        let program = |line: &str| {
            let words: Vec<String> = line.split(' ').map(str::to_owned).collect();
            through_env(&words).map(str::to_owned)
        };
        assert_eq!(program("/usr/bin/env node").as_deref(), Some("node"));
        assert_eq!(program("/usr/bin/env -S A=1 node --no-warnings").as_deref(), Some("node"));
        assert_eq!(program("/usr/bin/env -u node evil"), None);
        assert_eq!(program("/usr/bin/python3 -u"), None);
    }
}
