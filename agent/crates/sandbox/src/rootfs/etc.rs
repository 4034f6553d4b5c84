//! The files in `/etc` that a sandbox sees instead of the host's.

use std::fs;

use super::HOME;
use crate::{Spec, User};

/// Any server would do: the kernel programs steer port 53 to the agent.
pub const RESOLV_CONF: &str = "nameserver 127.0.0.53\n";

pub fn files(spec: &Spec) -> [(&'static str, String); 4] {
    let passwd = fs::read_to_string("/etc/passwd").unwrap_or_default();
    [
        ("/etc/resolv.conf", RESOLV_CONF.to_owned()),
        // The host's own entries would give out addresses by which the proxy knows no name.
        ("/etc/hosts", format!("127.0.0.1 localhost {}\n::1 localhost\n", spec.plan.hostname)),
        ("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n".to_owned()),
        ("/etc/passwd", with_sandbox_home(&passwd, &spec.plan.user)),
    ]
}

/// Points the user's entry at the sandbox's home: ssh and Java look there, not at `$HOME`.
fn with_sandbox_home(passwd: &str, user: &User) -> String {
    let uid = user.uid.to_string();
    let (own, others): (Vec<&str>, Vec<&str>) =
        passwd.lines().partition(|line| line.split(':').nth(2) == Some(&uid));
    let name = own.first().and_then(|line| line.split(':').next()).unwrap_or("sandbox");
    let shell = if fs::exists("/bin/bash").unwrap_or(false) { "/bin/bash" } else { "/bin/sh" };
    let entry = format!("{name}:x:{uid}:{}::{HOME}:{shell}", user.gid);
    others.into_iter().chain([entry.as_str(), ""]).collect::<Vec<_>>().join("\n")
}
