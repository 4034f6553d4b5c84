//! `sandbox upload`, `download` and `forward`.

use std::fs;
use std::os::unix::fs::symlink;

use keyfence_tests::{Agent, Command, requires};

use crate::support::Scene;

#[test]
fn files_are_copied_with_the_sandbox_users_rights_in_its_view() {
    requires!(root);
    let agent = Agent::start();
    agent.idle_sandbox("dev", &[]);
    let bytes: Vec<u8> = (0..=250).cycle().take(3 << 20).collect();
    agent.file("tree/deep/data", &bytes);
    agent.file("tree/run", "#!/bin/sh\necho ran");
    symlink("deep/data", agent.folder().join("tree/link")).unwrap();

    agent.ok("sandbox upload dev ../tree /tmp");
    agent.ok("sandbox upload ../tree/run /sandbox/.config/new/name");
    let script = "/tmp/tree/run && ~/.config/new/name && stat -c %u /tmp/tree/deep/data";
    assert_eq!(agent.shell("dev", script).run().success().stdout, "ran\nran\n65534\n");

    agent.ok("sandbox download dev /tmp/tree ../back");
    assert!(fs::read(agent.folder().join("back/link")).unwrap() == bytes);
    assert!(agent.folder().join("back/link").is_symlink());

    let refused = |words: [&str; 3]| agent.keyfence(["sandbox"]).args(words).run().failure();
    let unseen = agent.file("unseen", "the host's");
    agent.file("work/roots", "root's");
    Command::new("chmod").arg("600").arg(agent.workdir().join("roots")).run().success();
    refused(["download", &unseen, "../stolen"]).stderr_has("No such file");
    refused(["download", "roots", "../stolen"]).stderr_has("Permission denied");
    refused(["upload", "../tree/run", &unseen]).stderr_has("in the sandbox");
    refused(["upload", "../missing", "/tmp"]).stderr_has("missing");
    assert!(!agent.folder().join("stolen").exists());
    assert_eq!(fs::read_to_string(unseen).unwrap(), "the host's");
}

#[test]
fn a_forwarded_port_reaches_a_server_inside_until_the_sandbox_ends() {
    requires!(root, "curl", "python3");
    let agent = Agent::start();
    agent.idle_sandbox("dev", &[]);
    agent.work_file("page", "from inside");
    let serve = "import http.server as h
server = h.HTTPServer(('127.0.0.1', 3000), h.SimpleHTTPRequestHandler)
print('listening')
server.serve_forever()";
    let mut server = agent.python("dev", serve).spawn();
    assert_eq!(server.read_line(), "listening");
    assert_eq!(agent.curl("dev", &["http://localhost:3000/page"]).ok(), "from inside");

    let mut forward = agent.keyfence(["sandbox", "forward", "dev", "0:3000"]).spawn();
    let announced = forward.read_line();
    let url = format!("http://{}/page", announced.split(' ').nth(1).unwrap());
    let fetched = Command::new("curl").args(["-sS", &url, &url]).run().success();
    assert_eq!(fetched.stdout, "from insidefrom inside");

    agent.ok("sandbox delete dev");
    forward.wait().success().stderr_has("the sandbox has ended");
}
