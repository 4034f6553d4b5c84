//! The address of a git remote.

use std::fmt;

use keyfence_policy::HostPattern;
use url::Url;

/// It holds no user and no password, so it can be shown and stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    scheme: &'static str,
    pub host: HostPattern,
    pub port: u16,
    /// Its path on the server, without a leading slash or `.git`.
    pub repository: String,
}

impl Remote {
    /// From a URL, or git's `user@host:path`. `None` for a folder, or a transport that is not judged.
    pub fn parse(address: &str) -> Option<Self> {
        let url = match address.split_once(':')? {
            (_, rest) if rest.starts_with("//") => Url::parse(address),
            (host, path) if host.contains('/') || path.starts_with(':') => return None,
            (host, path) => Url::parse(&format!("ssh://{host}/{path}")),
        };
        let url = url.ok()?;
        let (scheme, usual_port) = match url.scheme() {
            "https" => ("https", 443),
            "http" => ("http", 80),
            "ssh" | "git+ssh" | "ssh+git" => ("ssh", 22),
            _ => return None,
        };
        let (host, path) =
            (url.host_str()?.parse::<HostPattern>().ok()?, url.path().trim_matches('/'));
        let repository = path.strip_suffix(".git").unwrap_or(path).trim_end_matches('/').to_owned();
        let port = url.port().unwrap_or(usual_port);
        let is_usable = !host.is_wildcard() && !host.is_loopback() && !repository.is_empty();
        is_usable.then_some(Self { scheme, host, port, repository })
    }

    pub fn is_ssh(&self) -> bool {
        self.scheme == "ssh"
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let place = keyfence_policy::Destination::new(self.host.as_str(), self.port);
        write!(f, "{}://{place}/{}", self.scheme, self.repository)
    }
}

#[cfg(test)]
mod tests {
    use super::Remote;

    #[test]
    fn each_spelling_comes_to_one_server_and_repository() {
        let parse = |address| Remote::parse(address).map(|remote| remote.to_string());
        for (address, expected) in [
            ("https://me:secret@GitHub.com/acme/app.git/", "https://github.com:443/acme/app"),
            ("git@github.com:acme/app.git", "ssh://github.com:22/acme/app"),
            ("ssh://me@git.test:2222/srv/app/.git", "ssh://git.test:2222/srv/app"),
            ("git.test:/srv/app", "ssh://git.test:22/srv/app"),
        ] {
            assert_eq!(parse(address).as_deref(), Some(expected));
        }
        for address in
            ["../app", "./a:b", "ext::sh -c id", "file:///a", "ssh://*.a.test/b", "https://a.test"]
        {
            assert_eq!(parse(address), None, "{address}");
        }
    }
}
