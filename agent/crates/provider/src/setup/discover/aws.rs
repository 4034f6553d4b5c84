//! The keys, role and region that the AWS command line would use.

use std::collections::BTreeMap;

use super::Search;
use crate::profile::{Config, Profile, material};
use crate::stored::ProviderError;

const PROFILE: &str = "profile";
const REGION: &str = "aws_region";
/// In the files. The variables are the same in capitals.
const KEYS: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];
/// With one of these, a profile gets its keys in a way that only the AWS tools know.
const OTHER_SOURCES: [&str; 7] = [
    "credential_process",
    "credential_source",
    "login_session",
    "mfa_serial",
    "sso_session",
    "sso_start_url",
    "web_identity_token_file",
];

type Section = BTreeMap<String, String>;

impl Search<'_> {
    pub(super) fn aws(&mut self, profile: &Profile, config: &Config) -> Result<(), ProviderError> {
        let Some(at) = profile.aws_keys() else { return Ok(()) };
        let names = [Some(at.id), Some(at.secret), at.token]
            .map(|index| Some(profile.credentials.get(index?)?.name.as_str()));
        let parts = || names.into_iter().zip(KEYS).filter_map(|(name, key)| Some((name?, key)));
        let asked = config.get(PROFILE).cloned();
        let others = profile.alternatives().flat_map(|(_, other)| &other.env_vars);
        let mut variables = others.map(String::as_str).chain(["AWS_ACCESS_KEY_ID"]);
        let from_variables = asked.is_none() && variables.any(|name| self.variable(name).is_some());
        let named = asked.or_else(|| self.first_of(["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]));
        let name = named.as_deref().unwrap_or("default");

        let sections = match self.sections() {
            // They would give only the region.
            Err(_) if from_variables => BTreeMap::new(),
            sections => sections?,
        };
        let own = sections.get(name);
        let region = self.first_of(["AWS_REGION", "AWS_DEFAULT_REGION"]);
        let region = region.or_else(|| own?.get("region").cloned());
        if !config.keys().any(|key| key.eq_ignore_ascii_case(REGION)) {
            self.result.config.extend(region.map(|region| (REGION.to_owned(), region)));
        }
        let refused = |problem: String| ProviderError::Value {
            key: format!("the AWS profile {name:?}"),
            problem,
        };
        let Some(own) = own.filter(|_| !from_variables) else {
            if named.is_some() && !from_variables {
                return Err(refused("is in neither the config nor the credentials file".into()));
            }
            for (credential, key) in parts() {
                self.variables(credential, &[key.to_uppercase()]);
            }
            return Ok(());
        };

        let source = key_source(&sections, name, own).map_err(|how| {
            refused(format!(
                "{how}, which Keyfence cannot follow. Run `eval \"$(aws configure \
                 export-credentials --profile NAME --format env)\"`, and try again without \
                 `--config profile`; those keys last until they expire"
            ))
        })?;
        for (credential, key) in parts() {
            if let Some(value) = source.get(key) {
                self.keep(credential, value.as_str().into(), format!("the AWS profile {name}"));
            }
        }
        for (theirs, ours) in [
            ("role_arn", material::ROLE_ARN),
            ("external_id", material::EXTERNAL_ID),
            ("role_session_name", material::SESSION_NAME),
        ] {
            self.result.config.extend(own.get(theirs).map(|value| (ours.into(), value.clone())));
        }
        self.result.config.extend(named.map(|name| (PROFILE.to_owned(), name)));
        Ok(())
    }

    fn first_of(&self, variables: [&str; 2]) -> Option<String> {
        variables.into_iter().find_map(|name| self.variable(name))
    }

    /// By profile. The credentials file wins over the config file.
    fn sections(&mut self) -> Result<BTreeMap<String, Section>, ProviderError> {
        let config = self.text(&self.named_by("AWS_CONFIG_FILE", "~/.aws/config"))?;
        let credentials =
            self.text(&self.named_by("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"))?;
        let in_config = settings(&config).filter_map(|(heading, key, value)| {
            let named = heading.strip_prefix("profile ").map(|name| name.trim().trim_matches('"'));
            Some((named.or((heading == "default").then_some(heading))?, key, value))
        });
        let mut sections = BTreeMap::<String, Section>::new();
        for (name, key, value) in in_config.chain(settings(&credentials)) {
            sections.entry(name.to_owned()).or_default().insert(key.to_lowercase(), value.into());
        }
        Ok(sections)
    }
}

/// The section with the keys: the profile's own, or those that assume its role.
fn key_source<'a>(
    sections: &'a BTreeMap<String, Section>,
    name: &str,
    own: &'a Section,
) -> Result<&'a Section, String> {
    let check =
        |section: &Section| match OTHER_SOURCES.iter().find(|key| section.contains_key(**key)) {
            Some(key) => Err(format!("gets its keys through `{key}`")),
            None => Ok(()),
        };
    check(own)?;
    if !own.contains_key("role_arn") {
        return Ok(own);
    }
    let from = own.get("source_profile").and_then(|from| sections.get_key_value(from));
    let (from, source) = from.ok_or("has a role but no source profile")?;
    check(source)?;
    if from != name && source.contains_key("role_arn") {
        return Err("assumes one role through another".into());
    }
    Ok(source)
}

/// Each heading, key and value. A line that is indented beneath a key belongs to that key.
fn settings(ini: &str) -> impl Iterator<Item = (&str, &str, &str)> {
    let (mut heading, mut depth) = ("", usize::MAX);
    ini.lines().filter_map(move |line| {
        let (text, indent) = (line.trim(), line.len() - line.trim_start().len());
        if let Some((name, _)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            (heading, depth) = (name.trim(), usize::MAX);
            return None;
        }
        let (key, value) =
            text.split_once('=').filter(|_| indent <= depth && !text.starts_with(['#', ';']))?;
        depth = indent;
        Some((heading, key.trim(), value.trim())).filter(|(.., value)| !value.is_empty())
    })
}
