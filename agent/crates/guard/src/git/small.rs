//! Git's small files: `HEAD`, a `.git` that points elsewhere, and the steps of a rebase.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

/// All of a rebase's commands but `exec`.
const STEPS: &str = "pick p reword r edit e squash s fixup f break b drop d label l reset t merge m \
                     update-ref u noop";

pub fn is_head(content: &[u8]) -> bool {
    let line = content.strip_suffix(b"\n").unwrap_or(content);
    match line.strip_prefix(b"ref: refs/") {
        Some(name) => {
            !name.iter().any(u8::is_ascii_control) && !name.windows(2).any(|pair| pair == b"..")
        }
        None => [40, 64].contains(&line.len()) && line.iter().all(u8::is_ascii_hexdigit),
    }
}

/// Where the `.git` file of a `checkout` leads, if it goes first up and then down. Whatever else may
/// pass through a link.
pub fn pointee(checkout: &Path, content: &[u8]) -> Option<PathBuf> {
    let line = content.strip_prefix(b"gitdir: ")?;
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let (mut path, mut has_descended) = (checkout.to_owned(), false);
    for part in Path::new(OsStr::from_bytes(line)).components() {
        match part {
            Component::ParentDir if has_descended => return None,
            Component::ParentDir => drop(path.pop()),
            Component::CurDir => {}
            _ => {
                path.push(part);
                has_descended = true;
            }
        }
    }
    (!line.iter().any(u8::is_ascii_control)).then_some(path)
}

/// The steps that run no command.
pub fn without_commands(todo: &[u8]) -> Vec<u8> {
    let is_harmless = |line: &&[u8]| {
        let word = line.trim_ascii().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        word.is_empty()
            || word.starts_with(b"#")
            || STEPS.split(' ').any(|step| step.as_bytes() == word)
    };
    todo.split_inclusive(|byte| *byte == b'\n').filter(is_harmless).flatten().copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_a_ref_or_a_commit() {
        assert!(is_head(b"ref: refs/heads/a/b\n") && is_head(&[b'a'; 40]) && is_head(&[b'0'; 64]));
        for other in ["", "ref: HEAD", "ref: refs/../../x", "ref: refs/a\nb", "abc\n"] {
            assert!(!is_head(other.as_bytes()), "{other}");
        }
    }

    #[test]
    fn a_pointer_goes_up_and_then_down() {
        let from = |text: &str| pointee("/p/lib/x".as_ref(), text.as_bytes());
        assert_eq!(from("gitdir: ../../.git/modules/x\n"), Some("/p/.git/modules/x".into()));
        assert_eq!(from("gitdir: /p/.git/worktrees/x"), Some("/p/.git/worktrees/x".into()));
        assert_eq!(from("gitdir: link/../../../.git/modules/x\n"), None);
        assert_eq!(from("gitdir: ../../evil\0/../.git\n"), None);
    }

    #[test]
    fn a_rebase_keeps_its_steps_but_for_commands() {
        let todo = b"pick abc one\nexec evil\n\n# exec\n\t x\tevil\nfixup -C abc\n\x0bexec evil";
        assert_eq!(without_commands(todo), b"pick abc one\n\n# exec\nfixup -C abc\n");
    }
}
