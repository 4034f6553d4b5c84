//! The measures of real work with a server that is far away, in a sandbox and with none.

use std::fs;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::requirements::tools_folder;
use keyfence_tests::{Agent, Authority, Command, Mock, Route};
use serde_json::json;

use crate::row::Target::{AtLeast, AtMost};
use crate::row::{KEYFENCE, Row, Series, interleave};
use crate::servers::{Ports, Server};
use crate::stage::{HOST, MIB, PYTHON, SECRET, run};
use crate::{Effort, line};

const OUTSIDE: &str = "no sandbox";
const ALONE: &str = "curl alone, estimated";
const MODEL_HOST: &str = "model.test";
const PATIENCE: Duration = Duration::from_secs(300);
const DOWNLOAD_MIB: u64 = 256;
const UPLOAD_MIB: u64 = 64;
const TOKENS: usize = 300;
const TOKEN_PAUSE: Duration = Duration::from_millis(10);

/// `$0` is the server's folder, and the rest are the sizes of the two large files.
const FILL_SERVER: &str = r#"cd "$0"; mkdir -m 777 uploads
    head -c "$1"M /dev/urandom >files/large; head -c "$2"M /dev/urandom >files/upload
    git init -qb main files/source; cd files/source; cp ../*.tgz .; git add -A
    git -c user.name=Bench -c user.email=bench@example.com commit -qm Start
    git clone -q --bare . ../../repositories/source.git; chmod -R a+rX .."#;

struct Far {
    /// First, so that they stop before the agent's folder goes.
    _servers: ([Server; 2], Mock),
    agent: Agent,
    /// The near ends of the lines to the server and to the model.
    ports: [u16; 2],
    /// The server's own.
    near_port: u16,
    rounds: usize,
}

pub fn all(effort: Effort) -> Result<Vec<Row>> {
    let far = Far::new(effort)?;
    let curl = r#"curl -fsS -H "Authorization: Bearer $API_TOKEN""#;
    let gh = "GH_ENTERPRISE_TOKEN=$API_TOKEN GH_NO_UPDATE_NOTIFIER=1 gh api $SERVER/api/user";
    let lock = |file: &str| {
        format!(
            r#"rm -rf node_modules .venv ~/cache; sed "s#@server@#$SERVER/files#g" {file}.in >{file}"#
        )
    };
    let npm = "npm ci --cache ~/cache --no-audit --no-fund --no-update-notifier --fetch-retries 0";
    let uv = format!("./uv sync --frozen --cache-dir ~/cache --link-mode copy --python {PYTHON}");
    let download = format!("{curl} -o /dev/null $SERVER/files/large");
    let upload = format!("{curl} -T upload $SERVER/uploads/one");
    let rate = |mebibytes: u64, row: Row| {
        let invert = |Series { name, samples }| {
            Series::new(
                name,
                Vec::from_iter(
                    Vec::into_iter(samples).map(|time: f64| mebibytes as f64 * 1e3 / time),
                ),
            )
        };
        Row { unit: "MiB/s", series: row.series.into_iter().map(invert).collect(), ..row }
    };
    let user = format!("{curl} $SERVER/api/user");
    let mut rows = vec![
        far.time_ten_curls("Ten `curl`s to a host in use", &user)?.target(AtMost(0.4)),
        far.time("Ten `curl`s to a new host", "true", &ten(&user))?,
        far.time("Ten `gh api`s in a row", "true", &ten(gh))?,
        far.time("`npm ci` of 100 packages", &lock("package-lock.json"), npm)?,
        far.time("`uv sync` of 100 packages", &lock("uv.lock"), &uv)?,
        far.time(
            "`git clone` of 100 files",
            "rm -rf ~/copy",
            "git clone -q $SERVER/source.git ~/copy",
        )?,
        rate(DOWNLOAD_MIB, far.time("One download", "true", &download)?).target(AtLeast(0.95)),
        rate(UPLOAD_MIB, far.time("One upload", "true", &upload)?),
    ];
    rows.extend(far.tokens(&download)?);
    Ok(rows)
}

impl Far {
    fn new(effort: Effort) -> Result<Self> {
        let (ports, model) = (Ports::free()?, model());
        let near_ends = [line::to(ports.direct)?, line::to(model.local_port())?];
        let mut agent = Agent::for_developer();
        for (host, local_port) in [HOST, MODEL_HOST].into_iter().zip(near_ends) {
            agent = agent.upstream(&Route { host: host.into(), port: 443, local_port });
        }
        let agent = agent.start();
        let servers = Server::git(agent.folder(), ports)?;

        let make = agent.on_host(PYTHON).args(["-c", include_str!("files/project.py")]);
        run(make.args(["locked", "@server@"]).timeout(PATIENCE))?;
        fs::rename(agent.workdir().with_file_name("packages"), agent.folder().join("files"))?;
        let fill = Command::new("sh").args(["-ec", FILL_SERVER]).arg(agent.folder());
        run(fill.args([DOWNLOAD_MIB, UPLOAD_MIB].map(|size| size.to_string())).timeout(PATIENCE))?;
        ensure!(agent.folder().join("files/large").metadata()?.len() == DOWNLOAD_MIB * MIB);
        fs::rename(agent.folder().join("files/upload"), agent.workdir().join("upload"))?;
        fs::copy(tools_folder().join("python/bin/uv"), agent.workdir().join("uv"))?;
        let ours = Authority::trusted().pem();
        agent.work_file("root.pem", &ours);
        agent.work_file(
            "roots.pem",
            [fs::read("/etc/ssl/certs/ca-certificates.crt")?, ours].concat(),
        );
        agent.work_file("tokens.py", include_str!("files/tokens.py"));
        agent.work_file(".gitignore", "upload\nuv\nnode_modules\n.venv\n");
        run(agent.on_host("git").args(["init", "-q"]))?;

        let endpoints = [HOST, MODEL_HOST]
            .map(|host| json!({"host": host, "port": 443, "protocol": "rest", "access": "full"}));
        let profile = json!({
            "id": "far",
            "category": "inference",
            "credentials": [{"name": "token", "env_vars": ["API_TOKEN"], "auth": {"style": "bearer"}}],
            "endpoints": endpoints,
            "binaries": ["/usr/bin/*", "/usr/local/bin/*"],
        });
        agent.register_profile(&profile.to_string());
        let create = agent.keyfence(["provider", "create", "--type", "far", "--no-verify"]);
        run(create.args(["--credential", &format!("API_TOKEN={SECRET}")]))?;
        let (near_port, rounds) = (ports.direct, effort.pick(3, 7));
        Ok(Self { _servers: (servers, model), agent, ports: near_ends, near_port, rounds })
    }

    /// Each run gets a new sandbox, which has no connection yet.
    fn inside(&self, script: &str) -> Command {
        let servers = format!("SERVER=https://{HOST} MODEL=https://{MODEL_HOST}; ");
        let options =
            ["--quiet", "--ask", "--max-tokens", "100M", "--provider", "far", "--prove", "off"];
        self.agent.keyfence(["run"]).args(options).args(["bash", "-ec", &(servers + script)])
    }

    /// Clients trust the public roots and the server's, as they would a real server.
    fn outside(&self, script: &str) -> Command {
        let mut shell = self.agent.on_host("bash").args(["-ec", script]).env("API_TOKEN", SECRET);
        for (name, port) in ["SERVER", "MODEL"].into_iter().zip(self.ports) {
            shell = shell.env(name, format!("https://127.0.0.1:{port}"));
        }
        for name in ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "NPM_CONFIG_CAFILE"] {
            shell = shell.env(name, self.agent.workdir().join("roots.pem"));
        }
        shell
    }

    fn shells(&self, script: &str) -> [(&'static str, Command); 2] {
        [(OUTSIDE, self.outside(script)), (KEYFENCE, self.inside(script))]
            .map(|(name, shell)| (name, shell.timeout(PATIENCE)))
    }

    fn time(&self, label: &str, reset: &str, work: &str) -> Result<Row> {
        let series = interleave(self.rounds, &self.shells(&timed(reset, work)), milliseconds)?;
        Ok(Row::new(distant(label), "ms", series).against(OUTSIDE))
    }

    /// Times ten of `curl` after a first, and estimates what a proxy that cost nothing would give: their time
    /// with no sandbox, the server on loopback and one root to read, plus a round trip each.
    fn time_ten_curls(&self, label: &str, curl: &str) -> Result<Row> {
        let script = timed(&format!("{curl} >~/log"), &ten(curl));
        let [outside, inside] = self.shells(&script);
        let near = outside.1.clone().env("SERVER", format!("https://127.0.0.1:{}", self.near_port));
        let shells = [outside, (ALONE, near.env("CURL_CA_BUNDLE", "root.pem")), inside];
        let mut series = interleave(self.rounds, &shells, milliseconds)?;
        for alone in series.iter_mut().filter(|series| series.name == ALONE) {
            alone
                .samples
                .iter_mut()
                .for_each(|time| *time += 10.0 * line::ROUND_TRIP.as_secs_f64() * 1e3);
        }
        Ok(Row::new(distant(label), "ms", series).against(OUTSIDE))
    }

    /// How late each token of a model's reply is, beyond the line's own delay.
    fn tokens(&self, download: &str) -> Result<[Row; 2]> {
        let ask = r#"curl -fsSN -H "Authorization: Bearer $API_TOKEN" -d '{"model": "m", "stream": true}'"#;
        let shells = self.shells(&format!("{ask} $MODEL/v1/messages | {PYTHON} tokens.py"));
        let mut busy = self.inside(&format!("for _ in {{1..1000}}; do {download}; done")).spawn();
        let mut all = shells.each_ref().map(|(name, _)| Series::new(*name, []));
        for _ in 0..self.rounds {
            for ((_, shell), series) in shells.iter().zip(&mut all) {
                let delays =
                    Vec::from_iter(run(shell.clone())?.stdout.lines().flat_map(str::parse::<f64>));
                ensure!(delays.len() == TOKENS, "{} tokens arrived", delays.len());
                let of_line = line::ROUND_TRIP.as_secs_f64() / 2.0;
                series.samples.extend(delays.iter().map(|delay| (delay - of_line) * 1e3));
            }
        }
        ensure!(busy.is_running(), "the download has failed: {}", busy.stderr());
        Ok([("the median", 0.5), ("the 99th percentile", 0.99)].map(|(name, share)| {
            let series = all.iter().map(|each| Series::new(&each.name, [each.quantile(share)]));
            Row::new(distant(&format!("A token's delay at {name}")), "ms", series.collect())
        }))
    }
}

fn ten(command: &str) -> String {
    format!("for _ in {{1..10}}; do {command}; done")
}

/// The shell times the work, so that starting the sandbox is left out.
fn timed(reset: &str, work: &str) -> String {
    format!("{reset}; TIMEFORMAT=%R; exec 3>&2 2>&1; time {{ {work}; }} >~/log 2>&3")
}

fn milliseconds(timed: &Command) -> Result<f64> {
    let said = run(timed.clone())?.stdout;
    Ok(1000.0 * said.trim().parse::<f64>().with_context(|| format!("it said {said}"))?)
}

fn distant(label: &str) -> String {
    format!("{label}, {} ms away", line::ROUND_TRIP.as_millis())
}

/// Streams as Anthropic's API does. Each token is the time at which it was sent.
fn model() -> Mock {
    let event = |data: serde_json::Value| {
        format!(
            "event: {}\ndata: {data}\n\n",
            data.get("type").and_then(|kind| kind.as_str()).unwrap_or_default()
        )
    };
    Mock::tls([MODEL_HOST, "127.0.0.1"]).respond(move |_| {
        let stream = reply::stream(async move |mut body| {
            let message = json!({"model": "m", "usage": {"input_tokens": 1, "output_tokens": 1}});
            body.send_data(event(json!({"type": "message_start", "message": message})).into())
                .await?;
            for _ in 0..TOKENS {
                tokio::time::sleep(TOKEN_PAUSE).await;
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
                let delta = json!({"type": "text_delta", "text": now.to_string()});
                body.send_data(
                    event(json!({"type": "content_block_delta", "index": 0, "delta": delta}))
                        .into(),
                )
                .await?;
            }
            let end = event(json!({"type": "message_delta", "usage": {"output_tokens": TOKENS}}));
            body.send_data((end + &event(json!({"type": "message_stop"}))).into()).await
        });
        stream.with_header("content-type", "text/event-stream")
    })
}
