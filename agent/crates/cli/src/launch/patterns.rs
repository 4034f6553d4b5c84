//! The patterns of `--hide` and `--reveal`. They are a `.gitignore`'s, and people type paths too.

use std::path::{Component, Path};

/// Makes `./a`, `../a` and a full path start from the project's top. `folder` is where it was given.
pub fn anchored(pattern: &str, project: &Path, folder: &Path) -> Result<String, String> {
    if pattern.trim().is_empty()
        || pattern.starts_with(['!', '#'])
        || pattern.contains(char::is_control)
    {
        return Err(format!("{pattern:?} is no pattern for files"));
    }
    if !pattern.starts_with("./")
        && !pattern.starts_with("../")
        && !Path::new(pattern).starts_with(project)
    {
        return Ok(pattern.to_owned());
    }
    let mut path = folder.to_owned();
    for part in Path::new(pattern).components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir => drop(path.pop()),
            _ => path.push(part),
        }
    }
    let within = path.strip_prefix(project).ok().filter(|within| *within != Path::new(""));
    Ok(format!("/{}", within.ok_or(format!("{pattern} is not within the project"))?.display()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_becomes_a_pattern_from_the_top() {
        let anchored = |pattern| super::anchored(pattern, "/p".as_ref(), "/p/src".as_ref()).ok();
        for (given, meant) in
            [("*.db", "*.db"), ("/a", "/a"), ("./a", "/src/a"), ("../a/*", "/a/*"), ("/p/a", "/a")]
        {
            assert_eq!(anchored(given).as_deref(), Some(meant));
        }
        assert!(
            ["", "!.env", "a\n!.env", "../../a"].into_iter().all(|bad| anchored(bad).is_none())
        );
    }
}
