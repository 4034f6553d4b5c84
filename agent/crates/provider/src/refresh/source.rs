//! Shares one single-use refresh token between the agent and a tool's login file.

use std::io::ErrorKind;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;

use super::host::{Host, UserFiles};
use crate::profile::{Credential, material};
use crate::secret::Secret;
use crate::stored::{Inputs, LoginFile, LoginFileError, Provider, State, check_value};

const SPENT_KEPT: usize = 32;

/// Reads the login files that `inputs` name into `provider`.
pub(crate) async fn import_logins(
    provider: &mut Provider,
    inputs: &Inputs,
    host: &Host,
) -> Result<(), LoginFileError> {
    let profile = provider.profile().clone();
    for (index, credential) in profile.credentials.iter().enumerate() {
        let Some(path) = inputs.login_files.get(&credential.name) else { continue };
        let file = read(path, credential, &*host.files).await?.ok_or_else(|| {
            LoginFileError::new(path, "holds no refresh token; log in with its tool first")
        })?;
        provider.record_scopes(&file.scopes);
        provider.edit(index, |state| {
            if !state.spent.contains(&digest(&file.refresh_token)) {
                adopt(state, credential, &file, host.clock.now());
            }
        });
    }
    Ok(())
}

/// How a login file stands to the provider.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It has the same refresh token, or there is no login in it.
    Agrees,
    /// The tool refreshed, or logged in again, and the provider now has its tokens.
    Adopted,
    /// It has a token that the agent has spent.
    Stale,
}

/// Compares the login file with `provider`, and takes over a newer login.
pub(crate) async fn reconcile(
    provider: &mut Provider,
    index: usize,
    host: &Host,
) -> Result<Standing, LoginFileError> {
    let Some((credential, state)) = provider.credentials().nth(index) else {
        return Ok(Standing::Agrees);
    };
    let Some(path) = &state.source else { return Ok(Standing::Agrees) };
    let file = read(path, credential, &*host.files).await?;
    let ours = state.material.get(material::REFRESH_TOKEN);
    let Some(file) = file.filter(|file| Some(&file.refresh_token) != ours) else {
        return Ok(Standing::Agrees);
    };
    if state.spent.contains(&digest(&file.refresh_token)) {
        // Moved to the back, so that it is remembered for as long as the file holds it.
        provider.edit(index, |state| remember(state, &file.refresh_token));
        return Ok(Standing::Stale);
    }
    let credential = credential.clone();
    provider.edit(index, |state| adopt(state, &credential, &file, host.clock.now()));
    Ok(Standing::Adopted)
}

/// Puts the provider's tokens in the login file, and tells whether the file now has them. A
/// login that the tool wrote meanwhile is left alone, to be adopted.
pub(crate) async fn write_back(
    provider: &Provider,
    index: usize,
    files: &dyn UserFiles,
) -> Result<bool, LoginFileError> {
    let Some((credential, state)) = provider.credentials().nth(index) else { return Ok(false) };
    let (Some(path), Some(ours)) = (&state.source, state.material.get(material::REFRESH_TOKEN))
    else {
        return Ok(false);
    };
    let file = read(path, credential, files).await?.filter(|file| {
        file.refresh_token == *ours || state.spent.contains(&digest(&file.refresh_token))
    });
    let Some(file) = file else { return Ok(false) };
    if let Some(content) = file.rewritten(ours, state.value.as_ref(), state.expires_at) {
        let written = files.replace(path, content).await;
        written
            .map_err(|error| LoginFileError::new(path, format!("cannot be written: {error}")))?;
    }
    Ok(true)
}

/// Takes `token` as the refresh token, and notes that the one before must not come back.
pub(crate) fn replace_refresh_token(state: &mut State, token: &Secret) {
    let old = state.material.insert(material::REFRESH_TOKEN.to_owned(), token.clone());
    if let Some(old) = old.filter(|old| old != token) {
        remember(state, &old);
    }
}

async fn read(
    path: &Path,
    credential: &Credential,
    files: &dyn UserFiles,
) -> Result<Option<LoginFile>, LoginFileError> {
    let within = credential.refresh.as_ref().and_then(|refresh| refresh.source_path.as_deref());
    match files.read(path).await {
        Ok(bytes) => LoginFile::parse(path, within, &bytes),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(LoginFileError::unreadable(path, &error)),
    }
}

fn adopt(state: &mut State, credential: &Credential, file: &LoginFile, now: Timestamp) {
    replace_refresh_token(state, &file.refresh_token);
    let client =
        [(material::CLIENT_ID, &file.client_id), (material::CLIENT_SECRET, &file.client_secret)];
    for (name, value) in client {
        state.material.extend(value.clone().map(|value| (name.to_owned(), value)));
    }
    state.login_required = false;
    // An access token of unknown age may be dead, so only one with time left spares a refresh.
    let live = file.expires_at.is_some_and(|expiry| expiry > now);
    match file.access_token.as_ref().filter(|token| live && check_value(credential, token).is_ok())
    {
        Some(token) => {
            (state.value, state.expires_at) = (Some(token.clone()), file.expires_at);
            state.refreshed_at = Some(now);
        }
        None => state.refreshed_at = None,
    }
}

fn remember(state: &mut State, token: &Secret) {
    let digest = digest(token);
    state.spent.retain(|known| *known != digest);
    state.spent.push(digest);
    state.spent.drain(..state.spent.len().saturating_sub(SPENT_KEPT));
}

fn digest(token: &Secret) -> String {
    URL_SAFE_NO_PAD.encode(boring::sha::sha256(token.expose().as_bytes()))
}
