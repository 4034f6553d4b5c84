//! The measures of how long it takes to start and to change things.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use keyfence_tests::{Agent, Command};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::Effort;
use crate::row::Target::AtMost;
use crate::row::{KEYFENCE, Row, Series, interleave};
use crate::stage::{PROVIDER, Stage, rules_policy};

const BUBBLEWRAP: &str = "--unshare-all --ro-bind / / --dev /dev --proc /proc --tmpfs /tmp true";
const DEVELOPERS_PATH: [&str; 4] =
    [".local/bin", ".cargo/bin", ".pyenv/shims", ".nvm/versions/node/v20/bin"];
/// The layouts of rustup, pyenv and nvm, with twenty programs in each folder of programs.
const DEVELOPERS_HOME: &str = "git init -q; git config --global user.name Dev; git config --global alias.st status; cd
    for folder in .local/bin .cargo/bin .rustup/toolchains/stable/bin .pyenv/shims .pyenv/versions/3/bin \\
        .pyenv/libexec .nvm/versions/node/v20/bin; do
        mkdir -p $folder; for number in $(seq 20); do cp /bin/true $folder/tool$number; done
    done";
/// Before each start, or what the last one left to be tidied up would count against the next.
const PAUSE: Duration = Duration::from_millis(50);
const EXECS_IN_A_ROUND: usize = 60;
/// Not timed: the kernel is still tidying up after the agent's start or death.
const WARM_UP_EXECS: usize = 20;

pub fn start(effort: Effort) -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let commands = [
        ("bubblewrap", Command::new("bwrap").args(BUBBLEWRAP.split(' '))),
        (KEYFENCE, stage.agent.sandbox(["--provider", PROVIDER], ["true"])),
    ];
    let series = interleave(effort.pick(21, 101), &commands, time_after_pause)?;
    let create = Row::new("Sandbox start", "ms", series).against("bubblewrap").target(AtMost(2.0));
    let in_a_row = (0..effort.pick(21, 101)).map(|_| time_command(&commands[1].1));
    let in_a_row = in_a_row.collect::<Result<Vec<_>>>()?;
    drop(stage);
    Ok(vec![
        create,
        Row::alone("Sandbox start, with no pause between", "ms", in_a_row),
        run(effort)?,
    ])
}

/// As a developer, in a repository, with git settings and toolchains in their home.
fn run(effort: Effort) -> Result<Row> {
    let agent = Agent::for_developer().start();
    agent.on_host("sh").args(["-ec", DEVELOPERS_HOME]).run().success();
    let home = agent.account().home().display().to_string();
    let path = String::from_iter(DEVELOPERS_PATH.map(|folder| format!("{home}/{folder}:")))
        + "/usr/bin:/bin";
    // Both are started as that user, so both pay for becoming it.
    let commands = [
        ("bubblewrap", agent.on_host("bwrap").args(BUBBLEWRAP.split(' '))),
        (KEYFENCE, agent.keyfence(["run", "--", "true"]).env("PATH", path)),
    ];
    let series = interleave(effort.pick(21, 101), &commands, time_after_pause)?;
    Ok(Row::new("`run -- true` in a project", "ms", series)
        .against("bubblewrap")
        .target(AtMost(5.0)))
}

pub fn change(effort: Effort) -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let client = stage.sandbox("load", None)?;
    let call = |request: &str, body: &Value| time_call(&stage.agent, request, body);
    let (mut attach, mut set) = (Vec::new(), Vec::new());
    for edition in 0..effort.pick(11, 31) {
        set.push(call("PUT /v1/sandboxes/load/policy", &rules_policy(10, edition))?);
        call(&format!("DELETE /v1/sandboxes/load/providers/{PROVIDER}"), &Value::Null)?;
        attach.push(call("POST /v1/sandboxes/load/providers", &json!({"providers": [PROVIDER]}))?);
        client.probe()?;
    }
    Ok(vec![
        Row::alone("Attach a provider", "ms", attach).target(AtMost(10.0)),
        Row::alone("Change a policy of 10 rules", "ms", set).target(AtMost(10.0)),
    ])
}

