//! OpenSSH's own server, started for each connection as inetd would.

use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd};
use std::{fs, thread};

use nix::sys::socket::{Shutdown, shutdown};

use super::{Route, Upstream};
use crate::Agent;

pub struct Sshd {
    host: String,
    listener: TcpListener,
}

impl Sshd {
    pub const PROGRAM: &str = "/usr/sbin/sshd";

    /// Takes a port that stands for port 22 of `host`.
    pub fn bind(host: &str) -> Self {
        Self {
            host: host.to_owned(),
            listener: TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(),
        }
    }

    /// Lets the developer in with the keys in `~/sshd/authorized`. Its own keys are `~/sshd/ed25519` and
    /// `~/sshd/ecdsa`, and its log is `~/sshd/log`.
    pub fn serve(&self, agent: &Agent) {
        let folder = agent.account().home().join("sshd");
        let keys = "mkdir ~/sshd; cd ~/sshd; touch config authorized log
            for kind in ed25519 ecdsa; do ssh-keygen -qt $kind -N '' -f $kind; done";
        agent.on_host("sh").args(["-ec", keys]).run().success();
        let config = format!(
            "HostKey {0}/ed25519\nHostKey {0}/ecdsa\nAuthorizedKeysFile {0}/authorized\nStrictModes no\n\
             UsePAM no\nPasswordAuthentication no\nAcceptEnv GIT_PROTOCOL\n",
            folder.display()
        );
        fs::write(folder.join("config"), config).unwrap();
        let sshd = agent.on_host(Self::PROGRAM).args(["-i", "-f"]).arg(folder.join("config"));
        let (sshd, listener) =
            (sshd.arg("-E").arg(folder.join("log")), self.listener.try_clone().unwrap());
        // Started here, the thread sees the developer's account.
        thread::spawn(move || {
            for socket in listener.incoming().map_while(Result::ok).map(OwnedFd::from) {
                let mut sshd = sshd.to_std();
                sshd.stdin(socket.try_clone().unwrap()).stdout(socket);
                thread::spawn(move || sshd.status());
            }
        });
    }
}

impl Upstream for Sshd {
    fn routes(&self) -> Vec<Route> {
        let local_port = self.listener.local_addr().unwrap().port();
        vec![Route { host: self.host.clone(), port: 22, local_port }]
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        // This wakes the thread that is accepting.
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
    }
}
