//! A sandbox beside a host that goes on with its day.

use std::{fs, os::unix::fs::MetadataExt};

use keyfence_tests::{Agent, Command, Mock, eventually, requires};

use crate::support::*;

#[test]
fn files_that_the_host_replaces_by_rename_stay_the_sandboxes_own() {
    requires!(root, "curl");
    with_private_etc("rm -f resolv.conf; touch resolv.conf nsswitch.conf", || {
        let api = key_checker();
        let agent = Agent::builder().upstream(&api).start();
        agent.add_api_provider(CURL);
        agent.idle_sandbox("dev", &["--provider", "api"]);
        let look = "cat /etc/passwd /etc/hosts /etc/resolv.conf /etc/nsswitch.conf; ls /etc
            env -u SSL_CERT_FILE -u CURL_CA_BUNDLE curl -sS https://api.test/; touch /etc/new";
        let before =
            agent.shell("dev", look).run().stdout_has(":/sandbox:").stderr_has("Read-only");
        assert!(before.stdout.ends_with("key"), "{before}");

        // As useradd and update-ca-certificates do.
        let replace =
            "for file in passwd hosts resolv.conf nsswitch.conf ssl/certs/ca-certificates.crt; do
            cp $file $file.new; mv $file.new $file; done";
        Command::new("sh").args(["-ec", replace]).current_dir("/etc").run().success();
        assert_eq!(agent.shell("dev", look).run().stdout, before.stdout);
    });
}

#[test]
fn temporary_files_are_on_disk_private_and_gone_afterwards() {
    requires!(root);
    let agent = Agent::start();
    agent.idle_sandbox("dev", &[]);
    let script = "for d in /tmp /var/tmp; do mkdir -p $d/a/b; cp /bin/true $d/a/; $d/a/true && stat -c %d $d; chmod 0 $d/a; done";
    let disk = agent.home().metadata().unwrap().dev();
    assert_eq!(agent.shell("dev", script).run().success().stdout, format!("{disk}\n").repeat(2));
    agent.sandbox([], ["sh", "-c", "test -e /tmp/a || test -e /var/tmp/a"]).run().failure();
    agent.ok("sandbox delete dev");
    let scratch = agent.home().join("lib/scratch");
    eventually("they are gone", || fs::read_dir(&scratch).unwrap().count() == 0);
}

#[test]
fn the_agents_settings_cannot_be_changed_from_a_folder_around_them() {
    requires!(root);
    let agent = Agent::builder().config("{}").start();
    let open = ["-R", "a+rwX"];
    Command::new("chmod")
        .args(open)
        .args(["keyfence/etc", "upstream-ca.pem"])
        .current_dir(agent.folder())
        .run()
        .success();
    Command::new("chmod")
        .args(["777", ".", "keyfence"])
        .current_dir(agent.folder())
        .run()
        .success();
    let around = |script| agent.sandbox([], ["sh", "-c", script]).current_dir(agent.folder()).run();
    around("touch beside").success();
    for script in [
        "mv keyfence old",
        "mv keyfence/etc old",
        "echo >keyfence/etc/agent.yaml",
        "echo >>upstream-ca.pem",
        "mv beside upstream-ca.pem",
    ] {
        around(script).failure();
    }
}

#[test]
fn a_host_port_leads_to_that_port_of_the_host_through_the_policy_and_no_other_does() {
    requires!(root, "curl");
    let [wanted, other] = [(); 2].map(|()| Mock::plain(["unused.test"]).start());
    let [port, other_port] = [&wanted, &other].map(|mock| mock.local_port().to_string());
    let mut agent = Agent::start();
    agent.idle_sandbox("dev", &["--host-port", &port]);
    agent.idle_sandbox("plain", &[]);
    let url = |host: &str, port: &str| format!("http://{host}:{port}/");
    assert_eq!(agent.curl("dev", &[&url("localhost", &port)]).ok(), "ok");
    assert_eq!(agent.curl("dev", &[&url("localhost", &other_port)]).status, 0);
    assert_eq!(agent.curl("plain", &[&url("localhost", &port)]).status, 0);
    agent.ok("logs dev").stdout_has(&format!("host.keyfence.internal:{port}")).stdout_has(CURL);
    agent.restart();
    assert_eq!(agent.curl("dev", &[&url("127.0.0.1", &port)]).ok(), "ok");

    let inspected = policy(
        &format!(
            "{{host: host.keyfence.internal, port: {port}, protocol: rest, access: read-only}}"
        ),
        CURL,
    );
    agent.ok(&format!("policy set --global --policy {}", agent.file("global.yaml", inspected)));
    assert_eq!(agent.curl("dev", &[&url("localhost", &port)]).ok(), "ok");
    assert_eq!(agent.curl("dev", &["-d", "", &url("localhost", &port)]).status, 403);
    assert_eq!((wanted.requests().len(), other.requests().len()), (3, 0));
    for ours in ["53", "1021"] {
        agent.sandbox(["--host-port", ours], ["true"]).run().exit_code(125).stderr_has(ours);
    }
}

#[test]
fn a_published_port_is_there_from_the_start_also_when_detached() {
    requires!(root, "curl", PYTHON);
    let agent = Agent::start();
    agent.work_file("page", "from inside");
    let server = [PYTHON, "-m", "http.server", "-b", "127.0.0.1", "3000"];
    let fetch = |said: String| {
        let address = said.split("Forwarding ").nth(1).unwrap().split(' ').next().unwrap();
        let curl = Command::new(CURL).args(["-sS", &format!("http://{address}/page")]);
        eventually("the page is served", || curl.clone().run().stdout == "from inside");
        address.rsplit(':').next().unwrap().to_owned()
    };
    let attached = agent.sandbox(["--publish", "0:3000"], server).spawn();
    eventually("the port is named", || attached.stderr().contains("in the sandbox"));
    let taken = fetch(attached.stderr());
    agent.sandbox(["--publish", &taken], ["true"]).run().exit_code(125).stderr_has("cannot listen");
    fetch(agent.sandbox(["--detach", "--publish", "0:3000"], server).run().success().stderr);
}