/// The first request counts too, so that work put off until then is not hidden.
pub fn compile(effort: Effort) -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let mut edition = 0;
    let sizes = [("at 1,000", 1000), ("at 10,000", 10_000)];
    let each = interleave(effort.pick(1, 3), &sizes, |count| {
        edition += 1;
        // A new sandbox, which has no earlier policy of this size to compare with or to free.
        let name = format!("rules-{edition}");
        let client = stage.sandbox(&name, Some(&rules_policy(10, 0)))?;
        let request = format!("PUT /v1/sandboxes/{name}/policy");
        let call = time_call(&stage.agent, &request, &rules_policy(*count, edition))?;
        Ok((call + client.probe()? * 1e3) * 1e3 / *count as f64)
    })?;
    let largest = each.last().into_iter().flat_map(|series| &series.samples);
    let whole = Vec::from_iter(largest.map(|microseconds| microseconds * 10_000.0 / 1e3));
    Ok(vec![
        Row::alone("Compile 10,000 rules and serve a request", "ms", whole),
        Row::linear("time for each rule", "µs", each),
    ])
}

/// The agent's tracepoints run on every fork, exec and exit of the machine.
pub fn exec(effort: Effort) -> Result<Vec<Row>> {
    let mut agent = Agent::start();
    let program = Command::new("/usr/bin/true");
    let states = [("no agent", false), (KEYFENCE, true)];
    let series = interleave(effort.pick(31, 151), &states, |is_up| {
        if *is_up {
            agent.restart();
        } else {
            agent.kill();
        }
        let times = (0..WARM_UP_EXECS + EXECS_IN_A_ROUND).map(|_| time_command(&program));
        let times = on_this_core(|| times.collect::<Result<Vec<_>>>())??;
        Ok(Series::new("", times.get(WARM_UP_EXECS..).unwrap_or_default()).median() * 1e3)
    })?;
    let row = Row::new("Run a program outside any sandbox", "µs", series);
    Ok(vec![row.against("no agent").target(AtMost(1.01))])
}

/// Waking another core takes longer, and varies more, than the cost that is being looked for.
fn on_this_core<T>(work: impl FnOnce() -> T) -> Result<T> {
    let (this_thread, mut here) = (Pid::from_raw(0), CpuSet::new());
    let anywhere = sched_getaffinity(this_thread)?;
    here.set(sched_getcpu()?)?;
    sched_setaffinity(this_thread, &here)?;
    let done = work();
    sched_setaffinity(this_thread, &anywhere)?;
    Ok(done)
}

pub fn milliseconds_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}

fn time_after_pause(command: &Command) -> Result<f64> {
    sleep(PAUSE);
    time_command(command)
}

/// Not with the rig's `run`, which polls for the end.
fn time_command(command: &Command) -> Result<f64> {
    let mut process = command.to_std();
    process.stdin(Stdio::null()).stdout(Stdio::null());
    let started = Instant::now();
    let output = process.output()?;
    let elapsed = milliseconds_since(started);
    ensure!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(elapsed)
}

/// From connecting to the control socket until the whole reply has come.
fn time_call(agent: &Agent, request: &str, body: &Value) -> Result<f64> {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let message = format!(
        "{request} HTTP/1.1\r\nHost: keyfence\r\nConnection: close\r\n\
         Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let (started, mut reply) = (Instant::now(), String::new());
    let mut socket = UnixStream::connect(agent.home().join("run/agent.sock"))?;
    socket.write_all(message.as_bytes())?;
    socket.read_to_string(&mut reply)?;
    let elapsed = milliseconds_since(started);
    ensure!(reply.starts_with("HTTP/1.1 200"), "{request}: {reply}");
    Ok(elapsed)
}
