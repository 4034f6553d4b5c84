//! A repository's config on its way into a sandbox, and out of one.
//!
//! None of a sandbox's text reaches the host. Its file is read as settings, and those that are harmless
//! are written anew into the host's, so it does not matter if git would read that text otherwise.

use std::collections::{BTreeMap, BTreeSet};

use gix_config::{File, Source, file::Metadata};

use super::{index::Hash, rules::Rules};

/// The section, the subsection and the name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key(String, Option<String>, String);

impl Key {
    fn spelled(&self) -> String {
        let Self(section, subsection, name) = self;
        Vec::from_iter([Some(&**section), subsection.as_deref(), Some(name)].into_iter().flatten())
            .join(".")
    }

    /// As the rules match it, since a subsection may hold anything.
    fn shape(&self) -> String {
        Self(self.0.clone(), self.1.as_ref().map(|_| "_".to_owned()), self.2.clone()).spelled()
    }
}

#[derive(Clone)]
pub struct Config {
    file: File,
    settings: BTreeMap<Key, Vec<String>>,
}

impl Config {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let end: &[u8] = if bytes.is_empty() || bytes.ends_with(b"\n") { b"" } else { b"\n" };
        let (whole, origin) = ([bytes, end].concat(), Metadata::from(Source::Local));
        let file = File::from_bytes_no_includes(&whole, origin, Default::default()).ok()?;
        let mut settings = BTreeMap::<Key, Vec<String>>::new();
        for section in file.sections() {
            for name in BTreeSet::from_iter(section.value_names().map(|name| name.to_lowercase())) {
                let values = match section.value_implicit(&name) {
                    Some(None) => vec!["true".into()],
                    _ => section.values(&name),
                };
                let key = key_in(section.header(), name);
                settings.entry(key).or_default().extend(values.iter().map(ToString::to_string));
            }
        }
        Some(Self { file, settings })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.file.to_bstring().into()
    }

    /// The values of a setting, under any subsection.
    pub fn values<'a>(&'a self, section: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
        let named = self.settings.iter().filter(move |(key, _)| key.0 == section && key.2 == name);
        named.flat_map(|(_, values)| values).map(String::as_str)
    }

    /// Of a setting by its whole name.
    pub fn last_value(&self, spelled: &str) -> Option<&str> {
        let (_, values) = self.settings.iter().find(|(key, _)| key.spelled() == spelled)?;
        values.last().map(String::as_str)
    }

    pub fn hash(&self) -> Hash {
        match self.values("extensions", "objectformat").last() {
            Some("sha256") => Hash::Sha256,
            _ => Hash::Sha1,
        }
    }

    fn get(&self, key: &Key) -> &[String] {
        self.settings.get(key).map_or(&[], Vec::as_slice)
    }

    fn set(&mut self, key: &Key, values: &[String]) -> Option<()> {
        let sections = self.file.sections_and_ids();
        let ours = sections.filter(|(section, _)| key_in(section.header(), key.2.clone()) == *key);
        for id in Vec::from_iter(ours.map(|(_, id)| id)) {
            let mut section = self.file.section_mut_by_id(id)?;
            while section.remove(&key.2).is_some() {}
            if values.is_empty() && section.num_values() == 0 {
                self.file.remove_section_by_id(id);
            }
        }
        for value in values {
            let section =
                self.file.section_mut_or_create_new(&key.0, key.1.as_deref().map(Into::into));
            section.ok()?.push(&key.2, value.as_str()).ok()?;
        }
        match values {
            [] => self.settings.remove(key),
            _ => self.settings.insert(key.clone(), values.to_vec()),
        };
        Some(())
    }

    /// The settings in which `newer` differs.
    fn changes<'a>(&'a self, newer: &'a Self) -> Vec<&'a Key> {
        let keys = BTreeSet::from_iter(self.settings.keys().chain(newer.settings.keys()));
        keys.into_iter().filter(|key| self.get(key) != newer.get(key)).collect()
    }

    /// The host's config, as a sandbox may see it.
    pub fn without_secrets(&self, rules: &Rules) -> Option<Self> {
        let mut shown = self.clone();
        for (key, values) in &self.settings {
            let is_withheld = rules.withheld.matches(key.shape())
                || key.1.as_ref().is_some_and(|name| without_login(name) != *name);
            let kept = values.iter().filter(|_| !is_withheld).map(|value| without_login(value));
            let kept = Vec::from_iter(kept);
            if kept != *values {
                shown.set(key, &kept)?;
            }
        }
        Some(shown)
    }

    /// With the changes that lead from `before` to `after`.
    pub fn with_changes(mut self, before: &Self, after: &Self) -> Option<Self> {
        before.changes(after).into_iter().try_for_each(|key| self.set(key, after.get(key)))?;
        Some(self)
    }

    /// The host's config with the harmless changes in a sandbox's, and the names of the others. `added`
    /// remembers the URLs that came from that sandbox, which it may change again.
    pub fn with_harmless(
        mut self,
        theirs: &Self,
        rules: &Rules,
        added: &mut BTreeSet<String>,
    ) -> Option<(Self, Vec<String>)> {
        let (seen, mut refused) = (self.without_secrets(rules)?, Vec::new());
        let mut changes = seen.changes(theirs);
        // A remote must be there before a branch names it, and until no branch does.
        let is_url = |key: &Key| rules.settings.url.matches(key.shape());
        changes.sort_by_key(
            |key| if is_url(key) { 2 * u8::from(theirs.get(key).is_empty()) } else { 1 },
        );
        for key in changes {
            let values = theirs.get(key);
            if !self.is_harmless(key, values, rules, added) {
                refused.push(key.spelled());
                continue;
            }
            added.extend(is_url(key).then(|| key.spelled()));
            self.set(key, values)?;
        }
        Some((self, refused))
    }

    /// What may stay of a config that a sandbox wrote from the start.
    pub fn trimmed(&self, rules: &Rules) -> Option<Self> {
        let mut kept = Self::parse(b"")?;
        let of_format =
            self.settings.iter().filter(|(key, _)| rules.settings.format.matches(key.shape()));
        let is_word = |value: &String| value.chars().all(|c| c.is_ascii_alphanumeric());
        for (key, values) in of_format.filter(|(_, values)| values.iter().all(is_word)) {
            kept.set(key, values)?;
        }
        Some(kept.with_harmless(self, rules, &mut BTreeSet::new())?.0)
    }

    pub fn says_the_same_as(&self, other: &Self) -> bool {
        self.settings == other.settings
    }

    fn is_harmless(
        &self,
        key: &Key,
        values: &[String],
        rules: &Rules,
        added: &BTreeSet<String>,
    ) -> bool {
        let (shape, known) = (key.shape(), &rules.settings);
        let is_remote = |name: &str| {
            !self.get(&Key("remote".into(), Some(name.into()), "url".into())).is_empty()
        };
        let is_text = |text: &String| {
            !text.starts_with('-')
                && !text.contains(|c: char| c.is_control() || "\\\"\u{fffd}".contains(c))
        };
        if !values.iter().chain(&key.1).all(is_text) {
            false
        } else if known.url.matches(&shape) {
            let named =
                ["remote", "pushremote"].into_iter().flat_map(|name| self.values("branch", name));
            let is_needed =
                key.0 == "remote" && named.into_iter().any(|name| Some(name) == key.1.as_deref());
            // A remote called like a URL would take the place of that URL.
            let is_name =
                key.0 != "remote" || key.1.as_ref().is_some_and(|name| !name.contains([':', '/']));
            (self.get(key).is_empty() || added.contains(&key.spelled()))
                && is_name
                && values.iter().all(|url| is_elsewhere(url))
                && !(values.is_empty() && is_needed)
        } else if known.remote.matches(&shape) {
            values.iter().all(|name| name == "." || is_remote(name))
        } else if known.refspec.matches(&shape) {
            let is_tracking = |spec: &String| {
                spec.split_once(':')
                    .is_some_and(|(_, to)| to.starts_with("refs/remotes/") && !to.contains(':'))
            };
            key.1.as_deref().is_some_and(is_remote)
                && !values.is_empty()
                && values.iter().all(is_tracking)
                || values.is_empty()
                    && added.contains(&Key(key.0.clone(), key.1.clone(), "url".into()).spelled())
        } else {
            known.text.matches(&shape)
        }
    }
}

