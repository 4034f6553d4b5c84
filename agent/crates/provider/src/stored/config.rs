//! Applies a provider's `--config` to its profile: another host, base URL, CA, binaries or scopes.

use indexmap::IndexSet;
use keyfence_policy::Ca;

use super::error::ProviderError;
use super::login_file::scope_list;
use super::provider::Provider;
use crate::profile::{BaseUrl, Config, Profile, ProgramPath};

const CA: &str = "ca";
/// Paths with colons between.
const BINARIES: &str = "binaries";
const DEFAULT: &str = "default";

/// `config` with some binaries added to its own, and some taken away.
pub fn with_binaries(
    config: &Config,
    add: &[String],
    remove: &[String],
) -> Result<Config, ProviderError> {
    let refused = |path: &String, problem: &str| ProviderError::Value {
        key: format!("{path:?}"),
        problem: problem.to_owned(),
    };
    let mut config = config.clone();
    let listed = config.remove(BINARIES).unwrap_or_default();
    let mut paths = IndexSet::<&str>::from_iter(listed.split_terminator(':'));
    if let Some(path) = remove.iter().find(|path| !paths.shift_remove(path.as_str())) {
        return Err(refused(path, "is not among the binaries that were added to this provider"));
    }
    if let Some(path) = add.iter().find(|path| path.contains(':')) {
        return Err(refused(path, "has a colon; write `?` in its place"));
    }
    paths.extend(add.iter().map(String::as_str));
    if !paths.is_empty() {
        config.insert(BINARIES.to_owned(), Vec::from_iter(paths).join(":"));
    }
    Ok(config)
}

fn base_url(value: &str) -> Result<BaseUrl, String> {
    format!("{}{value}", if value.contains("://") { "" } else { "https://" }).parse()
}

impl Provider {
    /// Whether its tools are pointed at its server, as they are unless it has `default=false`.
    pub(crate) fn is_default(&self) -> bool {
        self.profile.is_default(&self.config)
    }
}

impl Profile {
    fn is_own_setting(&self, key: &str) -> bool {
        self.own_settings().any(|own| own == key)
    }

    fn is_default(&self, config: &Config) -> bool {
        self.is_own_setting(DEFAULT) || config.get(DEFAULT).is_none_or(|value| value != "false")
    }

    /// A profile's own setting is only passed on. One that was found in the environment must not be
    /// able to send the credential elsewhere.
    fn names_server(&self, key: &str) -> bool {
        let lower = key.to_ascii_lowercase();
        let name = lower.rsplit('.').next().unwrap_or_default();
        !self.is_own_setting(key)
            && (name == "host" || name == "base_url" || name.ends_with("_base_url"))
    }

    /// One label in place of a wildcard can only narrow what the profile allows.
    fn narrow_to(&mut self, region: &str) -> Option<()> {
        if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
            return None;
        }
        let of_levels = self.levels.values_mut().flat_map(|level| &mut level.endpoints);
        for host in self.endpoints.iter_mut().chain(of_levels).flat_map(|at| &mut at.host) {
            *host = host.as_str().replace("**", "*").replace('*', region).parse().ok()?;
        }
        Some(())
    }

    /// The self-hosted server that these settings name.
    pub(crate) fn server(&self, config: &Config) -> Option<BaseUrl> {
        base_url(config.iter().find(|(key, _)| self.names_server(key))?.1).ok()
    }

    /// The profile as a provider with these settings uses it.
    pub fn configured(&self, config: &Config) -> Result<Self, ProviderError> {
        let mut profile = self.clone();
        let mut moved = false;
        if !self.is_default(config) {
            profile.self_hosted.env.clear();
        }
        // Before a move, which changes the hosts by which endpoints are picked.
        if let Some(pem) = config.get(CA) {
            let ca = Ca::try_from(pem.clone()).map_err(|invalid| invalid.to_string());
            ca.and_then(|ca| profile.trust(&ca)).map_err(|problem| ProviderError::Value {
                key: CA.to_owned(),
                problem: format!("cannot be used: {problem}"),
            })?;
        }
        for (key, value) in config.iter().filter(|(key, _)| *key != CA) {
            let refused = |problem: String| ProviderError::Value { key: key.clone(), problem };
            let lower = key.to_ascii_lowercase();
            let name = lower.rsplit('.').next().unwrap_or_default();
            let is_own = self.is_own_setting(key);
            if is_own && value.contains(char::is_control) {
                return Err(refused("contains a line break or another control character".into()));
            }
            if self.names_server(key) {
                if std::mem::replace(&mut moved, true) {
                    return Err(refused("is a second host or base URL; give one".into()));
                }
                let done = base_url(value).and_then(|base| profile.move_to(base, name == "host"));
                done.map_err(|problem| refused(format!("cannot be used: {problem}")))?;
            } else if !is_own && name == BINARIES {
                for path in value.split(':') {
                    let path = ProgramPath::try_from(path.to_owned());
                    let path = path.map_err(|why| refused(format!("cannot be used: {why}")))?;
                    profile.binaries.push(path.into());
                }
            } else if !is_own && name == DEFAULT && !self.self_hosted.env.is_empty() {
                if key != DEFAULT || value.parse::<bool>().is_err() || self.server(config).is_none()
                {
                    return Err(refused("is `true` or `false`, and goes with a `host`".into()));
                }
            } else if name == "scopes" && self.refreshes().next().is_some() {
                for refresh in profile.credentials.iter_mut().filter_map(|c| c.refresh.as_mut()) {
                    refresh.scopes = scope_list(&value.as_str().into());
                }
            } else if self.refreshes().any(|refresh| refresh.is_secret(name)) {
                return Err(refused("is a secret; pass it with --credential".into()));
            } else if !is_own
                && !self.settings().any(|known| known != CA && known.eq_ignore_ascii_case(name))
            {
                return Err(ProviderError::UnknownSetting {
                    profile: self.id.clone(),
                    key: key.clone(),
                    known: self.settings().collect::<Vec<_>>().join(", "),
                });
            }
        }
        if let Some((key, region)) =
            self.region_setting.as_ref().and_then(|key| config.get_key_value(key))
        {
            profile.narrow_to(region.trim()).ok_or_else(|| ProviderError::Value {
                key: key.clone(),
                problem: "is not the name of a region".into(),
            })?;
        }
        for (variable, key) in &self.environment.config {
            let value = config.get(key).map(|value| value.trim()).filter(|value| !value.is_empty());
            profile.env.extend(value.map(|value| (variable.clone(), value.to_owned())));
        }
        Ok(profile)
    }
}
