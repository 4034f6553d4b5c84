//! Stand-ins for PyPI, npm and crates.io, each with one small package.

use std::fs;

use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::mock::sha256;
use keyfence_tests::{Command, Mock};
use serde_json::json;

use crate::support::PYTHON;

/// Spells out npm's defaults, which the host's settings may have changed.
pub const NPM_INSTALL: &str =
    "npm install --audit --registry https://registry.npmjs.org @demo/greeting";

const WHEEL: &str = "/packages/4f/9a/greeting-1.0-py3-none-any.whl";
const TARBALL: &str = "/@demo/greeting/-/greeting-1.0.0.tgz";

/// Has `greeting`, which prints `hello from pypi` when it is imported.
pub fn pypi() -> Mock {
    let wheel = archive(
        &format!("{PYTHON} -m zipfile -c ../archive *"),
        &[
            ("greeting.py", "print('hello from pypi')"),
            (
                "greeting-1.0.dist-info/METADATA",
                "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n",
            ),
            (
                "greeting-1.0.dist-info/WHEEL",
                "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            ),
            ("greeting-1.0.dist-info/RECORD", ""),
        ],
    );
    let (digest, name) = (sha256(&wheel), WHEEL.rsplit('/').next().unwrap());
    let page =
        format!("<a href=\"https://files.pythonhosted.org{WHEEL}#sha256={digest}\">{name}</a>");
    Mock::tls(["pypi.org", "files.pythonhosted.org"]).respond(move |request| match request.path() {
        "/simple/greeting/" => {
            reply::text(200, page.clone()).with_header("content-type", "text/html")
        }
        WHEEL => reply::text(200, wheel.clone()),
        _ => reply::text(404, ""),
    })
}

/// Has `@demo/greeting`, which prints `hello from npm` when it is required.
pub fn npm() -> Mock {
    let mut manifest = json!({ "name": "@demo/greeting", "version": "1.0.0" });
    let tarball = tarball(&[
        ("package/package.json", &manifest.to_string()),
        ("package/index.js", "console.log('hello from npm')"),
    ]);
    manifest["dist"] = json!({ "tarball": format!("https://registry.npmjs.org{TARBALL}") });
    let listing = json!({
        "name": "@demo/greeting",
        "dist-tags": { "latest": "1.0.0" },
        "versions": { "1.0.0": manifest },
    });
    Mock::tls(["registry.npmjs.org"]).respond(move |request| match request.path() {
        "/@demo%2fgreeting" | "/@demo%2Fgreeting" => reply::json(200, &listing),
        TARBALL => reply::text(200, tarball.clone()),
        "/-/npm/v1/security/advisories/bulk" => reply::json(200, &json!({})),
        _ => reply::text(404, ""),
    })
}

/// A sparse registry with `greeting` 1.0.0.
pub fn crates() -> Mock {
    let package = tarball(&[
        ("greeting-1.0.0/Cargo.toml", "[package]\nname = 'greeting'\nversion = '1.0.0'"),
        ("greeting-1.0.0/src/lib.rs", "// hello from crates.io"),
    ]);
    let entry = json!({
        "name": "greeting", "vers": "1.0.0", "deps": [], "features": {}, "cksum": sha256(&package),
    });
    Mock::tls(["index.crates.io", "static.crates.io"]).respond(move |request| {
        match request.path() {
            "/config.json" => reply::json(200, &json!({ "dl": "https://static.crates.io/crates" })),
            "/gr/ee/greeting" => reply::json(200, &entry),
            "/crates/greeting/1.0.0/download" => reply::text(200, package.clone()),
            _ => reply::text(404, ""),
        }
    })
}

fn tarball(files: &[(&str, &str)]) -> Vec<u8> {
    archive("tar czf ../archive *", files)
}

fn archive(pack: &str, files: &[(&str, &str)]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let tree = folder.path().join("tree");
    for (name, content) in files {
        fs::create_dir_all(tree.join(name).parent().unwrap()).unwrap();
        fs::write(tree.join(name), content).unwrap();
    }
    Command::new("sh").args(["-c", pack]).current_dir(tree).run().success();
    fs::read(folder.path().join("archive")).unwrap()
}
