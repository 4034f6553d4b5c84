//! `keyfence.yaml`. A clone or a sandbox can write it, so it counts only as its user last approved it.

use std::{
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use http::Method;
use keyfence_api::Trusted;
use keyfence_policy::{
    Policy,
    document::{self, Document},
};
use keyfence_provider::profile::expand_home;
use keyfence_sandbox::pattern::open_regular;

use super::route;
use crate::{
    client::Client,
    host::{Exposed, Private, person},
    known::Known,
    launch::{FEWEST_PIDS, Options, patterns},
    offline::parse_policy,
    output::escaped_lines,
};

pub const NAME: &str = "keyfence.yaml";

/// Read once, so that what is used is what was shown and checked.
pub struct ProjectFile {
    project: PathBuf,
    pub options: Options,
    pub policy: Option<Policy>,
    trusted: Trusted,
}

impl ProjectFile {
    pub fn read(project: &Path) -> Result<Option<Self>> {
        let path = project.join(NAME);
        if path.symlink_metadata().is_err() {
            let misnamed = path.with_extension("yml");
            ensure!(!misnamed.exists(), "{} must be called {NAME}", misnamed.display());
            return Ok(None);
        }
        Self::parse(project, &read(project, &path)?).map(Some)
    }

    pub fn parse(project: &Path, text: &[u8]) -> Result<Self> {
        Self::parse_with(project, text, |file| read(project, file))
    }

    /// `policy_text` gives the content of the policy that `text` names.
    pub fn parse_with(
        project: &Path,
        text: &[u8],
        policy_text: impl FnOnce(&Path) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let document = Document::parse(&project.join(NAME).display().to_string(), text)?;
        let mut options = document.decode::<Option<Options>>()?.unwrap_or_default();
        let enough = options.pids.is_none_or(|pids| pids >= FEWEST_PIDS);
        ensure!(enough, document.error(&["pids"], format_args!("must be at least {FEWEST_PIDS}")));
        let home = person::own_home();
        for path in options.paths_mut() {
            let named = if *path == Path::new("~") {
                home.clone()
            } else {
                expand_home(&path.to_string_lossy(), &home)
            };
            *path = project.join(named).components().collect();
        }

        for (key, patterns) in [("hide", &mut options.hide), ("reveal", &mut options.reveal)] {
            for pattern in patterns {
                *pattern = patterns::anchored(pattern, project, project)
                    .map_err(|why| document.error(&[key], why))?;
            }
        }

        let (mut digest, mut policy) = (boring::sha::sha256(text).to_vec(), None);
        if let Some(file) = &options.policy {
            let text = policy_text(file)?;
            digest.extend(boring::sha::sha256(&text));
            policy = Some(parse_policy(file, &text)?);
        }
        let digest = boring::sha::sha256(&digest).map(|byte| format!("{byte:02x}")).concat();
        let trusted = Trusted { digest, max_tokens: options.max_tokens.map(|tokens| tokens.0) };
        Ok(Self { project: project.to_owned(), options, policy, trusted })
    }

    pub fn is(&self, approved: Option<&Trusted>) -> bool {
        approved.is_some_and(|it| it.digest == self.trusted.digest)
    }

    pub fn trust(&self, client: &Client) -> Result<()> {
        client.send(Method::PUT, &route("/trusted", &self.project), &self.trusted)
    }

    /// All that it grants, in plain words.
    pub fn describe(&self, client: &Client) -> Result<String> {
        let known = Known::ask_about(client, &self.options.providers)?;
        let provider = |name: &String| {
            let name = known.with_level(name);
            let Some(profile) = known.profile(&name) else {
                return format!("use your provider '{name}', which does not exist yet");
            };
            let mut hosts = Vec::from_iter(
                profile.endpoints.iter().map(|endpoint| endpoint.address.trim_end_matches(":443")),
            );
            hosts.dedup();
            format!("use the provider '{name}', {}: {}", profile.description, hosts.join(", "))
        };
        let private = Private::load()?.resolved(&[]);
        let mut lines = Vec::from_iter(self.options.providers.iter().map(provider));
        lines.extend(
            self.options
                .flags()
                .into_iter()
                .filter_map(|(flag, value)| grant(flag, &value.unwrap_or_default(), &private)),
        );
        lines.extend(
            self.options.without.iter().map(|part| format!("do without the part '{part}'")),
        );
        let before = approved(client, &self.project)?.and_then(|it| it.max_tokens);
        let lifted =
            before.filter(|before| self.trusted.max_tokens.is_none_or(|now| now > *before));
        lines.extend(lifted.map(|most| format!("GO PAST the {most} tokens that you last trusted")));
        lines.extend(self.policy.iter().flat_map(|policy| {
            Vec::from_iter(document::write(policy).lines().map(|line| format!("  | {line}")))
        }));

        let path = self.project.join(NAME);
        let heading = format!(
            "{} {}",
            path.display(),
            if lines.is_empty() { "grants nothing." } else { "lets `keyfence run`:" }
        );
        let lines = lines.into_iter().map(|line| format!("  {line}"));
        Ok(escaped_lines(&Vec::from_iter([heading].into_iter().chain(lines))))
    }
}

/// Whether a file that is not valid seems meant to hide something.
pub fn may_hide(project: &Path) -> bool {
    let path = project.join(NAME);
    let mut texts =
        [path.with_extension("yml"), path].into_iter().flat_map(|it| read(project, &it));
    texts.any(|text| String::from_utf8_lossy(&text).contains("hide"))
}

/// What the user last approved in this project.
pub fn approved(client: &Client, project: &Path) -> Result<Option<Trusted>> {
    client.get(&route("/trusted", project))
}

fn grant(flag: &str, value: &str, private: &Private) -> Option<String> {
    let real = Path::new(value).canonicalize().unwrap_or_else(|_| value.into());
    let link = if real == Path::new(value) {
        String::new()
    } else {
        format!(", which is {}", real.display())
    };
    let warning = if private.touches(&real) { ", WHERE YOUR SECRETS ARE KEPT" } else { "" };
    let path = format!("{value}{link}{warning}");
    Some(match flag {
        "--provider" => return None,
        "--read" => format!("read {path}"),
        "--write" => format!("WRITE {path}"),
        "--home" => format!("WRITE {path}, as its home"),
        "--policy" => format!("do what the policy in {value} allows, shown below"),
        "--env" if value.contains('=') => format!("set {value}"),
        "--env" => format!("HOLD the value of your variable {value}"),
        "--host-port" => format!("reach port {value} of this machine"),
        "--publish" => format!("serve on this machine's loopback: {value}"),
        "--push" | "--force-push" => {
            match (flag.trim_start_matches('-'), value.strip_prefix('!')) {
                (verb, Some(branches)) => format!("never {verb} to {branches}"),
                (verb, None) => {
                    format!("{} to the branches {value} of your remotes", verb.to_uppercase())
                }
            }
        }
        "--debuggers" => {
            "trace its own processes, so that any of them can act as any binary".to_owned()
        }
        "--ask" => "ask you about requests that no rule allows".to_owned(),
        "--max-tokens" => format!("use no more than {value} tokens of models"),
        "--guard" => "run under the guard".to_owned(),
        "--no-guard" => {
            "run WITHOUT THE GUARD: read the project's secrets, and plant git hooks".to_owned()
        }
        "--hide" => format!("hide the files {value}"),
        "--reveal" => format!("READ AND WRITE the secret files {value}"),
        "--user" => format!("run as the user {value}"),
        _ => format!("have {flag} {value}"),
    })
}

/// With the user's rights, and not through a link that leads out of the project.
pub fn read(project: &Path, path: &Path) -> Result<Vec<u8>> {
    let attempt = || -> io::Result<Vec<u8>> {
        let (real, mut bytes) = (Exposed::new([project.to_owned()]).walk(path)?.real, Vec::new());
        open_regular(&real)?
            .take(document::MAX_BYTES as u64 + 1)
            .read_to_end(&mut bytes)
            .map(|_| bytes)
    };
    person::with_their_rights(|| {
        attempt().with_context(|| format!("cannot read {}", path.display()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(yaml: &str) -> Result<String> {
        let options = ProjectFile::parse("/work/app".as_ref(), yaml.as_bytes())?.options;
        let words = options
            .flags()
            .into_iter()
            .flat_map(|(flag, value)| [flag.to_owned()].into_iter().chain(value));
        Ok(Vec::from_iter(words).join(" "))
    }

    #[test]
    fn the_file_says_what_the_flags_say() {
        let yaml = "providers: [github, npm]\nread: [./docs/, /srv]\nenv: [A=1, B]\nhost_ports: [5432]\n\
                    publish: [3000, '8080:80']\nmemory: 4096m\npids: 64\nprove: strict\ndebuggers: true";
        assert_eq!(
            flags(yaml).unwrap(),
            "--provider github,npm --read /work/app/docs --read /srv --env A=1 --env B --host-port 5432 \
             --publish 3000 --publish 8080:80 --memory 4G --pids 64 --prove strict --debuggers"
        );
        assert_eq!(flags("# Nothing yet.\n").unwrap(), "");
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (yaml, expected) in [
            ("\nprovidres: [a]", "providers"),
            ("\npublish: [http]", "PORT or LOCAL:PORT"),
            ("\nmemory: 4", "at least 8M"),
            ("\npids: 2", "at least 8"),
            ("\nwithout: [tools]", "toolchains"),
        ] {
            let message = flags(yaml).unwrap_err().to_string();
            assert!(
                message.contains("keyfence.yaml:2:") && message.contains(expected),
                "{message}"
            );
        }
    }

    #[test]
    fn the_published_schema_is_current() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../docs/keyfence.schema.json");
        let mut schema = schemars::schema_for!(Options);
        schema.insert("title".into(), NAME.into());
        let current = format!("{:#}\n", schema.to_value());
        if std::env::var_os("KEYFENCE_UPDATE_SCHEMAS").is_some() {
            std::fs::write(&path, &current).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == current,
            "run this test with KEYFENCE_UPDATE_SCHEMAS=1"
        );
    }
}
