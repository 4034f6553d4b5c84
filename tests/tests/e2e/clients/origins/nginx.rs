//! nginx, told to reload again and again while requests pour in.

use std::{collections::HashSet, fs, net::TcpStream};

use keyfence_tests::{Command, Running, eventually, requires_clients};
use nix::sys::signal::Signal;

use super::with_origins;

const REQUESTS: usize = 600;

/// Is asked to stop, even when the test fails: killing it would leave its workers behind.
struct Nginx(Running);

impl Drop for Nginx {
    fn drop(&mut self) {
        if self.0.is_running() {
            self.0.signal(Signal::SIGTERM);
            eventually("nginx has stopped", || !self.0.is_running());
        }
    }
}

#[test]
fn nginx_reloads_under_load_and_no_request_is_doubled_or_needlessly_lost() {
    requires_clients!(root, "nginx", "node", "ip");
    with_origins(&["old.origin.test", "new.origin.test"], |agent, _| {
        let config = agent.file("nginx.conf", include_str!("nginx.conf"));
        let command = Command::new("nginx").args(["-e", "stderr", "-c", &config, "-p"]);
        let mut nginx = Nginx(command.arg(agent.folder()).spawn());
        eventually("nginx listens", || TcpStream::connect("127.0.0.1:8444").is_ok());
        let log = || fs::read_to_string(agent.folder().join("requests.log")).unwrap_or_default();

        let loads = [("old", "GET"), ("old", "POST"), ("new", "GET"), ("new", "POST")];
        let (load, count) =
            (agent.work_file("load.mjs", include_str!("load.mjs")), REQUESTS.to_string());
        let mut clients = loads
            .map(|(host, method)| agent.exec("dev", ["node", &load, host, method, &count]).spawn());
        let mut reloaded_at = 0;
        eventually("the load has ended", || {
            let served = log().lines().count();
            if served > reloaded_at + 100 {
                nginx.0.signal(Signal::SIGHUP);
                reloaded_at = served;
            }
            clients.iter_mut().all(|client| !client.is_running())
        });
        drop(nginx);

        let log = log();
        let (workers, paths): (HashSet<&str>, Vec<&str>) =
            log.lines().map(|line| line.split_once(' ').unwrap()).unzip();
        assert!(workers.len() > 1, "nginx never reloaded");
        for ((host, method), client) in loads.into_iter().zip(clients) {
            let output = client.wait().success();
            let answered = output.stdout.lines().filter(|status| status.starts_with("200")).count();
            let served = Vec::from_iter(
                paths.iter().filter(|path| path.starts_with(&format!("/{host}/{method}/"))),
            );
            println!(
                "{host} {method}: {answered} answered, {} served, by {} workers",
                served.len(),
                workers.len()
            );
            if method == "POST" {
                assert_eq!(HashSet::<_>::from_iter(&served).len(), served.len(), "{host}");
            }
            // HTTP/1.1 does not say whether a POST on a connection that was just closing was processed.
            let least = if (host, method) == ("old", "POST") { REQUESTS / 2 } else { REQUESTS };
            assert!(answered >= least, "{host} {method}: {answered}\n{}", output.stdout);
        }
    });
}
