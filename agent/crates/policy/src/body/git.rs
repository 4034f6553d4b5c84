//! Finds what a request of git's smart HTTP or of Git LFS does, and to which repository.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::LazyLock;

use super::{Call, Payload, Unreadable, json};
use crate::glob::{Dialect, Glob};
use crate::model::GitOperation;
use crate::request::Request;
use crate::text::Printable;

/// A push of nothing, with which git tries its credentials before a large one.
pub(crate) const EMPTY_PUSH: &str = "0000";

/// The operations that rules name, and two that come with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Action {
    /// Reading the refs, with which every operation begins.
    List,
    Fetch,
    /// Sending LFS objects, which belong to no ref.
    Upload,
    Push,
    Force,
    Delete,
}

impl Action {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::List => "list",
            Self::Fetch => "fetch",
            Self::Upload => "upload",
            Self::Push => "push",
            Self::Force => "force",
            Self::Delete => "delete",
        }
    }

    /// What a rule must allow for this. An upload is no ground for allowing a push to every ref.
    pub fn operation(self) -> Option<GitOperation> {
        match self {
            Self::List | Self::Fetch => Some(GitOperation::Fetch),
            Self::Upload => None,
            Self::Push => Some(GitOperation::Push),
            Self::Force => Some(GitOperation::Force),
            Self::Delete => Some(GitOperation::Delete),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct GitCall {
    /// Its place in [`ROUTES`].
    pub route: usize,
    /// Without a leading slash or `.git`.
    pub repository: String,
    pub action: Action,
    pub git_ref: Option<String>,
    pub options: BTreeSet<String>,
}

/// How a route's action is known.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Fixed(Action),
    Commands,
    Batch,
}

pub(crate) struct Route {
    method: &'static str,
    /// What follows the repository in the path.
    pub tail: &'static str,
    reading: Reading,
    pub exact: Glob,
    /// Every spelling that some server might take for it.
    pub loose: Glob,
}

pub(crate) static ROUTES: LazyLock<[Route; 11]> = LazyLock::new(|| {
    use Action::{Fetch, List, Upload};
    use Reading::{Batch, Commands, Fixed};
    let routes = [
        ("POST", "git-receive-pack", Commands),
        ("POST", "git-upload-pack", Fixed(Fetch)),
        ("GET", "info/refs", Fixed(List)),
        ("POST", "info/lfs/objects/batch", Batch),
        ("POST", "info/lfs/locks/verify", Fixed(List)),
        // Where servers that keep LFS objects themselves have them.
        ("POST", "info/lfs/verify", Fixed(Upload)),
        ("GET", "info/lfs/objects/*", Fixed(Fetch)),
        ("PUT", "info/lfs/objects/*", Fixed(Upload)),
        ("PUT", "info/lfs/objects/*/*", Fixed(Upload)),
        ("GET", "gitlab-lfs/objects/*", Fixed(Fetch)),
        ("PUT", "gitlab-lfs/objects/*/*", Fixed(Upload)),
    ];
    routes.map(|(method, tail, reading)| {
        let exact = Glob::compile(&format!("/*/**/{tail}"), Dialect::AllowPath);
        let loose = match tail.contains('*') {
            true => exact.clone(),
            false => Glob::compile(&format!("/*/{tail}"), Dialect::DenyPath),
        };
        Route { method, tail, reading, exact, loose }
    })
});

/// Whether a git endpoint has something to say about a path.
pub(crate) fn claims(path: &str) -> bool {
    ROUTES.iter().any(|route| route.loose.matches(path))
}

fn route_of(request: &Request) -> Option<(usize, &'static Route)> {
    let tail = ROUTES.iter().find(|route| route.loose.matches(request.path()))?.tail;
    ROUTES.iter().enumerate().find(|(_, route)| {
        route.tail == tail
            && request.methods().eq([route.method])
            && route.exact.matches(request.path())
    })
}

/// Whether it is a push, whose body the proxy reads as far as it must.
pub(crate) fn is_push(request: &Request) -> bool {
    route_of(request).is_some_and(|(_, route)| route.reading == Reading::Commands)
}

/// Whether its whole body is needed.
pub(super) fn is_batch(request: &Request) -> bool {
    route_of(request).is_some_and(|(_, route)| route.reading == Reading::Batch)
}

pub(super) fn calls(request: &Request, payload: Payload) -> Result<Vec<Call>, Unreadable> {
    let (index, route) = route_of(request).ok_or("git has no such method and path")?;
    let path = request.path().rsplitn(route.tail.split('/').count() + 1, '/').last();
    let repository = bare_name(path.unwrap_or_default());
    let call = |action, git_ref, options| {
        let repository = repository.to_owned();
        Call::Git(GitCall { route: index, repository, action, git_ref, options })
    };
    let only = |action| Ok(vec![call(action, None, BTreeSet::new())]);
    match (route.reading, request.push(), payload) {
        (Reading::Fixed(action), ..) => only(action),
        _ if request.is_compressed() => Err("it is compressed"),
        (Reading::Commands, Some(push), _) if push.updates.is_empty() => only(Action::List),
        (Reading::Commands, Some(push), _) => {
            let options = BTreeSet::from_iter(push.options.iter().cloned());
            let calls = push.updates.iter().map(|update| {
                let action = match update.operation {
                    GitOperation::Push => Action::Push,
                    GitOperation::Force => Action::Force,
                    GitOperation::Delete => Action::Delete,
                    GitOperation::Fetch => return Err("a push fetches nothing"),
                };
                Ok(call(action, Some(update.name.clone()), options.clone()))
            });
            calls.collect()
        }
        (Reading::Commands, None, Payload::Body(Some(body))) if body == EMPTY_PUSH.as_bytes() => {
            only(Action::List)
        }
        // `policy check` asks about the method and path alone.
        (Reading::Commands, None, Payload::Body(Some([]))) => Ok(vec![Call::Plain]),
        (Reading::Commands, ..) => Err("its updates of refs were not read"),
        (Reading::Batch, _, Payload::Body(Some(body))) => {
            super::check_framing(request)?;
            super::check_single_source(request, body, &["operation"])?;
            match json::text(&json::parse(body)?, "operation")? {
                Some("download") => only(Action::Fetch),
                Some("upload") => only(Action::Upload),
                _ => Err("an LFS batch is a download or an upload"),
            }
        }
        (Reading::Batch, ..) => Err(super::TOO_LARGE),
    }
}

/// A repository's path without what is optional in it.
pub(crate) fn bare_name(path: &str) -> &str {
    let path = path.trim_matches('/');
    path.strip_suffix(".git").unwrap_or(path).trim_end_matches('/')
}

/// The body of an LFS batch with this action.
pub(crate) fn batch(action: Action) -> String {
    let operation = if action == Action::Upload { "upload" } else { "download" };
    serde_json::json!({ "operation": operation }).to_string()
}

impl GitCall {
    pub fn lists_refs(&self) -> bool {
        ROUTES.get(self.route).is_some_and(|route| route.tail == "info/refs")
    }

    /// The body that makes this call, where one says it that is not a list of updates.
    pub(super) fn example(&self) -> Option<String> {
        match ROUTES.get(self.route)?.reading {
            Reading::Batch => Some(batch(self.action)),
            Reading::Commands if self.git_ref.is_none() => Some(EMPTY_PUSH.to_owned()),
            _ => None,
        }
    }
}

/// What it does, to follow "may not".
impl fmt::Display for GitCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Printable(self.git_ref.as_deref().unwrap_or_default());
        match self.action {
            Action::List => f.write_str("list the refs of"),
            Action::Fetch => f.write_str("fetch"),
            Action::Upload => f.write_str("upload LFS objects to"),
            Action::Push => write!(f, "push {name} to"),
            Action::Force => write!(f, "force-push {name} to"),
            Action::Delete => write!(f, "delete {name} from"),
        }?;
        write!(f, " {}", Printable(&self.repository))?;
        if self.options.is_empty() { Ok(()) } else { f.write_str(" with push options") }
    }
}
