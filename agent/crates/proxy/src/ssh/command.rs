//! The commands that pass over SSH: git's own, each for one plainly named repository.

use std::fmt;

const SERVICES: [&str; 3] = ["upload-pack", "upload-archive", "receive-pack"];

#[derive(Debug, PartialEq, Eq)]
pub struct Command {
    service: &'static str,
    pub repository: String,
}

impl Command {
    pub fn parse(text: &[u8]) -> Result<Self, &'static str> {
        const OTHER: &str = "only git's fetch and push pass over SSH";
        let rest = str::from_utf8(text).ok().and_then(|text| text.strip_prefix("git"));
        let rest = rest.and_then(|rest| rest.strip_prefix(['-', ' '])).ok_or(OTHER)?;
        let (service, quoted) = rest.split_once(' ').ok_or(OTHER)?;
        let service = SERVICES.into_iter().find(|known| *known == service).ok_or(OTHER)?;
        let path = quoted.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
        let path = path.filter(|path| is_plain(path)).ok_or(
            "a repository's path may hold only letters, digits and `/._-+@~`, and no `..`",
        )?;
        Ok(Self { service, repository: path.to_owned() })
    }

    pub fn pushes(&self) -> bool {
        self.service == "receive-pack"
    }

    /// A fetch from the same repository.
    pub fn fetch(&self) -> Self {
        Self { service: "upload-pack", repository: self.repository.clone() }
    }
}

/// Whether it means the same to a shell, to git's options and to the policy.
fn is_plain(path: &str) -> bool {
    let inner = path.strip_prefix('/').unwrap_or(path);
    let mut segments = inner.strip_suffix('/').unwrap_or(inner).split('/');
    path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-+@~".contains(&byte))
        && !inner.starts_with('-')
        && segments.all(|segment| !matches!(segment, "" | "." | ".."))
}

/// As the remote gets it. The client's own spelling is never passed on.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "git-{} '{}'", self.service, self.repository)
    }
}

#[cfg(test)]
mod tests {
    use super::Command;

    #[test]
    fn only_gits_commands_pass_and_only_with_one_plain_path() {
        let parse = |text: &str| Command::parse(text.as_bytes()).map(|parsed| parsed.to_string());
        assert_eq!(parse("git upload-pack '~me/a.git/'").unwrap(), "git-upload-pack '~me/a.git/'");
        assert_eq!(parse("git-receive-pack '/srv/a'").unwrap(), "git-receive-pack '/srv/a'");
        for text in [
            "id",
            "git-lfs-authenticate 'a' upload",
            "git-upload-pack a",
            "git-upload-pack 'a'; id; echo 'b'",
            "git-upload-pack 'a' 'b'",
            "git-upload-pack '--help'",
            "git-upload-pack 'a/../b'",
            "git-upload-pack 'a/%2e%2e/b'",
            "git-upload-pack '/'",
            "git-upload-pack 'a\n'",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
