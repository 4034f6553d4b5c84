//! What GitHub redirects to other hosts can be read, and the token does not go along.

use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Command, Mock, requires_clients};
use serde_json::json;

use super::inside;
use crate::daily::start_offline;
use crate::support::{PYTHON, SECRET, Scene};

const REPOSITORY: &str = "https://api.github.com/repos/acme/app";
/// Each path beneath the repository, and the host to which GitHub sends it on.
const REDIRECTS: [(&str, &str); 5] = [
    ("/releases/assets/1", "release-assets.githubusercontent.com"),
    ("/releases/assets/2", "objects.githubusercontent.com"),
    ("/tarball/v1", "codeload.github.com"),
    ("/actions/runs/7/logs", "results-receiver.actions.githubusercontent.com"),
    ("/actions/jobs/8/logs", "productionresultssa12.blob.core.windows.net"),
];
const ZIP: &str = "import io, sys, zipfile
out = io.BytesIO()
with zipfile.ZipFile(out, 'w') as logs:
    logs.writestr('build/1_Test.txt', 'All passed')
sys.stdout.buffer.write(out.getvalue())";

fn api() -> Mock {
    Mock::tls(["api.github.com"]).respond(|request| {
        let path = request.path().strip_prefix("/repos/acme/app").unwrap_or_default();
        let asset = |id| json!({ "name": format!("asset{id}"), "url": format!("{REPOSITORY}/releases/assets/{id}") });
        let done = |id: u32, name: &str| json!({ "id": id, "number": id, "name": name, "status": "completed", "conclusion": "success" });
        let with = |mut object: serde_json::Value, key: &str, value| {
            object[key] = value;
            object
        };
        let body = match (path, REDIRECTS.iter().find(|(from, _)| *from == path)) {
            _ if !request.mentions(SECRET) => return reply::text(401, ""),
            (_, Some((_, host))) => {
                return reply::text(302, "").with_header("location", &format!("https://{host}/signed?sig=1"));
            }
            // gh looks for a draft of that name too.
            _ if request.path() == "/graphql" => json!({ "data": { "repository": { "release": null } } }),
            ("/releases/tags/v1", _) => json!({
                "tag_name": "v1",
                "tarball_url": format!("{REPOSITORY}/tarball/v1"),
                "assets": [asset(1), asset(2)],
            }),
            ("/actions/runs/7", _) => {
                let run = with(done(7, "CI"), "jobs_url", json!(format!("{REPOSITORY}/actions/runs/7/jobs")));
                with(run, "workflow_id", json!(9))
            }
            ("/actions/runs/7/jobs", _) => json!({ "jobs": [with(done(8, "build"), "steps", json!([done(1, "Test")]))] }),
            ("/actions/workflows/9", _) => json!({ "id": 9, "name": "CI" }),
            _ => return reply::json(404, &json!({ "message": "Not Found" })),
        };
        reply::json(200, &body)
    })
}

#[test]
fn gh_downloads_releases_archives_and_logs_with_no_token_at_the_signed_address() {
    requires_clients!(root, "gh", PYTHON);
    let zip = Command::new(PYTHON).args(["-c", ZIP]).run().success().stdout_bytes;
    let storage = Mock::tls(REDIRECTS.map(|(_, host)| host)).respond(move |_| {
        reply::text(200, zip.clone())
            .with_header("content-disposition", "attachment; filename=app.tar.gz")
    });
    let api = api();
    let agent = start_offline(Agent::for_developer().upstream(&api).upstream(&storage));
    agent.ok(&format!("provider create --type github --no-verify --credential GH_TOKEN={SECRET}"));
    agent.idle_sandbox("dev", &["--provider", "github:read"]);
    let script = "export GH_REPO=acme/app; gh release download v1; gh release download v1 --archive tar.gz; ls
        gh run view 7 --log; gh api repos/acme/app/actions/jobs/8/logs >/dev/null";
    inside(&agent, script)
        .success()
        .stdout_has("app.tar.gz\nasset1\nasset2\n")
        .stdout_has("All passed");
    let requests = storage.requests();
    assert_eq!(requests.len(), REDIRECTS.len());
    assert!(requests.iter().all(|request| request.header("authorization").is_none()));

    let anyones = inside(&agent, "gh api https://productionresultssa1x.blob.core.windows.net/a");
    anyones.failure().stdout_has("destination_not_allowed");
}
