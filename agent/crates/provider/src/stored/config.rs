//! Applies a provider's `--config` to its profile: another host, base URL or set of scopes.

use super::error::ProviderError;
use super::login_file::scope_list;
use crate::profile::{Config, Profile};

impl Profile {
    /// The profile as a provider with these settings uses it.
    pub fn configured(&self, config: &Config) -> Result<Self, ProviderError> {
        let mut profile = self.clone();
        let mut moved = false;
        for (key, value) in config {
            let refused = |problem: String| ProviderError::Value { key: key.clone(), problem };
            let lower = key.to_ascii_lowercase();
            let name = lower.rsplit('.').next().unwrap_or_default();
            if name == "host" || name == "base_url" || name.ends_with("_base_url") {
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
            } else if !self.settings().any(|known| known.eq_ignore_ascii_case(name)) {
                return Err(ProviderError::UnknownSetting {
                    profile: self.id.clone(),
                    key: key.clone(),
                    known: self.settings().collect::<Vec<_>>().join(", "),
                });
            }
        }
        Ok(profile)
    }
}
