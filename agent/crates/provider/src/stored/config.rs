//! Applies a provider's `--config` to its profile: another host, base URL, CA or set of scopes.

use keyfence_policy::Ca;

use super::error::ProviderError;
use super::login_file::scope_list;
use crate::profile::{Config, Profile};

const CA: &str = "ca";

impl Profile {
    /// The profile as a provider with these settings uses it.
    pub fn configured(&self, config: &Config) -> Result<Self, ProviderError> {
        let mut profile = self.clone();
        let mut moved = false;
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
            // A profile's own setting is only passed on. One that was found in the environment must
            // not be able to send the credential elsewhere.
            let is_own = self.own_settings().any(|own| own == key);
            if is_own && value.contains(char::is_control) {
                return Err(refused("contains a line break or another control character".into()));
            }
            if !is_own && (name == "host" || name == "base_url" || name.ends_with("_base_url")) {
                if std::mem::replace(&mut moved, true) {
                    return Err(refused("is a second host or base URL; give one".into()));
                }
                let scheme = if value.contains("://") { "" } else { "https://" };
                let base = format!("{scheme}{value}").parse();
                let done = base.and_then(|base| profile.move_to(base, name == "host"));
                done.map_err(|problem| refused(format!("cannot be used: {problem}")))?;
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
        for (variable, key) in &self.environment.config {
            let value = config.get(key).map(|value| value.trim()).filter(|value| !value.is_empty());
            profile.env.extend(value.map(|value| (variable.clone(), value.to_owned())));
        }
        Ok(profile)
    }
}
