//! A credential's value for one request: the stored one, or one that was pushed into the sandbox.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::attachment::SandboxFiles;
use super::error::InjectError;
use crate::profile::{Credential, Refresh, Strategy};
use crate::refresh::{Current, LiveProvider};
use crate::secret::Secret;
use crate::secret::certificate::ClientCertificate;
use crate::secret::mask::Needles;
use crate::stored::{check_value, expiry};

/// A value, held without being copied.
pub(crate) enum Value {
    Stored(Arc<Current>, usize),
    Pushed(Arc<Pushed>),
}

impl Value {
    pub fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Stored(current, index) => current.provider.state(*index)?.value.as_ref(),
            Self::Pushed(pushed) => Some(&pushed.token),
        }
    }

    pub fn certificate(&self) -> Option<&ClientCertificate> {
        match self {
            Self::Stored(current, index) => current.certificates.get(*index)?.as_ref(),
            Self::Pushed(_) => None,
        }
    }

    pub fn needles(&self) -> &Arc<Needles> {
        match self {
            Self::Stored(current, _) => &current.needles,
            Self::Pushed(pushed) => &pushed.needles,
        }
    }
}

/// A token that someone pushes into one sandbox, and that serves only that one.
pub(crate) struct External {
    files: Arc<dyn SandboxFiles>,
    token_file: PathBuf,
    expiry_file: Option<PathBuf>,
    last: ArcSwapOption<Pushed>,
}

pub(crate) struct Pushed {
    token: Secret,
    needles: Arc<Needles>,
}

impl External {
    pub fn new(refresh: &Refresh, files: &Arc<dyn SandboxFiles>) -> Option<Self> {
        let token_file =
            refresh.token_file.as_ref().filter(|_| refresh.strategy == Strategy::External)?;
        Some(Self {
            files: Arc::clone(files),
            token_file: token_file.into(),
            expiry_file: refresh.expiry_file.as_ref().map(PathBuf::from),
            last: ArcSwapOption::empty(),
        })
    }

    pub async fn value(
        &self,
        live: &LiveProvider,
        credential: Option<&Credential>,
    ) -> Result<Value, InjectError> {
        let provider = live.name();
        let unusable = |path: &Path, problem: &str| {
            InjectError::unavailable(provider, format_args!("{} {problem}", path.display()))
        };
        let read = async |path: &Path| {
            let bytes = self.files.read(path).await;
            let bytes =
                bytes.map_err(|e| unusable(path, &format!("cannot be read ({})", e.kind())))?;
            String::from_utf8(bytes).map_err(|_| unusable(path, "is not text"))
        };
        if let Some(path) = &self.expiry_file {
            let expiry = expiry::from_text(&read(path).await?);
            if expiry.ok_or_else(|| unusable(path, "holds no time"))? <= live.now() {
                return Err(InjectError::expired(provider));
            }
        }
        let token = Secret::new(read(&self.token_file).await?.trim());
        let last = self.last.load_full();
        if let Some(same) = last.as_ref().filter(|last| last.token == token) {
            return Ok(Value::Pushed(Arc::clone(same)));
        }
        let checked = credential.map_or(Ok(()), |credential| check_value(credential, &token));
        checked.map_err(|problem| unusable(&self.token_file, problem))?;
        let needles = Needles::new(last.iter().map(|last| &last.token).chain([&token]));

        let pushed = Arc::new(Pushed { token, needles: Arc::new(needles) });
        self.last.store(Some(Arc::clone(&pushed)));
        Ok(Value::Pushed(pushed))
    }
}
