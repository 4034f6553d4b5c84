//! A sandbox's keeper: the process that uses its user's own keys when the agent asks, and tells
//! them of requests that wait.
//!
//! The agent can neither run a program nor reach a user's ssh-agent, and so never holds these keys.
//! Every file and program is the user's, and none is taken from where a sandbox could write.

mod notify;
mod sign;
mod ssh;
mod tool;

use std::{path::PathBuf, process::Stdio, thread, time::Duration};

use anyhow::{Context, Result};
use keyfence_api::{Asked, Launched, Sandbox, WaitingRequest};
use keyfence_provider::profile::{
    expand_home,
    keeper::{Answer, KEY_SETTING, KeyUse, Question},
};
use serde::{Deserialize, Serialize};

use crate::{
    client::{Client, segment},
    host::{Exposed, Repository, git_signing::Signing, person},
    output::notice,
    session::{self, background},
};

/// While the agent is restarting.
const PAUSE: Duration = Duration::from_millis(250);

/// What a keeper is started with. It does nothing that it was not set up for.
#[derive(Serialize, Deserialize)]
struct Setup {
    #[serde(default)]
    notifies: bool,
    logs_in: bool,
    key_file: Option<PathBuf>,
    /// Or why nothing is signed.
    signing: Result<Signing, String>,
}

/// Starts one if a provider needs it, or a request can wait. It ends with the sandbox.
pub fn start(launched: &Launched, repository: Option<&Repository>, exposed: &Exposed) {
    let using = |key_use| launched.providers.iter().find(|it| it.profile.own_keys == Some(key_use));
    let (ssh, signer) = (using(KeyUse::Ssh), using(KeyUse::GitSigning));
    if ssh.or(signer).is_none() && !launched.asks {
        return;
    }
    if let Some(Err(error)) = launched.asks.then(|| notify::own_command(exposed)) {
        notice(format_args!("your notify_command will not be run: {error:#}"));
    }
    let signing = signer.context("the sandbox was started without signing").and_then(|_| {
        person::with_their_rights(|| Signing::read(repository, exposed))
            .inspect_err(|error| notice(format_args!("commits cannot be signed: {error:#}")))
    });
    let key_file = ssh.and_then(|provider| provider.config.get(KEY_SETTING));
    let setup = Setup {
        notifies: launched.asks,
        logs_in: ssh.is_some(),
        key_file: key_file.map(|path| expand_home(path, &person::own_home())),
        signing: signing.map_err(|error| format!("{error:#}")),
    };
    if let Err(error) = spawn(&launched.sandbox, &setup) {
        notice(format_args!("your keys cannot be used, nor can you be notified: {error:#}"));
    }
}

fn spawn(sandbox: &Sandbox, setup: &Setup) -> Result<()> {
    let arguments = ["sandbox", "keep-keys", &sandbox.id, &serde_json::to_string(setup)?];
    let mut keeper = background::ourselves(arguments);
    let names = ["HOME"].into_iter().chain(tool::PLACES).chain(tool::DESKTOP);
    keeper.envs(names.filter_map(|name| Some((name, person::variable(name)?))));
    keeper.env("PATH", std::env::join_paths(person::search_path())?);
    Ok(keeper.stdin(Stdio::null()).stdout(Stdio::null()).spawn().map(drop)?)
}

/// `sandbox keep-keys`: answers until the sandbox ends.
pub fn serve(client: &Client, sandbox: &str, setup: &str) -> Result<()> {
    let (client, setup) = (client.clone().never_starting(), serde_json::from_str::<Setup>(setup)?);
    let route = format!("/sandboxes/{}", segment(sandbox));
    // A connection that asks nothing closes when the sandbox ends.
    let lifeline = session::connect(&client.get::<Sandbox>(&route)?.socket)?;
    if setup.notifies {
        let (client, route) = (client.clone(), format!("{route}/next-request"));
        background::thread(move || announce_requests(&client, &route))?;
    }
    background::thread(move || {
        loop {
            let Ok(Some(Asked { number, question })) = client.get(&format!("{route}/questions"))
            else {
                thread::sleep(PAUSE);
                continue;
            };
            let answer = client.exposed().and_then(|exposed| setup.answer(question, &exposed));
            let answer =
                answer.unwrap_or_else(|error| Answer::Failure { reason: format!("{error:#}") });
            let _ = client.post::<()>(&format!("{route}/questions/{number}"), &answer);
        }
    })?;
    let _ = lifeline.receive::<()>();
    Ok(())
}

fn announce_requests(client: &Client, route: &str) {
    loop {
        if let Ok(Some(request)) = client.get::<Option<WaitingRequest>>(route)
            && let Ok(exposed) = client.exposed()
        {
            notify::announce(&request, &exposed);
        }
        thread::sleep(PAUSE);
    }
}

impl Setup {
    fn answer(&self, question: Question, exposed: &Exposed) -> Result<Answer> {
        let keys = || {
            anyhow::ensure!(self.logs_in, "the sandbox was started without SSH");
            ssh::Keys::find(self.key_file.as_deref(), exposed)
        };
        Ok(match question {
            Question::Keys { host, port } => Answer::Keys {
                user: keys()?.public()?,
                host: ssh::host_keys(&host, port, exposed)?,
            },
            Question::Login { key, data } => Answer::Signature { bytes: keys()?.sign(&key, data)? },
            Question::Sign { object } => {
                let signing = self.signing.as_ref().map_err(|why| anyhow::anyhow!("{why}"))?;
                Answer::Signature { bytes: sign::sign(signing, &object, exposed)? }
            }
        })
    }
}
