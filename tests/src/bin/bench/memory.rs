//! The measures of memory, and of how it and time grow with sandboxes and connections.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use keyfence_tests::Agent;

use crate::Effort;
use crate::control::milliseconds_since;
use crate::load::Client;
use crate::row::Target::AtMost;
use crate::row::{Row, Series};
use crate::stage::{HOST, PLACEHOLDER, PYTHON, Stage, rules_policy, run};

/// The growth, in MiB, that still counts as flat.
const FLAT: f64 = 4.0;
const SAMPLING: Duration = Duration::from_millis(200);

pub fn idle(_: Effort) -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let idle = footprint(&stage.agent)?;
    let (mut each, mut before) = (Vec::new(), idle);
    for (name, count) in [("few", 10), ("usual", 1000), ("many", 10_000)] {
        stage.sandbox(name, Some(&rules_policy(count, count)))?.probe()?;
        let after = footprint(&stage.agent)?;
        each.push(at(count, (after - before) / count as f64));
        before = after;
    }
    // The first sandbox only pays for what the agent sets up once.
    each.remove(0);
    Ok(vec![
        Row::alone("Memory of the idle agent", "MiB", [idle / 1024.0]).target(AtMost(30.0)),
        Row::linear("memory for each rule", "KiB", each),
    ])
}

pub fn sandboxes(effort: Effort) -> Result<Vec<Row>> {
    let most = effort.pick(50, 200);
    let (mut memory, mut start, mut adoption) = (Vec::new(), Vec::new(), Vec::new());
    let (mut mebibytes, mut adopted) = (0.0, 0.0);
    for count in [most / 10, most] {
        let mut stage = Stage::new()?;
        let (before, started) = (footprint(&stage.agent)?, Instant::now());
        (0..count).try_for_each(|n| stage.sandbox(&format!("idle-{n}"), None).map(drop))?;
        start.push(at(count, milliseconds_since(started) / count as f64));
        mebibytes = (footprint(&stage.agent)? - before) / 1024.0 / count as f64;
        memory.push(at(count, mebibytes));

        stage.agent.kill();
        let started = Instant::now();
        stage.agent.restart();
        adopted = milliseconds_since(started);
        adoption.push(at(count, adopted / count as f64));
        let status = run(stage.agent.keyfence(["status", "--output", "json"]))?.json();
        ensure!(status.get("sandboxes") == Some(&count.into()), "not all were adopted: {status}");
        Client::inside(&stage.agent, &format!("idle-{}", count - 1)).probe()?;
    }
    Ok(vec![
        Row::alone(format!("Memory for each of {most} idle sandboxes"), "MiB", [mebibytes])
            .target(AtMost(2.0)),
        Row::alone(format!("Restart after `kill -9`, adopting {most} sandboxes"), "ms", [adopted]),
        Row::linear("memory for each sandbox", "MiB", memory),
        Row::linear("time to start each sandbox", "ms", start),
        Row::linear("time to adopt each sandbox", "ms", adoption),
    ])
}

pub fn connections(effort: Effort) -> Result<Vec<Row>> {
    let most = effort.pick(1000, 10_000);
    let stage = Stage::new()?;
    stage.sandbox("load", None)?.probe()?;
    let program = [PYTHON, "-c", include_str!("files/hold.py"), HOST];
    let holder = stage.agent.exec("load", program).arg(format!("Bearer {PLACEHOLDER}"));
    let mut holder = holder.timeout(Duration::from_secs(600)).spawn();
    let mut hold = |count: usize| {
        holder.write(format!("{count}\n"));
        holder.read_line();
    };
    hold(0);

    let (before, mut spent) = (footprint(&stage.agent)?, 0.0);
    let (mut memory, mut time, mut kibibytes) = (Vec::new(), Vec::new(), 0.0);
    for count in [most / 10, most] {
        let started = Instant::now();
        hold(count);
        spent += milliseconds_since(started);
        time.push(at(count, spent / count as f64));
        kibibytes = (footprint(&stage.agent)? - before) / count as f64;
        memory.push(at(count, kibibytes));
        let open = stage.metric(&["open_connections"])?;
        ensure!(open >= count as f64, "only {open} of {count} connections are open");
    }
    stage.check_audit()?;
    Ok(vec![
        Row::alone(format!("Memory for each of {most} idle connections"), "KiB", [kibibytes])
            .target(AtMost(64.0)),
        Row::linear("memory for each connection", "KiB", memory),
        Row::linear("time to open each connection", "ms", time),
    ])
}

pub fn flat(effort: Effort) -> Result<Vec<Row>> {
    let (mebibytes, requests) = effort.pick((512, 50_000), (4096, 1_000_000));
    let stage = Stage::new()?;
    let client = stage.sandbox("load", None)?;
    let (small, huge) =
        (stage.serve_file("small", 0, 64)?, stage.serve_file("huge", 0, mebibytes)?);
    let send = |count: u32| client.h2load(&["--h1", "-c32", &format!("-n{count}")]);

    // Buffers and queues first reach their working size.
    client.download(&small, 64)?;
    let transfer = growth(&stage.agent, || client.download(&huge, mebibytes))?;
    send(requests / 20)?;
    let traffic = growth(&stage.agent, || send(requests))?;
    stage.check_audit()?;
    let row = |over: String, growth| {
        Row::alone(format!("Growth of memory over {over}"), "MiB", [growth]).target(AtMost(FLAT))
    };
    Ok(vec![
        row(format!("a transfer of {mebibytes} MiB"), transfer),
        row(format!("{requests} requests"), traffic),
    ])
}

fn at(count: usize, cost: f64) -> Series {
    Series::new(format!("at {count}"), [cost])
}

/// How far, in MiB, the footprint rises at its highest during `work` and just after.
fn growth(agent: &Agent, work: impl FnOnce() -> Result<f64> + Send) -> Result<f64> {
    let before = footprint(agent)?;
    thread::scope(|scope| {
        let (work, mut highest) = (scope.spawn(work), before);
        while !work.is_finished() {
            thread::sleep(SAMPLING);
            highest = highest.max(footprint(agent)?);
        }
        work.join().map_err(|_| anyhow!("the load did not finish"))??;
        Ok((highest - before) / 1024.0)
    })
}

/// The PSS, in KiB, of the root process and its children: the worker and each `keyfence-init`.
fn footprint(agent: &Agent) -> Result<f64> {
    let root = f64::from(agent.pid());
    let mut total = 0.0;
    for process in fs::read_dir("/proc")? {
        let folder = process?.path();
        // Most entries are no process of ours, and some end while we look.
        let Ok(status) = fs::read_to_string(folder.join("status")) else { continue };
        if [field(&status, "Pid:"), field(&status, "PPid:")].contains(&Some(root)) {
            let memory = fs::read_to_string(folder.join("smaps_rollup"))?;
            total += field(&memory, "Pss:").context("the kernel reports no PSS")?;
        }
    }
    Ok(total)
}

fn field(text: &str, name: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}
