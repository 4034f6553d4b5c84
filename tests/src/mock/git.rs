//! Bare repositories, served over smart HTTP by the real `git http-backend`.

use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use http::request::Parts;
use tempfile::TempDir;

use super::Response;
use super::reply::{self, WithHeader};
use crate::Command;

pub struct Repositories(TempDir);

impl Repositories {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Makes `owner/name`, with one commit on `main` that adds a `README.md`.
    pub fn create(&self, name: &str) {
        fs::create_dir_all(self.path(name)).unwrap();
        self.git(name).args(["init", "--bare", "--initial-branch=main"]).run().success();
        let history = format!(
            "commit refs/heads/main\ncommitter Mock <mock@example.com> 0 +0000\n\
             data <<END\nBegin\nEND\nM 644 inline README.md\ndata <<END\n# {name}\nEND\n"
        );
        self.git(name).arg("fast-import").stdin(history).run().success();
    }

    pub fn git(&self, name: &str) -> Command {
        Command::new("git").current_dir(self.path(name))
    }

    /// Answers one request of an authenticated user, by the rules of CGI.
    pub fn serve(&self, request: &Parts, body: Bytes, user: &str) -> Response {
        let mut backend = Command::new("git")
            .arg("http-backend")
            .env("GIT_PROJECT_ROOT", self.0.path())
            .env("GIT_HTTP_EXPORT_ALL", "1")
            .env("REMOTE_USER", user)
            .env("REQUEST_METHOD", request.method.as_str())
            .env("PATH_INFO", request.uri.path())
            .env("QUERY_STRING", request.uri.query().unwrap_or_default())
            .env("CONTENT_LENGTH", body.len().to_string());
        for (header, variable) in [
            ("content-type", "CONTENT_TYPE"),
            ("content-encoding", "HTTP_CONTENT_ENCODING"),
            ("git-protocol", "HTTP_GIT_PROTOCOL"),
        ] {
            if let Some(value) = request.headers.get(header) {
                backend = backend.env(variable, value.to_str().unwrap());
            }
        }
        let output = backend.stdin(body).run();
        let Some((head, _)) = output.stdout.split_once("\r\n\r\n") else {
            return reply::text(500, output.stderr);
        };
        let response = reply::text(200, output.stdout_bytes[head.len() + 4..].to_vec());
        let headers = head.lines().filter_map(|line| line.split_once(": "));
        headers.fold(response, |mut response, (name, value)| {
            if name != "Status" {
                return response.with_header(name, value);
            }
            *response.status_mut() = value[..3].parse().unwrap();
            response
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(format!("{name}.git"))
    }
}
