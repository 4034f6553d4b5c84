//! The measures of a large clone and a large push, directly and through git rules.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use keyfence_tests::{Agent, Authority, Command, Route};
use serde_json::json;

use crate::Effort;
use crate::row::{Row, Target::AtMost, interleave};
use crate::servers::{Ports, Server};
use crate::stage::{HOST, SECRET, Via, run};

const FILES: usize = 20;
const FILE_MB: usize = 10;

/// `work` has a commit of random files on top of an empty one, and so has the server's `full.git`.
const SETUP: &str = r#"
    git init -qb main work; cd work
    commit() { git -c user.name=Bench -c user.email=bench@example.com commit -q --allow-empty -m "$1"; }
    commit Begin
    for number in $(seq "$1"); do head -c "$2"MB /dev/urandom >"file$number"; done
    git -c core.compression=0 add -A; commit Large; git -c pack.window=0 -c pack.compression=0 repack -qad
    git clone -q --bare . "$0/full.git""#;
/// So that the push is an update, which has to be proven a fast-forward.
const RESET: &str = r#"
    rm -rf copy "$0/empty.git"; git init -q --bare "$0/empty.git"
    git -C "$0/empty.git" config receive.unpackLimit 1
    git -c safe.directory='*' -C work push -q "$0/empty.git" main~:refs/heads/main; sync"#;

pub fn transfers(effort: Effort) -> Result<Vec<Row>> {
    let ports = Ports::free()?;
    let route = Route { host: HOST.into(), port: 443, local_port: ports.direct };
    let agent = Agent::builder().upstream(&route).start();
    let _servers = Server::git(agent.folder(), ports)?;
    let repositories = agent.folder().join("repositories");
    let on_host = |script: &str| {
        let shell = Command::new("sh").args(["-ec", script]).arg(&repositories);
        run(shell.args([FILES, FILE_MB].map(|n| n.to_string())).current_dir(agent.workdir()))
    };
    on_host(SETUP)?;
    on_host(r#"chown -R --reference=. work"#)?;
    start_sandbox(&agent)?;
    let roots = agent.work_file("origin-ca.pem", Authority::trusted().pem());

    // The shell times git, so that entering the sandbox is left out.
    let time = |via: &Via, words: &str| {
        on_host(RESET)?;
        let script = format!("TIMEFORMAT=%R; time git -c safe.directory='*' {words}");
        let shell = match via {
            Via::Keyfence => {
                agent.exec("load", ["bash", "-c", &script, &format!("https://{HOST}")])
            }
            _ => Command::new("bash")
                .args(["-c", &script, &format!("https://127.0.0.1:{}", ports.direct)])
                .env("GIT_SSL_CAINFO", &roots)
                .current_dir(agent.workdir()),
        };
        let said = run(shell.timeout(Duration::from_secs(90)))?.stderr;
        said.trim().parse::<f64>().with_context(|| format!("git said {said}"))
    };
    let subjects = [Via::Direct, Via::Keyfence].map(|via| (via.name(), via));
    let row = |label, words, copy: &str| {
        let series = interleave(effort.rounds(), &subjects, |via| {
            let seconds = time(via, words)?;
            let files =
                on_host(&format!("git --git-dir {copy} ls-tree main"))?.stdout.lines().count();
            ensure!(files == FILES, "{files} files arrived");
            Ok(seconds)
        })?;
        let row = Row::new(format!("{label} of {} MB", FILES * FILE_MB), "s", series);
        Ok(row.against(Via::Direct.name()).target(AtMost(1.2)))
    };
    let clone = row("Clone", "clone -q --bare $0/full.git copy", "copy");
    let push = row("Push", "-C work push -q $0/empty.git main", "$0/empty.git");
    [clone, push].into_iter().collect()
}

fn start_sandbox(agent: &Agent) -> Result<()> {
    let rules = [
        json!({"allow": {"repository": "full", "operation": "fetch"}}),
        json!({"allow": {"repository": "empty", "operation": "push", "ref": "refs/heads/main"}}),
    ];
    let profile = json!({
        "id": "forge",
        "credentials": [{"name": "token", "env_vars": ["TOKEN"], "auth": {"style": "bearer"}}],
        "endpoints": [{"host": HOST, "port": 443, "protocol": "git", "rules": rules}],
        "binaries": ["/usr/bin/git", "/usr/local/bin/git"],
    });
    agent.register_profile(&profile.to_string());
    let create = agent.keyfence(["provider", "create", "--type", "forge", "--no-verify"]);
    run(create.args(["--credential", &format!("TOKEN={SECRET}")]))?;
    let options = ["--name", "load", "--provider", "forge", "--detach"];
    run(agent.sandbox(options, ["sleep", "3600"])).map(drop)
}
