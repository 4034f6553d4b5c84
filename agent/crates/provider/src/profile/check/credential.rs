//! Checks one credential of a profile, with its `auth` and `refresh` blocks.

use keyfence_policy::document::Error;

use super::{Checker, is_name};
use crate::profile::{
    Auth, Credential, Grant, Refresh, Slot, Strategy, Style, hosts_overlap, is_default, secure_url,
};
use crate::secret::placeholder::{SHAPED, is_name_byte};

impl Checker<'_> {
    pub(super) fn credential(&mut self, at: &str, credential: &Credential) -> Result<(), Error> {
        let (profile, name) = (self.profile, &credential.name);
        let named = is_name(name) && !name.contains('.');
        self.require(named, at, "a credential's `name` is 1 to 63 letters, digits, `-` or `_`")?;
        let unique = profile.credentials.iter().filter(|other| other.name == *name).count() == 1;
        self.require(unique, at, format_args!("two credentials are named `{name}`"))?;
        if let Some(shape) = &credential.placeholder {
            let fits = shape.split_once(SHAPED).is_some_and(|(prefix, key)| {
                prefix.bytes().all(|byte| is_name_byte(byte) || b"-.:".contains(&byte))
                    && (key == "KEY" || credential.env_vars.iter().any(|name| name == key))
            });
            let problem = format!("a placeholder's shape is a prefix and then `{SHAPED}KEY`");
            self.require(fits, &format!("{at}/placeholder"), problem)?;
        }
        if credential.is_certificate() {
            self.certificate(at, credential)?;
        } else if let Some(auth) = &credential.auth {
            self.auth(&format!("{at}/auth"), auth)?;
        }
        if let Some(refresh) = &credential.refresh {
            self.refresh(&format!("{at}/refresh"), refresh)?;
        }
        if let Some(claim) = &credential.claim {
            let at = &format!("{at}/claim");
            let mut earlier = profile.credentials.iter().take_while(|other| other.name != *name);
            let is_known = earlier.any(|other| other.name == claim.of && other.claim.is_none());
            self.require(is_known, at, "`of` must name an earlier credential that is no claim")?;
            let is_bare = credential.refresh.is_none() && !credential.required;
            self.require(is_bare, at, "a claim cannot have `refresh` or be `required`")?;
        }
        let index = profile.credentials.iter().position(|other| other.name == *name);
        let signs = profile.aws_keys().zip(index).is_some_and(|(keys, index)| keys.contains(index));
        self.warn_if(
            credential.auth.is_none() && credential.env_vars.is_empty() && !signs,
            at,
            format_args!("`{name}` has neither `auth` nor `env_vars`, so no request can get it"),
        );
        for origin in credential.endpoints.iter().filter(|_| !profile.endpoints.is_empty()) {
            let mut hosts = profile.endpoints.iter().filter_map(|endpoint| endpoint.host.as_ref());
            let message = format!("`{origin}` is not among the profile's endpoints");
            let known = hosts.any(|host| hosts_overlap(host, &origin.host));
            self.warn_if(!known, &format!("{at}/endpoints"), message);
        }
        Ok(())
    }

    fn certificate(&self, at: &str, credential: &Credential) -> Result<(), Error> {
        let bare = Auth { style: Style::ClientCertificate, ..Auth::default() };
        self.require(
            credential.auth == Some(bare),
            &format!("{at}/auth"),
            "a client certificate is written `auth: {style: client_certificate}`, with no other key",
        )?;
        for (key, is_set) in [
            ("env_vars", !credential.env_vars.is_empty()),
            ("placeholder", credential.placeholder.is_some()),
            ("saved_login", credential.saved_login.is_some()),
            ("refresh", credential.refresh.is_some()),
            ("claim", credential.claim.is_some()),
        ] {
            let problem = format_args!("a client certificate cannot have `{key}`");
            self.require(!is_set, &format!("{at}/{key}"), problem)?;
        }
        self.require(
            !credential.endpoints.iter().any(|origin| origin.plain),
            &format!("{at}/endpoints"),
            "a client certificate needs TLS, so its endpoints cannot be http://",
        )
    }

    fn auth(&self, at: &str, auth: &Auth) -> Result<(), Error> {
        Slot::new(auth).map_err(|problem| self.error(at, problem))?;
        let general = auth.host.is_none() && auth.path.is_none();
        self.require(general, at, "`host` and `path` belong in an entry of `overrides`")?;
        for (index, special) in auth.overrides.iter().enumerate() {
            let at = &format!("{at}/overrides/{index}");
            Slot::new(special).map_err(|problem| self.error(at, problem))?;
            let limited = special.host.is_some() || special.path.is_some();
            self.require(limited, at, "an override needs `host` or `path`")?;
            self.require(
                special.overrides.is_empty()
                    && is_default(&special.fill)
                    && is_default(&special.on_conflict),
                at,
                "`fill`, `on_conflict` and `overrides` belong in `auth` itself",
            )?;
        }
        Ok(())
    }

    fn refresh(&self, at: &str, refresh: &Refresh) -> Result<(), Error> {
        let urls = [
            ("issuer", &refresh.issuer),
            ("token_url", &refresh.token_url),
            ("authorization_url", &refresh.authorization_url),
            ("device_authorization_url", &refresh.device_authorization_url),
            ("redirect_uri", &refresh.redirect_uri),
        ];
        for (key, url) in urls {
            if let Some(Err(problem)) = url.as_deref().map(secure_url) {
                return Err(self.error(&format!("{at}/{key}"), format_args!("`{key}` {problem}")));
            }
        }
        let paths = [
            ("source", &refresh.source),
            ("subject_token_file", &refresh.subject_token_file),
            ("token_file", &refresh.token_file),
            ("expiry_file", &refresh.expiry_file),
        ];
        for (key, path) in paths {
            let fits =
                |path: &String| path.starts_with('/') || key == "source" && path.starts_with("~/");
            let problem = format!("`{key}` must be an absolute path");
            self.require(path.iter().all(fits), &format!("{at}/{key}"), problem)?;
        }
        let needs = |condition: bool, what: &str| {
            self.require(
                condition,
                at,
                format_args!("strategy `{}` needs {what}", refresh.strategy.as_str()),
            )
        };
        match refresh.grant() {
            None if refresh.strategy == Strategy::External => {
                needs(refresh.token_file.is_some(), "`token_file`")
            }
            None => {
                let bare = refresh.token_url.is_none() && refresh.token_file.is_none();
                self.require(bare, at, "a `static` credential is never refreshed; set `strategy`")
            }
            Some(Grant::AssumeRole) => needs(
                self.profile.aws_keys().is_some_and(|keys| keys.token.is_some()),
                "credentials for AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN",
            ),
            Some(Grant::GithubApp) => Ok(()),
            Some(grant) => {
                needs(
                    refresh.token_url().is_some() || refresh.issuer.is_some(),
                    "`token_url` or `issuer`",
                )?;
                needs(
                    grant != Grant::TokenExchange || refresh.subject_token_file.is_some(),
                    "`subject_token_file`",
                )
            }
        }
    }
}
