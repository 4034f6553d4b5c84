//! Git LFS as GitHub serves it: the batch API hands out signed requests to three other hosts.

use std::collections::HashMap;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::reply::{self, WithHeader};
use super::{Recorded, Response, sha256};

pub const HOSTS: [&str; 3] =
    ["github-cloud.githubusercontent.com", "github-cloud.s3.amazonaws.com", "lfs.github.com"];
const SIGNED: &str = "RemoteAuth signed";

#[derive(Default)]
pub struct Lfs(Mutex<HashMap<String, Bytes>>);

impl Lfs {
    /// `path` is what follows `REPOSITORY.git/info/lfs/`.
    pub fn api(&self, repository: &str, path: &str, body: &[u8]) -> Response {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let object = |object: &Value| {
            let oid = object["oid"].as_str().unwrap();
            let action =
                |href: String| json!({ "href": href, "header": { "Authorization": SIGNED } });
            let actions = match body["operation"].as_str() {
                Some("upload") => json!({
                    "upload": action(format!("https://{}/alambic/{oid}", HOSTS[1])),
                    "verify": action(format!("https://{}{repository}/objects/{oid}/verify", HOSTS[2])),
                }),
                _ => {
                    json!({ "download": { "href": format!("https://{}/alambic/{oid}?sig=1", HOSTS[0]) } })
                }
            };
            json!({ "oid": oid, "size": object["size"], "authenticated": true, "actions": actions })
        };
        let answer = match path {
            "locks/verify" => json!({ "ours": [], "theirs": [] }),
            "objects/batch" => {
                json!({ "objects": Vec::from_iter(body["objects"].as_array().unwrap().iter().map(object)) })
            }
            _ => return reply::text(404, "Not Found"),
        };
        reply::text(200, answer.to_string())
            .with_header("content-type", "application/vnd.git-lfs+json")
    }

    pub fn storage(&self, request: &Recorded) -> Response {
        let oid = request.path().split('/').find(|segment| segment.len() == 64).unwrap_or_default();
        let (mut objects, is_signed) =
            (self.0.lock(), request.header("authorization") == Some(SIGNED));
        match (request.method.as_str(), objects.get(oid).cloned()) {
            ("GET", Some(object)) => reply::text(200, object),
            ("POST", Some(_)) if is_signed => reply::text(200, ""),
            ("PUT", _) if is_signed && sha256(&request.body) == oid => {
                objects.insert(oid.to_owned(), request.body.clone().into());
                reply::text(200, "")
            }
            _ => reply::text(403, "AccessDenied"),
        }
    }
}
