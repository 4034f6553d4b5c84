//! The user's side of an OAuth login: shows where to go, and receives the browser's redirect.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    time::Duration,
};

use anyhow::{Context, Result};
use clap::ValueEnum;
use keyfence_api::{Login, NewLogin, Redirect};
use keyfence_provider::{BrowserLogin, Inputs, Profile};

use super::{
    client::{Client, code_of},
    output::notice,
};

const HEAD_BYTES: u64 = 16 << 10;
/// Browsers open connections ahead of need, and leave them silent.
const READ_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// A device code where there is no display and the service has them, else the browser
    Auto,
    /// Open a URL in a browser on this machine
    Browser,
    /// Enter a code on any other device
    Device,
}

/// Returns the id under which the agent keeps the result.
pub fn run(
    client: &Client,
    method: Method,
    name: &str,
    profile: &Profile,
    is_new: bool,
    inputs: &Inputs,
) -> Result<String> {
    let start = |port| {
        let new = NewLogin {
            name: name.to_owned(),
            kind: is_new.then(|| profile.id.clone()),
            inputs: inputs.expose_json()?,
            port,
        };
        client.post::<Login>("/logins", &new)
    };
    let has_display =
        ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some());
    if method == Method::Device || method == Method::Auto && !has_display {
        match start(None) {
            Ok(login) => {
                login.device.inspect(|prompt| notice(prompt.to_string().trim()));
                client.post::<()>(&format!("/logins/{}", login.id), &Redirect::default())?;
                return Ok(login.id);
            }
            Err(error) if method == Method::Auto && code_of(&error) == Some("invalid") => {}
            Err(error) => return Err(error),
        }
    }

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, BrowserLogin::port(profile)))
        .context("cannot listen for the browser")?;
    let login = start(Some(listener.local_addr()?.port()))?;
    notice(format_args!(
        "to log in, open this address in a browser on this machine:\n{}",
        login.url.unwrap_or_default()
    ));
    loop {
        let (mut browser, _) = listener.accept()?;
        let Some(target) = request_target(&browser) else { continue };
        let outcome = client.post::<()>(&format!("/logins/{}", login.id), &Redirect { target });
        let (status, text) = match outcome {
            Ok(()) => ("200 OK", "You are logged in, and can close this page."),
            Err(_) => ("400 Bad Request", "This did not log you in. See the terminal."),
        };
        let _ = write!(
            browser,
            "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n{text}\n"
        );
        if !outcome.as_ref().is_err_and(|error| code_of(error) == Some("foreign_redirect")) {
            return outcome.map(|()| login.id);
        }
    }
}

fn request_target(browser: &TcpStream) -> Option<String> {
    browser.set_read_timeout(Some(READ_TIME)).ok()?;
    let lines = BufReader::new(browser.take(HEAD_BYTES)).lines();
    let head: Vec<String> =
        lines.map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    Some(head.first()?.strip_prefix("GET ")?.split(' ').next()?.to_owned())
}
