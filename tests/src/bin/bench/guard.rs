//! The measures of what the guard costs: at a launch, and for work inside.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use keyfence_tests::{Agent, Command, Mock, mock::reply};

use crate::Effort;
use crate::row::{KEYFENCE, Row, Series, Target::AtMost, interleave};
use crate::stage::{PYTHON, run};

const OUTSIDE: &str = "outside";
const PATIENCE: Duration = Duration::from_secs(600);

/// Each starts with a secret, so that all of the guard is at work.
const START: &str =
    "git init -qb main; git config user.name Dev; git config user.email dev@example.com
    printf 'node_modules\ntarget\n.env\n' >.gitignore; echo KEY=secret >.env";
const COMMIT: &str =
    "git add -A; git -c gc.auto=0 commit -qm Start; git gc -q; sleep 1; git status -s; sync";

fn prepare(agent: &Agent, arguments: &[&str]) -> Result<()> {
    let shell = |script: &str| run(agent.on_host("sh").args(["-ec", script]).timeout(PATIENCE));
    shell(START)?;
    let make = agent.on_host(PYTHON).args(["-c", include_str!("files/project.py")]);
    run(make.args(arguments).timeout(PATIENCE))?;
    shell(COMMIT).map(drop)
}

pub fn all(effort: Effort) -> Result<Vec<Row>> {
    Ok([large_repository(effort)?, vec![npm(effort)?, cargo(effort)?]]
        .into_iter()
        .flatten()
        .collect())
}

fn large_repository(effort: Effort) -> Result<Vec<Row>> {
    let agent = Agent::for_developer().start();
    prepare(&agent, &["large"])?;
    let time = |command: &Command| {
        let started = Instant::now();
        run(command.clone().timeout(PATIENCE)).map(|_| started.elapsed().as_secs_f64() * 1000.0)
    };
    let commands = [
        ("`git status`", agent.on_host("git").arg("status")),
        ("without", agent.keyfence(["run", "--no-guard", "true"])),
        ("with", agent.keyfence(["run", "true"])),
    ];
    let first = time(&commands[2].1)?;
    let [status, without, with]: [Series; 3] = interleave(effort.pick(11, 31), &commands, time)?
        .try_into()
        .ok()
        .context("three were timed")?;
    let added = Vec::from_iter(
        with.samples.iter().zip(without.samples).map(|(with, without)| with - without),
    );
    let launch = Row::new(
        "What the guard adds to a run, with 50,000 files",
        "ms",
        vec![status, Series::new(KEYFENCE, added)],
    );
    Ok(vec![
        launch.against("`git status`").target(AtMost(2.0)),
        Row::alone("The first guarded run there", "ms", [first]),
        compare(&agent, &[], "`git status`", ("true", "git status"), effort.pick(21, 201))?,
    ])
}

fn npm(effort: Effort) -> Result<Row> {
    let packages = tempfile::tempdir()?;
    let folder = packages.path().to_owned();
    let registry = Mock::plain(["registry.test"]).respond(move |request| {
        let file = std::fs::read(folder.join(request.uri.path().trim_start_matches('/')));
        reply::text(200, file.unwrap_or_default())
    });
    let agent = Agent::for_developer().start();
    let port = registry.local_port().to_string();
    prepare(&agent, &["npm", &format!("http://127.0.0.1:{port}")])?;
    run(Command::new("sh")
        .args(["-ec", "mv ../packages/* $0"])
        .arg(packages.path())
        .current_dir(agent.workdir()))?;
    let install = "npm ci --cache ~/cache --no-audit --no-fund --no-update-notifier";
    compare(
        &agent,
        &["--host-port", &port],
        "`npm ci`",
        ("rm -rf node_modules ~/cache; sync", install),
        effort.rounds(),
    )
}

fn cargo(effort: Effort) -> Result<Row> {
    let agent = Agent::for_developer().start();
    prepare(&agent, &["cargo"])?;
    // The account cannot reach the toolchain where it is.
    let toolchain = agent.account().home().join("rust");
    let copy = r#"mkdir "$0"; cd "$(dirname "$1")/.."; cp -al bin lib "$0" 2>/dev/null || cp -a bin lib "$0""#;
    run(Command::new("sh")
        .args(["-ec", copy])
        .arg(&toolchain)
        .arg(env!("CARGO"))
        .timeout(PATIENCE))?;
    let build = format!("PATH={}/bin:$PATH cargo build --offline", toolchain.display());
    compare(
        &agent,
        &["--read", "../rust"],
        "`cargo build`",
        ("rm -rf target; sync", &build),
        effort.rounds(),
    )
}

/// The shell times the work, so that entering the sandbox is left out.
fn compare(
    agent: &Agent,
    options: &[&str],
    label: &str,
    (reset, work): (&str, &str),
    rounds: usize,
) -> Result<Row> {
    run(agent
        .keyfence(["run", "--name", "load", "--detach"])
        .args(options)
        .args(["sleep", "3600"]))?;
    let script = format!(
        "set -e; {reset}; TIMEFORMAT=%R; time {{ {work} >~/log 2>&1 || {{ cat ~/log; exit 1; }}; }}"
    );
    let shells = [
        (OUTSIDE, agent.on_host("bash").args(["-c", &script])),
        (KEYFENCE, agent.exec("load", ["bash", "-c", &script])),
    ];
    let series = interleave(rounds, &shells, |shell| {
        let said = run(shell.clone().timeout(PATIENCE))?.stderr;
        Ok(1000.0 * said.trim().parse::<f64>().with_context(|| format!("it said {said}"))?)
    })?;
    run(agent.keyfence(["sandbox", "delete", "load"]))?;
    Ok(Row::new(format!("{label} under the guard"), "ms", series)
        .against(OUTSIDE)
        .target(AtMost(1.1)))
}
