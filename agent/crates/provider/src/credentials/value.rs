//! Fetches a credential's value for one request, and refuses one that has expired.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::Binding;
use crate::inject::InjectError;
use crate::live::Current;
use crate::mask::Needles;
use crate::profile::{Refresh, Strategy};
use crate::provider::check_value;
use crate::refresh::expiry;
use crate::{SandboxFiles, Secret};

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

    async fn value(&self, binding: &Binding) -> Result<Value, InjectError> {
        let provider = binding.provider.name();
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
            if expiry.ok_or_else(|| unusable(path, "holds no time"))? <= binding.provider.now() {
                return Err(InjectError::expired(provider));
            }
        }
        let token = Secret::new(read(&self.token_file).await?.trim());
        let last = self.last.load_full();
        if let Some(same) = last.as_ref().filter(|last| last.token == token) {
            return Ok(Value::Pushed(Arc::clone(same)));
        }
        let checked =
            binding.credential().map_or(Ok(()), |credential| check_value(credential, &token));
        checked.map_err(|problem| unusable(&self.token_file, problem))?;
        let needles = Needles::new(last.iter().map(|last| &last.token).chain([&token]));

        let pushed = Arc::new(Pushed { token, needles: Arc::new(needles) });
        self.last.store(Some(Arc::clone(&pushed)));
        Ok(Value::Pushed(pushed))
    }
}

impl Binding {
    /// `None` for an optional credential that the provider does not have.
    pub(crate) async fn value(&self) -> Option<Result<Value, InjectError>> {
        // The slow paths are boxed, so that they add nothing to the size of every request's future.
        if let Some(external) = &self.external {
            return Some(Box::pin(external.value(self)).await);
        }
        let current = self.provider.current();
        if let Ok(value) = self.usable(&current) {
            return Some(Ok(value));
        }
        let renewed_by = current.provider.renewed_by(self.index).map(|renewable| renewable.index);
        match renewed_by {
            Some(index) => Box::pin(self.provider.await_refresh(index)).await,
            None if !current.provider.supplies(self.index) => return None,
            None => {}
        }
        Some(self.usable(&self.provider.current()))
    }

    fn usable(&self, current: &Arc<Current>) -> Result<Value, InjectError> {
        let provider = self.provider.name();
        let state = current.provider.state(self.index).filter(|state| state.value.is_some());
        match state {
            Some(state) if state.expires_at.is_none_or(|expiry| expiry > self.provider.now()) => {
                Ok(Value::Stored(Arc::clone(current), self.index))
            }
            _ => Err(InjectError::expired(provider)),
        }
    }
}
