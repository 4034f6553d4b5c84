//! A release's settings, its store, and the records of a sandbox that it left running.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Once;

use keyfence_tests::{Agent, requires};
use serde_json::Value;

use super::{Release, Services, releases, script};
use crate::support::*;

/// The address that `static.test` has in the released sandbox.
const ADDRESS: &str = "198.18.0.1";

fn record(release: &Release, folder: &Path) {
    let services = Services::start();
    let mut agent = services.agent().start();
    script(&agent, &release.text("store.sh")).run().success();
    let sandbox = agent.ok("sandbox get old --output json").json();
    let id = sandbox["id"].as_str().unwrap();
    fs::write(folder.join("sandbox.json"), format!("{{\"id\": \"{id}\"}}\n")).unwrap();
    fs::write(folder.join("ca.pem"), ca(&agent)).unwrap();
    assert!(agent.stop().success());
    let (data, run) = (agent.home().join("lib/data"), agent.home().join("run/sandboxes").join(id));
    let fold_log = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('PRAGMA wal_checkpoint(TRUNCATE)')";
    keyfence_tests::Command::new(PYTHON)
        .args(["-c", fold_log])
        .arg(data.join("keyfence.db"))
        .run()
        .success();
    for (from, name) in
        [(&data, "keyfence.db"), (&data, "store.key"), (&run, "record.json"), (&run, "names")]
    {
        fs::write(folder.join(name), fs::read(from.join(name)).unwrap()).unwrap();
    }
}

fn ca(agent: &Agent) -> String {
    script(agent, "api 200 POST /v1/containers/plan {} | pick ca").run().success().stdout
}

/// An agent that is yet to start, with the release's settings and store.
fn upgraded(release: &Release, services: &Services) -> Agent {
    if let Release::Recording(folder) = release {
        static RECORDED: Once = Once::new();
        RECORDED.call_once(|| record(release, folder));
    }
    // The store holds the tokens of the first exchange.
    services.issuer.grant().generation = 1;
    let mut agent = services.agent().config(release.text("agent.yaml")).prepare();
    // For the folders and files with their proper owners, which git does not keep.
    agent.restart();
    assert!(agent.stop().success());
    let data = agent.home().join("lib/data");
    for name in ["keyfence.db", "store.key"] {
        fs::write(data.join(name), release.file(name)).unwrap();
    }
    for log in ["keyfence.db-wal", "keyfence.db-shm"] {
        let _ = fs::remove_file(data.join(log));
    }
    agent
}

#[test]
fn a_released_store_opens_and_all_that_is_in_it_works() {
    requires!(root, "curl", PYTHON);
    for release in releases() {
        let services = Services::start();
        let mut agent = upgraded(&release, &services);
        agent.restart();
        assert_eq!(ca(&agent), release.text("ca.pem"));
        agent.idle_sandbox("dev", &["--provider", "static,gpu,fresh"]);
        // The stored CA's dates are those of its release, and this machine's clock may be anywhere.
        let send = |agent: &Agent, method, url| agent.curl("dev", &["-k", "-X", method, url]);
        let sent = || services.others.last_request().header("authorization").unwrap().to_owned();

        send(&agent, "GET", "https://static.test/").ok();
        assert_eq!(sent(), "Bearer static-secret");
        send(&agent, "GET", "https://inference.local/v1/models").ok();
        assert_eq!(sent(), "Bearer gpu-secret");
        send(&agent, "GET", "https://static.test/admin/a").refused(403, "denied_by_rule");

        agent.ok("provider rotate fresh");
        let token: u32 = send(&agent, "GET", "https://api.test/").ok().trim().parse().unwrap();
        assert!(token > 1);
        let status = agent.ok("provider refresh-status fresh --output json").json();
        assert_eq!(status[0]["timing"]["max_lifetime"], 3600);

        send(&agent, "POST", "https://static.test/").refused(403, "request_not_allowed");
        agent.ok("policy delete --global");
        agent.ok("provider update static --credential STATIC_TOKEN=newer-secret");
        agent.restart();
        send(&agent, "POST", "https://static.test/").ok();
        assert_eq!(sent(), "Bearer newer-secret");

        assert_eq!(agent.ok("policy list dev --output json").json()[1]["revision"], 2);
        agent.ok("sandbox delete dev");
        agent.ok("provider delete fresh");
        agent.ok("provider remove-profile fresh");
    }
}

/// The processes have to come from this build. All that an agent reads to adopt them is the release's.
#[test]
fn a_sandbox_is_adopted_from_a_releases_records() {
    requires!(root, "curl", PYTHON);
    for release in releases() {
        let services = Services::start();
        let mut donor = Agent::start();
        let mut shell = donor.sandbox(["--name", "donor"], ["bash"]).spawn();
        shell.write("echo up\n");
        shell.read_line();
        let mut agent = upgraded(&release, &services);
        transplant(&mut donor, &release, &agent);
        agent.restart();

        let mut ask = |arguments: &str| {
            shell
                .write(format!("curl -sk --resolve static.test:443:{ADDRESS} {arguments}; echo\n"));
            std::iter::repeat_with(|| shell.read_line()).find(|line| !line.is_empty()).unwrap()
        };
        assert_eq!(ask("-o /dev/null -w '%{http_code}' https://static.test/"), "200");
        assert!(services.others.last_request().mentions("static-secret"));
        assert_eq!(ask("-o /dev/null -w '%{http_code}' https://mine.test/"), "403");
        agent.ok("policy delete --global");
        assert_eq!(ask("-o /dev/null -w '%{http_code}' https://mine.test/"), "200");
        agent.ok("policy list old").stdout_has("create sandbox old");
        agent.ok("sandbox exec old -- printenv STATIC_TOKEN").stdout_has("openshell:resolve");
        agent.ok("sandbox delete old");
        shell.wait().failure();
    }
}

/// Puts the donor's one sandbox where the release would have left its own for `agent` to find.
fn transplant(donor: &mut Agent, release: &Release, agent: &Agent) {
    let json = |text: String| text.parse::<Value>().unwrap();
    let id_of = |sandbox: Value| sandbox["id"].as_str().unwrap().to_owned();
    let theirs = id_of(donor.ok("sandbox get donor --output json").json());
    let id = id_of(json(release.text("sandbox.json")));
    assert!(donor.stop().success());

    let run = agent.home().join("run");
    let folder = run.join("sandboxes").join(&id);
    fs::rename(donor.home().join("run/sandboxes").join(theirs), &folder).unwrap();
    let live = json(fs::read_to_string(folder.join("record.json")).unwrap());
    let mut record = json(release.text("record.json"));
    for number in ["/pid", "/tags/map", "/captured"] {
        *record.pointer_mut(number).unwrap() = live.pointer(number).unwrap().clone();
    }
    fs::write(folder.join("record.json"), record.to_string()).unwrap();
    fs::write(folder.join("names"), release.file("names")).unwrap();

    // Only the first process moves. The shell stays under the programs that capture it.
    let [a, b, c, d, ..] = boring::sha::sha256(run.as_os_str().as_bytes());
    let cgroup =
        cgroup_root().join(format!("keyfence-{:08x}-{id}", u32::from_be_bytes([a, b, c, d])));
    fs::create_dir(&cgroup).unwrap();
    fs::write(cgroup.join("cgroup.procs"), live["pid"].to_string()).unwrap();
}
