//! What the types alone cannot refuse in a profile, and what deserves a warning.

mod credential;

use std::collections::HashSet;
use std::fmt;

use http::{HeaderName, HeaderValue, Method};
use keyfence_policy::document::{Document, Error, Position};
use serde::{Deserialize, Serialize};

use super::{Probe, Profile, Slot};
use crate::secret::placeholder::is_name_byte;

/// Something in a valid profile that its author may not have meant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warning {
    pub file: String,
    pub position: Position,
    pub message: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.position, self.message)
    }
}

/// For profiles, providers and credentials. A name goes into URLs, entries and terminals.
pub(crate) fn is_name(name: &str) -> bool {
    name.len() <= 63
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| is_name_byte(byte) || b"-.".contains(&byte))
}

fn is_variable(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit()) && name.bytes().all(is_name_byte)
}

pub(super) fn check(
    profile: &Profile,
    file: &str,
    document: &Document,
) -> Result<Vec<Warning>, Error> {
    let mut checker = Checker { profile, file, document, warnings: Vec::new() };
    checker.labels()?;
    checker.variables()?;
    for (index, credential) in profile.credentials.iter().enumerate() {
        checker.credential(&format!("credentials/{index}"), credential)?;
    }
    checker.levels()?;
    checker.reach();
    checker.inference()?;
    checker.verification()?;
    Ok(checker.warnings)
}

/// A place in the document is written as keys and indices with slashes between.
struct Checker<'a> {
    profile: &'a Profile,
    file: &'a str,
    document: &'a Document,
    warnings: Vec<Warning>,
}