fn key_in(header: gix_config::file::section::HeaderRef, name: String) -> Key {
    let subsection = header.subsection_name().map(ToString::to_string);
    Key(header.name().to_string().to_lowercase(), subsection, name)
}

/// Whether git reaches a URL over the network, with nothing in it that ssh could take for an option.
fn is_elsewhere(url: &str) -> bool {
    let place = match url.split_once("://") {
        Some(("https" | "http" | "ssh" | "git", rest)) => rest.split('/').next(),
        Some(_) => None,
        None => url
            .split_once(':')
            .filter(|(_, path)| !path.starts_with([':', '-']))
            .map(|(host, _)| host),
    };
    let is_plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:".contains(c))
    };
    place.is_some_and(|place| place.splitn(2, '@').all(is_plain)) && without_login(url) == url
}

/// Leaves out the login of each web address in `text`.
fn without_login(text: &str) -> String {
    let (mut rest, mut kept) = (text, String::new());
    while let Some((before, after)) = rest.split_once("://") {
        let authority = after.split(['/', ' ']).next().unwrap_or(after);
        let is_secret = |login: &str| {
            before.ends_with("http") || before.ends_with("https") || login.contains(':')
        };
        let login = authority.rsplit_once('@').filter(|(login, _)| is_secret(login));
        kept.extend([before, "://"]);
        rest = login.and_then(|(login, _)| after.get(login.len() + 1..)).unwrap_or(after);
    }
    kept + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOST: &str = "# Mine.\n[core]\n\tbare = false\n[remote \"origin\"]\n\turl = https://me:token@a.example/x\n\
                        [http]\n\textraHeader = Authorization: token\n";

    /// The host's config after a sandbox has edited its own, and what was refused.
    fn after(edit: impl Fn(String) -> String) -> (String, String) {
        let (rules, host) = (Rules::load().unwrap(), Config::parse(HOST.as_bytes()).unwrap());
        let seen = String::from_utf8(host.without_secrets(&rules).unwrap().to_bytes()).unwrap();
        assert!(!seen.contains("token") && seen.contains("https://a.example/x"), "{seen}");
        let theirs = Config::parse(edit(seen).as_bytes()).unwrap();
        let (host, refused) = host.with_harmless(&theirs, &rules, &mut BTreeSet::new()).unwrap();
        (String::from_utf8(host.to_bytes()).unwrap(), refused.join(" "))
    }

    #[test]
    fn tracking_and_new_remotes_reach_the_host_and_its_secrets_stay() {
        let added = "[remote \"up\"]\n\turl = git@b.example:y.git\n\tfetch = +refs/heads/*:refs/remotes/up/*\n\
                     [branch \"a/b\"]\n\tmerge = refs/heads/a/b\n\tremote = up\n";
        assert_eq!(after(|seen| seen + added), (format!("{HOST}{added}"), String::new()));
        assert_eq!(after(|seen| seen), (HOST.into(), String::new()));
    }

    #[test]
    fn nothing_that_names_a_program_or_a_local_repository_does() {
        for (section, line, key) in [
            ("core", "fsmonitor = evil", "core.fsmonitor"),
            ("include", "path = ../evil", "include.path"),
            ("alias", "st = !evil", "alias.st"),
            ("remote \"origin\"", "url = https://b.example/x", "remote.origin.url"),
            ("remote \"origin\"", "uploadpack = evil", "remote.origin.uploadpack"),
            ("remote \"origin\"", "fetch = +refs/heads/*:refs/heads/*", "remote.origin.fetch"),
            ("remote \"x\"", "url = ./evil", "remote.x.url"),
            ("remote \"x\"", "url = ./a:b", "remote.x.url"),
            ("remote \"x\"", "url = file:///evil", "remote.x.url"),
            ("remote \"x\"", "url = ext::evil", "remote.x.url"),
            ("remote \"x\"", "url = ssh://-oProxyCommand=evil/x", "remote.x.url"),
            ("remote \"x\"", "url = ssh://`evil`/x", "remote.x.url"),
            (
                "remote \"https://a.example/y\"",
                "url = https://b.example/y",
                "remote.https://a.example/y.url",
            ),
            ("branch \"x\"", "remote = evil", "branch.x.remote"),
            ("branch \"x\"", "mergeoptions = -s evil", "branch.x.mergeoptions"),
            ("user", "name = \"a\\n[core]\\nfsmonitor = evil\"", "user.name"),
        ] {
            let outcome = after(|seen| format!("{seen}[{section}]\n{line}\n"));
            assert_eq!(outcome, (HOST.into(), key.into()));
        }
        assert_eq!(after(|_| String::new()), (HOST.into(), "core.bare remote.origin.url".into()));
    }
}
