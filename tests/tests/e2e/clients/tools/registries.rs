//! Stand-ins for package registries, each with one small package.

use std::collections::BTreeSet;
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
    index("pypi.org", "files.pythonhosted.org", "")
}

/// The same at another place.
pub fn index(host: &str, files: &str, prefix: &'static str) -> Mock {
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
    let page = format!("<a href=\"https://{files}{prefix}{WHEEL}#sha256={digest}\">{name}</a>");
    Mock::tls(BTreeSet::from([host, files])).respond(move |request| {
        match request.path().strip_prefix(prefix).unwrap_or_default() {
            "/simple/greeting/" => {
                reply::text(200, page.clone()).with_header("content-type", "text/html")
            }
            WHEEL => reply::text(200, wheel.clone()),
            _ => reply::text(404, ""),
        }
    })
}

/// Has `@demo/greeting`, which prints `hello from npm` when it is required.
pub fn npm() -> Mock {
    npm_at(&["registry.npmjs.org", "registry.yarnpkg.com"], "")
}

/// The same at another place.
pub fn npm_at(hosts: &[&str], prefix: &'static str) -> Mock {
    let mut manifest = json!({ "name": "@demo/greeting", "version": "1.0.0" });
    let tarball = tarball(&[
        ("package/package.json", &manifest.to_string()),
        ("package/index.js", "console.log('hello from npm')"),
    ]);
    let shasum = Command::new("sha1sum").stdin(tarball.clone()).run().stdout[..40].to_owned();
    manifest["dist"] =
        json!({ "tarball": format!("https://{}{prefix}{TARBALL}", hosts[0]), "shasum": shasum });
    let listing = json!({
        "name": "@demo/greeting",
        "dist-tags": { "latest": "1.0.0" },
        "versions": { "1.0.0": manifest },
    });
    Mock::tls(hosts.iter().copied()).respond(move |request| {
        match request.path().strip_prefix(prefix).unwrap_or_default() {
            "/@demo%2fgreeting" | "/@demo%2Fgreeting" => reply::json(200, &listing),
            TARBALL => reply::text(200, tarball.clone()),
            "/-/npm/v1/security/advisories/bulk" | "/-/whoami" => reply::json(200, &json!({})),
            "/-/npm/v1/security/audits" => {
                let none = json!({ "info": 0, "low": 0, "moderate": 0, "high": 0, "critical": 0 });
                let metadata = json!({ "vulnerabilities": none, "totalDependencies": 1 });
                reply::json(200, &json!({ "actions": [], "advisories": {}, "metadata": metadata }))
            }
            _ => reply::text(404, ""),
        }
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

/// A module proxy with `example.com/greeting`, which it redirects to Google's storage.
pub fn go() -> Mock {
    const MODULE: &str = "module example.com/greeting\n";
    let pack = format!(
        "{PYTHON} -c 'import sys, zipfile; z = zipfile.ZipFile(\"../archive\", \"w\"); \
         [z.write(name) for name in sys.argv[1:]]; z.close()' */*/*"
    );
    let source = "package greeting\n\nconst Text = \"hello from go\"\n";
    let files = [
        ("example.com/greeting@v1.0.0/go.mod", MODULE),
        ("example.com/greeting@v1.0.0/greeting.go", source),
    ];
    let zip = archive(&pack, &files);
    Mock::tls(["proxy.golang.org", "storage.googleapis.com"]).respond(move |request| match request
        .path()
        .trim_start_matches("/example.com/greeting/@v/")
    {
        "list" => reply::text(200, "v1.0.0\n"),
        "v1.0.0.info" => reply::json(200, &json!({ "Version": "v1.0.0" })),
        "v1.0.0.mod" => reply::text(200, MODULE),
        "v1.0.0.zip" => reply::text(302, "")
            .with_header("location", "https://storage.googleapis.com/proxy-golang-org-prod/a.zip"),
        "/proxy-golang-org-prod/a.zip" => reply::text(200, zip.clone()),
        _ => reply::text(404, ""),
    })
}

/// Maven Central with the parent POM `demo:greeting:1`, whose description is `hello from maven`.
pub fn maven() -> Mock {
    const POM: &str = "<project><modelVersion>4.0.0</modelVersion><groupId>demo</groupId>\
        <artifactId>greeting</artifactId><version>1</version><packaging>pom</packaging>\
        <description>hello from maven</description></project>";
    Mock::tls(["repo.maven.apache.org"]).respond(|request| match request.path() {
        "/maven2/demo/greeting/1/greeting-1.pom" => reply::text(200, POM),
        _ => reply::text(404, ""),
    })
}

/// A compact index with the gem `greeting`, which prints `hello from rubygems` when it is required.
pub fn rubygems() -> Mock {
    let spec = "Gem::Specification.new('greeting', '1.0.0') { |s| s.summary = 'S'; s.authors = ['A']; \
        s.files = ['lib/greeting.rb'] }";
    let files = [("greeting.gemspec", spec), ("lib/greeting.rb", "puts 'hello from rubygems'")];
    let gem = archive("gem build --silent greeting.gemspec --output ../archive", &files);
    let marshal = "ruby -rzlib -e 'File.binwrite(\"../archive\", \
        Zlib.deflate(Marshal.dump(Gem::Specification.load(\"greeting.gemspec\"))))'";
    let quick = archive(marshal, &files);
    let info = format!("---\n1.0.0 |checksum:{}\n", sha256(&gem));
    let md5 = |text: &str| Command::new("md5sum").stdin(text).run().stdout[..32].to_owned();
    let versions =
        format!("created_at: 2020-01-01T00:00:00Z\n---\ngreeting 1.0.0 {}\n", md5(&info));
    let tagged = |text: String| (format!("\"{}\"", md5(&text)), text);
    let (info, versions) = (tagged(info), tagged(versions));
    Mock::tls(["rubygems.org", "index.rubygems.org"]).respond(move |request| {
        let list = |(tag, text): &(String, String)| {
            reply::text(200, text.clone()).with_header("etag", tag)
        };
        match request.path() {
            "/" => reply::text(200, ""),
            "/versions" => list(&versions),
            "/info/greeting" => list(&info),
            "/quick/Marshal.4.8/greeting-1.0.0.gemspec.rz" => reply::text(200, quick.clone()),
            "/gems/greeting-1.0.0.gem" => reply::text(200, gem.clone()),
            _ => reply::text(404, ""),
        }
    })
}

/// A hub with `weights.bin` in `demo/model`, kept in Xet and served through its bridge.
pub fn huggingface() -> Mock {
    const WEIGHTS: &str = "hello from the hub";
    Mock::tls(["huggingface.co", "cas-bridge.xethub.hf.co"]).respond(|request| {
        match request.path() {
            "/api/whoami-v2" => {
                reply::json(200, &json!({ "type": "user", "name": "ada", "orgs": [] }))
            }
            "/demo/model/resolve/main/weights.bin" => reply::text(302, "")
                .with_header("location", "https://cas-bridge.xethub.hf.co/blob")
                .with_header("x-repo-commit", &"a".repeat(40))
                .with_header("x-linked-etag", &sha256(WEIGHTS))
                .with_header("x-linked-size", &WEIGHTS.len().to_string())
                .with_header("x-xet-hash", &sha256(WEIGHTS))
                .with_header(
                    "x-xet-refresh-route",
                    "https://huggingface.co/api/models/demo/model/xet-read-token/main",
                ),
            "/blob" => reply::text(200, WEIGHTS),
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
