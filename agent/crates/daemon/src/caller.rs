//! Who is on the other end of the control socket.

use std::{os::fd::OwnedFd, sync::Arc};

use axum::extract::FromRequestParts;
use http::request::Parts;
use keyfence_api::USER_HEADER;
use keyfence_sandbox::User;

use super::failure::{Failure, Result};

#[derive(Clone)]
pub struct Caller {
    /// As the kernel reports it.
    pub peer: User,
    /// Whose providers and sandboxes these are: under sudo, the invoking user's.
    pub owner: u32,
    /// The connection, which shows the root process whom we act for.
    pub proof: Arc<OwnedFd>,
}

impl Caller {
    pub fn is_root(&self) -> bool {
        self.peer.uid == 0
    }

    pub fn require_root(&self, action: &str) -> Result<()> {
        if self.is_root() {
            Ok(())
        } else {
            Err(Failure::forbidden(format_args!("only root may {action}")))
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let mut caller: Self =
            parts.extensions.remove().ok_or_else(|| Failure::forbidden("the caller is unknown"))?;
        if let Some(named) = parts.headers.get(USER_HEADER) {
            let owner = named.to_str().ok().and_then(|uid| uid.parse().ok());
            let owner = owner
                .ok_or_else(|| Failure::invalid(format_args!("{USER_HEADER} is not a uid")))?;
            if owner != caller.owner {
                caller.require_root("act for another user")?;
            }
            caller.owner = owner;
        }
        Ok(caller)
    }
}
