//! A stand-in for GitHub: a little of its API, and private repositories over HTTPS.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::git::Repositories;
use super::lfs::{self, Lfs};
use super::reply::{self, WithHeader};
use super::{Mock, Recorded, Request, Response, Route, Upstream, sha256};
use crate::Command;

pub struct GitHub {
    /// `api.github.com`
    pub api: Mock,
    /// `github.com`
    pub web: Mock,
    /// The hosts that keep LFS objects.
    pub storage: Mock,
    account: Arc<Account>,
}

struct Account {
    token: Mutex<String>,
    repositories: Repositories,
    lfs: Lfs,
}

impl GitHub {
    pub const LOGIN: &str = "octocat";
    pub const SCOPES: &str = "repo, read:org";

    pub fn start() -> Self {
        let token = Mutex::new(new_token());
        let account =
            Arc::new(Account { token, repositories: Repositories::new(), lfs: Lfs::default() });
        let (for_api, for_web) = (account.clone(), account.clone());
        let api = Mock::tls(["api.github.com"]).respond(move |request| for_api.api(request));
        let web = Mock::tls(["github.com"]).serve(move |request| for_web.clone().web(request));
        let for_lfs = account.clone();
        let storage = Mock::tls(lfs::HOSTS).respond(move |request| for_lfs.lfs.storage(request));
        Self { api, web, storage, account }
    }

    /// The one token that is accepted. It is random, so a test that finds it has found a leak.
    pub fn token(&self) -> String {
        self.account.token.lock().clone()
    }

    /// Revokes the token, and returns the one that replaces it.
    pub fn rotate_token(&self) -> String {
        *self.account.token.lock() = new_token();
        self.token()
    }

    /// Makes `owner/name`, whose `main` has one commit with a `README.md`, and returns its URL.
    pub fn add_repository(&self, name: &str) -> String {
        self.account.repositories.create(name);
        format!("https://github.com/{name}.git")
    }

    /// A `git` command in the server's copy of a repository.
    pub fn git(&self, name: &str) -> Command {
        self.account.repositories.git(name)
    }
}

impl Upstream for GitHub {
    fn routes(&self) -> Vec<Route> {
        [self.api.routes(), self.web.routes(), self.storage.routes()].concat()
    }
}

impl Account {
    fn api(&self, request: &Recorded) -> Response {
        let error = |status, message| reply::json(status, &json!({ "message": message }));
        let Some(authorization) = request.header("authorization") else {
            return error(401, "Requires authentication");
        };
        let bearer = ["bearer", "token"].iter().find_map(|scheme| after(scheme, authorization));
        if bearer != Some(&self.token.lock()) && !self.is_basic_login(authorization) {
            return error(401, "Bad credentials");
        }
        let user = json!({ "login": GitHub::LOGIN, "id": 1 });
        let segments: Vec<_> = request.path().split('/').skip(1).collect();
        let body = match (request.method.as_str(), segments.as_slice()) {
            ("GET", [""]) => json!({ "current_user_url": "https://api.github.com/user" }),
            ("GET", ["user"]) => user,
            ("GET", ["repos", owner, name]) => json!({ "full_name": format!("{owner}/{name}") }),
            ("GET", ["repos", _, _, "pulls", _, "reviews"]) => json!([]),
            ("POST", ["repos", _, _, "pulls", _, "reviews"]) => json!({ "id": 1, "user": user }),
            ("POST", ["repos", owner, name, "pulls"]) => {
                let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
                let branch = format!("refs/heads/{}", body["head"].as_str().unwrap_or_default());
                let git = self.repositories.git(&format!("{owner}/{name}"));
                return match git.args(["show-ref", "--verify", &branch]).run().status.success() {
                    true => reply::json(201, &json!({ "number": 1, "state": "open" })),
                    false => error(422, "Validation Failed"),
                };
            }
            ("POST", ["graphql"]) => {
                let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
                match body["query"].as_str() {
                    Some(query) if query.contains("viewer") => {
                        json!({ "data": { "viewer": { "login": GitHub::LOGIN } } })
                    }
                    Some(_) => json!({ "data": {} }),
                    None => return error(400, "The body has no query"),
                }
            }
            _ => return error(404, "Not Found"),
        };
        reply::json(200, &body).with_header("x-oauth-scopes", GitHub::SCOPES)
    }

    async fn web(self: Arc<Self>, request: Request) -> Response {
        let (request, body) = request.into_parts();
        let Ok(body) = body.collect().await else { return reply::text(400, "broken body") };
        let authorization = request.headers.get("authorization").and_then(|v| v.to_str().ok());
        // As on the real one, a bearer token is of no use to git.
        if !authorization.is_some_and(|value| self.is_basic_login(value)) {
            return reply::text(401, "Authentication failed\n")
                .with_header("www-authenticate", "Basic realm=\"GitHub\"");
        }
        if let Some((repository, path)) = request.uri.path().split_once(".git/info/lfs/") {
            return self.lfs.api(repository, path, &body.to_bytes());
        }
        let serve = move || self.repositories.serve(&request, body.to_bytes(), GitHub::LOGIN);
        tokio::task::spawn_blocking(serve).await.unwrap()
    }

    /// Any user name will do, with the token as the password.
    fn is_basic_login(&self, authorization: &str) -> bool {
        let login =
            after("basic", authorization).and_then(|text| BASE64_STANDARD.decode(text).ok());
        let login = String::from_utf8(login.unwrap_or_default()).unwrap_or_default();
        login.split_once(':').is_some_and(|(_, password)| password == *self.token.lock())
    }
}

fn after<'a>(scheme: &str, authorization: &'a str) -> Option<&'a str> {
    let (given, rest) = authorization.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(rest)
}

fn new_token() -> String {
    let mut random = [0; 32];
    boring::rand::rand_bytes(&mut random).unwrap();
    format!("ghp_{}", &sha256(random)[..36])
}