impl Checker<'_> {
    fn error(&self, at: &str, problem: impl fmt::Display) -> Error {
        self.document.error(&at.split('/').collect::<Vec<_>>(), problem)
    }

    fn require(&self, condition: bool, at: &str, problem: impl fmt::Display) -> Result<(), Error> {
        if condition { Ok(()) } else { Err(self.error(at, problem)) }
    }

    fn warn_if(&mut self, condition: bool, at: &str, message: impl fmt::Display) {
        if condition {
            let position = self.document.position(&at.split('/').collect::<Vec<_>>());
            self.warnings.push(Warning {
                file: self.file.into(),
                position,
                message: message.to_string(),
            });
        }
    }

    fn labels(&self) -> Result<(), Error> {
        let profile = self.profile;
        self.require(
            is_name(&profile.id),
            "id",
            "a profile's `id` is 1 to 63 letters, digits, `-`, `_` or `.`",
        )?;
        self.require(
            !(profile.credentials.is_empty()
                && profile.endpoints.is_empty()
                && profile.own_keys.is_none()
                && profile.inference.is_none()
                && profile.own_settings().next().is_none()
                && profile.files.is_empty()),
            "id",
            "a profile needs `credentials`, `endpoints` or `inference`",
        )?;
        for name in profile.discovery.iter().flat_map(|discovery| &discovery.credentials) {
            let known = profile.credentials.iter().any(|credential| credential.name == *name);
            self.require(known, "discovery", format_args!("there is no credential `{name}`"))?;
        }
        self.require(
            !profile.requires_any || !profile.credentials.is_empty(),
            "requires_any",
            "`requires_any` needs `credentials`",
        )?;
        let of_layouts = profile.self_hosted.layouts.iter().flat_map(|layout| &layout.moves);
        for (index, step) in profile.self_hosted.moves.iter().chain(of_layouts).enumerate() {
            let fits =
                step.under.is_empty() || step.under.starts_with('/') && !step.under.ends_with('/');
            self.require(
                fits,
                &format!("self_hosted/moves/{index}"),
                "`under` is a path such as /api/v3",
            )?;
        }
        Ok(())
    }

    fn levels(&self) -> Result<(), Error> {
        let profile = self.profile;
        for (place, (name, level)) in profile.levels.iter().enumerate() {
            let at = &format!("levels/{name}");
            self.require(
                is_name(name),
                at,
                "a level's name is 1 to 63 letters, digits, `-`, `_` or `.`",
            )?;
            self.require(
                !level.endpoints.is_empty() || place + 1 == profile.levels.len(),
                at,
                "a level with no `endpoints` is the whole profile, so it must come last",
            )?;
            for (index, list) in level.endpoints.iter().enumerate() {
                let mut own = profile.endpoints.iter().filter(|own| own.is_inspected());
                self.require(
                    !list.rules.is_empty() && own.any(|own| super::level::is_for(list, own)),
                    &format!("{at}/endpoints/{index}"),
                    "a level's endpoint has `rules`, and otherwise only the `host`, `port`, `path` and \
                     `protocol` of one of the profile's inspected endpoints",
                )?;
            }
        }
        self.require(
            profile.levels.is_empty() || profile.inference.is_none(),
            "levels",
            "`levels` cannot narrow an `inference` route, so a profile cannot have both",
        )?;
        let is_known = profile.run_level.iter().all(|name| profile.levels.contains_key(name));
        self.require(is_known, "run_level", "`run_level` must name one of `levels`")
    }

    fn variables(&self) -> Result<(), Error> {
        let profile = self.profile;
        let mut seen = HashSet::new();
        let secret = profile.credentials.iter().enumerate().flat_map(|(index, credential)| {
            credential
                .env_vars
                .iter()
                .map(move |name| (format!("credentials/{index}/env_vars"), name))
        });
        let plain = (profile.env.keys().map(|name| ("env".into(), name)))
            .chain(profile.environment.config.keys().map(|name| ("environment".into(), name)))
            .chain(
                profile
                    .files
                    .iter()
                    .flat_map(|file| &file.env_var)
                    .map(|name| ("files".into(), name)),
            );
        for name in profile.discovery.iter().flat_map(|discovery| &discovery.config_env_vars) {
            let free = is_variable(name) && secret.clone().all(|(_, taken)| taken != name);
            let problem = format_args!("`{name}` must be a variable that holds no credential");
            self.require(free, "discovery/config_env_vars", problem)?;
        }
        for (index, file) in profile.files.iter().enumerate() {
            let at = &format!("files/{index}");
            let is_first = profile.files.iter().take(index).all(|other| other.path != file.path);
            let problem =
                "a file's `path` is a name of its own, of letters, digits, `-`, `_` or `.`";
            self.require(is_name(&file.path) && is_first, at, problem)?;
            let problem = "a file's `content` can refer only to `{{config.KEY}}`";
            self.require(file.keys().all(|key| key.is_some()), at, problem)?;
        }
        for (at, name) in secret.clone().chain(plain) {
            self.require(
                is_variable(name),
                &at,
                format_args!("`{name}` is not a variable's name"),
            )?;
            self.require(seen.insert(name), &at, format_args!("variable `{name}` is set twice"))?;
        }
        for (at, env) in [("env", &profile.env), ("self_hosted/env", &profile.self_hosted.env)] {
            for (name, value) in env {
                let free = is_variable(name) && secret.clone().all(|(_, taken)| taken != name);
                self.require(free, at, format_args!("`{name}` cannot be set here"))?;
                self.require(!value.contains('\0'), at, format_args!("`{name}` holds a NUL byte"))?;
            }
        }
        Ok(())
    }

    fn reach(&mut self) {
        let profile = self.profile;
        self.warn_if(
            profile.binaries.is_empty()
                && !profile.endpoints.is_empty()
                && profile.inference.is_none(),
            "endpoints",
            "there are no `binaries`, so no program can use these endpoints",
        );
        for (index, endpoint) in profile.endpoints.iter().enumerate() {
            let at = &format!("endpoints/{index}");
            let unseen = !endpoint.is_inspected() && !endpoint.allow_uninspected_credentials;
            self.warn_if(
                unseen && !profile.credentials.is_empty(),
                at,
                format_args!(
                    "{endpoint} is not inspected, so no credential is added there; give it a \
                     `protocol`, or say `allow_uninspected_credentials: true`"
                ),
            );
            let message =
                format!("{endpoint} has neither `access` nor `rules`, so it allows nothing");
            self.warn_if(endpoint.grants_nothing(), at, message);
            let message = "`credential_binding` has no effect in a profile";
            self.warn_if(endpoint.bound_provider().is_some(), at, message);
        }
        let is_open = |path: &str| path.trim_start_matches(['/', '*']).is_empty();
        self.warn_if(
            !profile.credentials.is_empty()
                && profile.binaries.iter().any(|b| is_open(b.path().as_str())),
            "binaries",
            "every program in a sandbox will get the credential",
        );
    }

    fn inference(&mut self) -> Result<(), Error> {
        let profile = self.profile;
        let Some(inference) = &profile.inference else {
            let message = "without an `inference` block, there is no route through inference.local";
            self.warn_if(profile.inference_capable, "inference_capable", message);
            return Ok(());
        };
        self.require(
            !inference.protocols.is_empty(),
            "inference/protocols",
            "`protocols` is empty",
        )?;
        self.require(
            inference
                .merged_headers
                .iter()
                .all(|name| inference.default_headers.contains_key(name)),
            "inference/merged_headers",
            "each of `merged_headers` must be one of `default_headers`",
        )?;
        for (name, value) in &inference.default_headers {
            let valid = HeaderName::try_from(name).is_ok_and(|name| !Slot::frames_request(&name))
                && HeaderValue::try_from(value).is_ok();
            let problem = format!("`{name}` cannot be a default header, or not with that value");
            self.require(valid, "inference/default_headers", problem)?;
        }
        Ok(())
    }

    fn verification(&self) -> Result<(), Error> {
        let Some(verification) = &self.profile.verification else { return Ok(()) };
        let require = |condition, problem| self.require(condition, "verification", problem);
        if verification.probe == Probe::InferenceProbe {
            return require(
                self.profile.inference.is_some(),
                "`inference_probe` needs an `inference` block",
            );
        }
        let is_path = |path: &String| path.starts_with('/') && path.parse::<http::Uri>().is_ok();
        let one_host = verification.endpoint.as_ref().is_some_and(|at| !at.host.is_wildcard());
        require(
            one_host,
            "`verification` needs one host as `endpoint`, or `type: inference_probe`",
        )?;
        require(
            verification.method.iter().all(|m| m.parse::<Method>().is_ok()),
            "`method` is not an HTTP method",
        )?;
        require(
            verification.path.iter().chain(&verification.fallback_path).all(is_path),
            "`path` is not a URL path that starts with `/`",
        )?;
        require(
            verification.expected_status.is_none_or(|status| (200..600).contains(&status)),
            "`expected_status` is not an HTTP status",
        )
    }
}
