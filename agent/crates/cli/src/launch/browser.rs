//! Shows the user the addresses that a sandbox wants opened, and lets a login's callback back in.
//!
//! Nothing is opened for them: an address is a way out, and their browser holds their sessions.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    net::{Ipv4Addr, TcpListener, TcpStream},
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use keyfence_api::Sandbox;
use keyfence_sandbox::protocol::{Content, Request};
use nix::poll::{PollFd, PollFlags, poll};
use url::{Host, Url};

use super::ports::relay;
use crate::{
    host::Additions,
    output::interject,
    session::{self, background},
};

pub const PROGRAMS: &str = "/run/browser/bin";
const FIFO: &str = "/run/browser/addresses";
const OPENERS: [&str; 4] = ["xdg-open", "sensible-browser", "x-www-browser", "www-browser"];
const URL_BYTES: u64 = 8 << 10;
/// A sandbox cannot fill the screen faster than this.
const PAUSE: Duration = Duration::from_millis(500);
const LOGIN_TIME: Duration = Duration::from_secs(600);
const MOST_LOGINS: usize = 4;
const HEAD_TIME: Duration = Duration::from_secs(5);

pub fn add(added: &mut Additions) {
    let script = format!(
        r#"#!/bin/sh
case $1 in
http://* | https://*) printf '%s\n' "$1" 1<>{FIFO} ;;
*) echo "keyfence: only a web address can be opened from a sandbox" >&2; exit 4 ;;
esac
"#
    );
    for name in OPENERS {
        added.furnish(Path::new(PROGRAMS).join(name), Content::Script(script.clone()));
    }
    added.set("BROWSER", Path::new(PROGRAMS).join("xdg-open"));
}

/// Listens for as long as we run. `published` are the ports inside that the host reaches anyway.
pub fn listen(sandbox: &Sandbox, published: Vec<u16>) -> Result<()> {
    let mut fifo =
        BufReader::new(File::from(session::open(&sandbox.socket, &Request::Listen(FIFO.into()))?));
    let mut logins = Logins { socket: sandbox.socket.clone(), published, open: Vec::new() };
    let name = sandbox.name.clone();
    background::thread(move || {
        let mut line = Vec::new();
        while fifo.by_ref().take(URL_BYTES).read_until(b'\n', &mut line).is_ok_and(|read| read > 0)
        {
            let url = Url::parse(String::from_utf8_lossy(&line).trim()).ok();
            let Some(url) = url.filter(|url| ["http", "https"].contains(&url.scheme())) else {
                line.clear();
                continue;
            };
            let more = match loopback_port(&url).filter(|port| !logins.published.contains(port)) {
                Some(port) => format!("\nTo reach it, run: keyfence sandbox forward {name} {port}"),
                None => logins.expect(&url).map(|more| format!("\n{more}")).unwrap_or_default(),
            };
            interject(format_args!("the sandbox asks you to open this address:\n{url}{more}"));
            line.clear();
            thread::sleep(PAUSE);
        }
    })
}

fn loopback_port(url: &Url) -> Option<u16> {
    let is_loopback = match url.host()? {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(address) => address == Ipv4Addr::LOCALHOST,
        Host::Ipv6(_) => false,
    };
    url.port_or_known_default().filter(|_| is_loopback)
}

struct Logins {
    socket: PathBuf,
    published: Vec<u16>,
    /// Each port that we hold, with the thread that serves it.
    open: Vec<(u16, thread::JoinHandle<()>)>,
}

impl Logins {
    /// Holds the port to which this login will send the browser back, and says so.
    fn expect(&mut self, login: &Url) -> Option<String> {
        let (_, callback) = login.query_pairs().find(|(key, _)| key == "redirect_uri")?;
        let callback = Url::parse(&callback).ok().filter(|callback| callback.scheme() == "http")?;
        let port = loopback_port(&callback)
            .filter(|port| *port >= 1024 && !self.published.contains(port))?;
        self.open.retain(|(_, server)| !server.is_finished());
        if !self.open.iter().any(|(held, _)| *held == port) {
            if self.open.len() >= MOST_LOGINS {
                return Some(
                    "Too many logins are under way for this one to be completed.".to_owned(),
                );
            }
            let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, port)) {
                Ok(listener) => listener,
                Err(error) => {
                    return Some(format!("The login cannot come back to port {port}: {error}"));
                }
            };
            let (socket, path) = (self.socket.clone(), callback.path().to_owned());
            self.open.push((port, thread::spawn(move || serve(&listener, &socket, port, &path))));
        }
        Some(format!(
            "The login will come back through port {port}. The sandbox will hold what it gives."
        ))
    }
}

/// Lets nothing in before the callback itself, so that the sandbox cannot pose as another service.
fn serve(listener: &TcpListener, socket: &Path, port: u16, path: &str) {
    let (started, has_come) = (Instant::now(), Arc::new(AtomicBool::new(false)));
    while started.elapsed() < LOGIN_TIME {
        let is_waiting =
            poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], 1000_u16) == Ok(1);
        let Some((browser, _)) = is_waiting.then(|| listener.accept().ok()).flatten() else {
            continue;
        };
        let (socket, path, has_come) = (socket.to_owned(), path.to_owned(), has_come.clone());
        thread::spawn(move || {
            if requested_path(&browser)
                .is_some_and(|requested| has_come.load(Relaxed) || requested == path)
            {
                has_come.store(true, Relaxed);
                let _ = relay(&socket, port, &browser);
            }
        });
    }
}

fn requested_path(browser: &TcpStream) -> Option<String> {
    let mut head = [0; 1024];
    browser.set_read_timeout(Some(HEAD_TIME)).ok()?;
    let length = browser.peek(&mut head).ok()?;
    browser.set_read_timeout(None).ok()?;
    let head = String::from_utf8_lossy(head.get(..length)?);
    let target = head.strip_prefix("GET ").or(head.strip_prefix("POST "))?;
    target.split([' ', '?']).next().map(str::to_owned)
}
