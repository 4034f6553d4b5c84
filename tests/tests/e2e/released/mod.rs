//! What each release offered must keep working, and what it stored must open.
//!
//! `tests/released/VERSION/` describes a release. With `KEYFENCE_RECORD` set to such a folder, these
//! tests first fill it from the binary under test, and then check that folder alone.

mod interface;
mod protocol;
mod store;

use std::collections::HashMap;
use std::path::PathBuf;
use std::{env, fs};

use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, AgentBuilder, Command, Mock, keyfence_binary};
use serde_json::json;

use crate::providers::issuer::Issuer;
use crate::support::PYTHON;

/// A folder is part of the test binary, so that it runs anywhere.
macro_rules! release {
    ($version:literal) => {
        release!($version: "agent.yaml" "ca.pem" "calls.txt" "commands.txt" "keyfence.db"
            "messages.txt" "names" "record.json" "sandbox.json" "store.key")
    };
    ($version:literal: $($file:literal)*) => {
        Release::Embedded(HashMap::from([
            $(($file, &include_bytes!(concat!("../../../released/", $version, "/", $file))[..])),*
        ]))
    };
}

fn releases() -> Vec<Release> {
    match env::var_os("KEYFENCE_RECORD") {
        Some(folder) => vec![Release::Recording(folder.into())],
        None => vec![release!("0.1.0")],
    }
}

enum Release {
    Embedded(HashMap<&'static str, &'static [u8]>),
    Recording(PathBuf),
}

impl Release {
    fn file(&self, name: &str) -> Vec<u8> {
        match self {
            Self::Embedded(files) => files[name].to_vec(),
            Self::Recording(folder) => fs::read(folder.join(name)).unwrap(),
        }
    }

    fn text(&self, name: &str) -> String {
        String::from_utf8(self.file(name)).unwrap()
    }
}

/// The servers that a release's files name.
struct Services {
    issuer: Issuer,
    others: Mock,
}

impl Services {
    fn start() -> Self {
        let device = json!({
            "device_code": "code", "user_code": "ABCD", "expires_in": 600,
            "verification_uri": "https://static.test/approve",
        });
        let others = Mock::tls(["static.test", "gpu.test", "mine.test"]);
        Self { issuer: Issuer::start(), others: others.respond(move |_| reply::json(200, &device)) }
    }

    fn agent(&self) -> AgentBuilder {
        Agent::builder().upstream(&self.issuer.mock).upstream(&self.others)
    }
}

/// A script on the host, which has these commands:
/// `keyfence`; `api STATUS METHOD PATH [BODY]`; and `pick KEY...`, for a value in JSON input.
fn script(agent: &Agent, text: &str) -> Command {
    let functions = r#"set -o pipefail
        keyfence() { "$BINARY" "$@"; }
        api() {
            { status=$(curl -sS --unix-socket "$KEYFENCE_HOME/run/agent.sock" -X "$2" "http://keyfence$3" \
                ${4:+-H content-type:application/json -d "$4"} -w '%{stderr}%{http_code}' 2>&1 >&3); } 3>&1
            [ "$status" = "$1" ] || { echo "the status is $status" >&2; false; }
        }
        pick() {
            "$PYTHON" -c 'import functools, json, sys
step = lambda value, key: value[int(key) if key.isdigit() else key]
print(functools.reduce(step, sys.argv[1:], json.load(sys.stdin)))' "$@"
        }"#;
    Command::new("bash")
        .args(["-c", &format!("{functions}\n{text}")])
        .env("BINARY", keyfence_binary())
        .env("PYTHON", PYTHON)
        .env("KEYFENCE_HOME", agent.home())
        .current_dir(agent.workdir())
}
