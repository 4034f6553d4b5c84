//! Calls the agent over its socket, and starts one for root where no service would.

use std::{
    fs::{DirBuilder, File},
    io::{self, ErrorKind, Read, Seek},
    os::unix::{
        fs::{DirBuilderExt, OpenOptionsExt},
        net::UnixStream,
    },
    path::PathBuf,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use keyfence_api::{HOME_VARIABLE, Paths, Problem, Sandbox, USER_HEADER};
use keyfence_sandbox::socket;
use nix::unistd::Uid;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    host::{Exposed, person},
    output::notice,
};

const START_TIME: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Client {
    paths: Paths,
    /// Whom root acts for.
    owner: Option<u32>,
    may_start: bool,
}

/// Makes a name safe to put in a route.
pub fn segment(name: &str) -> String {
    url::form_urlencoded::byte_serialize(name.as_bytes()).collect::<String>().replace('+', "%20")
}

/// The code of the agent's refusal, if that is what `error` is.
pub fn code_of(error: &anyhow::Error) -> Option<&str> {
    error.downcast_ref::<Problem>().map(|problem| problem.error.as_str())
}

impl Client {
    pub fn new(paths: Paths) -> Self {
        // Whoever stopped the service took the sandboxes' network away. A listing must not undo that.
        let may_start = Uid::effective().is_root() && !paths.is_service();
        Self { paths, owner: person::sudo_user(), may_start }
    }

    pub fn never_starting(self) -> Self {
        Self { may_start: false, ..self }
    }

    pub fn acting_for(self, owner: u32) -> Self {
        Self { owner: Some(owner), ..self }
    }

    pub fn owner(&self) -> u32 {
        self.owner.unwrap_or(Uid::effective().as_raw())
    }

    /// Whether there is an agent to ask, or we could start one.
    pub fn is_available(&self) -> bool {
        self.may_start || socket::connect(&self.paths.socket()).is_ok()
    }

    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.call(Method::GET, route, Bytes::new())
    }

    pub fn delete<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.call(Method::DELETE, route, Bytes::new())
    }

    pub fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T> {
        self.send(Method::POST, route, body)
    }

    pub fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.call(method, route, serde_json::to_vec(body)?.into())
    }

    /// All that the caller's sandboxes could ever write.
    pub fn exposed(&self) -> Result<Exposed> {
        let written: Vec<PathBuf> = match self.get("/written") {
            Err(error) if code_of(&error) == Some("not_found") => {
                bail!("the running agent is older than this command; restart it")
            }
            written => written?,
        };
        Ok(Exposed::new(written))
    }

    /// The name of the sandbox that is meant: the given one, or else the caller's only one.
    pub fn sandbox_name(&self, given: Option<String>) -> Result<String> {
        if let Some(name) = given {
            return Ok(name);
        }
        let names: Vec<String> = self
            .get::<Vec<Sandbox>>("/sandboxes")?
            .into_iter()
            .map(|sandbox| sandbox.name)
            .collect();
        match names.as_slice() {
            [only] => Ok(only.clone()),
            [] => bail!(
                "no sandbox is running; name one, or start one with `keyfence sandbox create`"
            ),
            _ => bail!("several sandboxes are running, so name one: {}", names.join(", ")),
        }
    }

    /// The route of that sandbox.
    pub fn sandbox_route(&self, given: Option<String>) -> Result<String> {
        Ok(format!("/sandboxes/{}", segment(&self.sandbox_name(given)?)))
    }

    /// Passes on each line of a reply as it arrives.
    pub fn lines(&self, route: &str, mut each: impl FnMut(&str)) -> Result<()> {
        self.exchange(Method::GET, route, Bytes::new(), async |mut body| {
            let mut pending = Vec::new();
            while let Some(frame) = body.frame().await {
                pending
                    .extend(frame.context("the agent went away")?.into_data().unwrap_or_default());
                let whole =
                    pending.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
                String::from_utf8_lossy(pending.drain(..whole).as_slice())
                    .lines()
                    .for_each(&mut each);
            }
            Ok(())
        })
    }

    fn call<T: DeserializeOwned>(&self, method: Method, route: &str, body: Bytes) -> Result<T> {
        self.exchange(method, route, body, async |body| {
            serde_json::from_slice(&body.collect().await?.to_bytes())
                .context("the agent's reply is not understood; is it another version?")
        })
    }

    fn exchange<T>(
        &self,
        method: Method,
        route: &str,
        body: Bytes,
        read: impl AsyncFnOnce(Incoming) -> Result<T>,
    ) -> Result<T> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("/v1{route}"))
            .header(header::HOST, "keyfence");
        if let Some(owner) = self.owner {
            request = request.header(USER_HEADER, owner);
        }
        let request =
            request.header(header::CONTENT_TYPE, "application/json").body(Full::new(body))?;
        let stream = self.connect()?;
        stream.set_nonblocking(true)?;
        tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
            let stream = TokioIo::new(tokio::net::UnixStream::from_std(stream)?);
            let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
            tokio::spawn(connection);
            let response: Response<Incoming> = sender
                .send_request(request)
                .await
                .map_err(|_| anyhow!("the agent went away without answering"))?;
            let (status, body) = (response.status(), response.into_body());
            if status.is_success() {
                return read(body).await;
            }
            let text = body.collect().await?.to_bytes();
            let other =
                |_| anyhow!("the agent answered {status}: {}", String::from_utf8_lossy(&text));
            Err(serde_json::from_slice::<Problem>(&text).map_or_else(other, Into::into))
        })
    }

    fn connect(&self) -> Result<UnixStream> {
        let path = self.paths.socket();
        let is_absent = |error: &io::Error| {
            matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::ConnectionRefused
            )
        };
        match socket::connect(&path) {
            Ok(stream) => Ok(stream),
            Err(error) if is_absent(&error) && self.may_start => {
                self.start_agent()?;
                Ok(socket::connect(&path)?)
            }
            Err(error) if is_absent(&error) => {
                let start = match self.paths.is_service() {
                    true => "systemctl start keyfence",
                    false => "keyfence agent",
                };
                bail!("no agent is running at {}; start one with `sudo {start}`", path.display())
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!(
                    "you may not use the agent at {}: use sudo, or join its group (`keyfence`) and log in again",
                    path.display()
                )
            }
            Err(error) => {
                Err(error).with_context(|| format!("cannot reach the agent at {}", path.display()))
            }
        }
    }

    fn start_agent(&self) -> Result<()> {
        let path = self.paths.log();
        let made = DirBuilder::new().recursive(true).mode(0o755).create(&self.paths.state);
        made.with_context(|| format!("cannot create {}", self.paths.state.display()))?;
        let mut log =
            File::options().read(true).append(true).create(true).mode(0o600).open(&path)?;
        // Commands that start at the same moment take turns, and only the first starts an agent.
        let turn = File::open(&path)?;
        turn.lock()?;
        let probe = self.clone().never_starting();
        let answers = || probe.get::<serde_json::Value>("/status").is_ok();
        if answers() {
            return Ok(());
        }
        let before = log.metadata()?.len();
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["agent", "--on-demand"]).current_dir("/").env_clear();
        command.envs(self.paths.home.iter().map(|home| (HOME_VARIABLE, home)));
        let mut agent = command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log.try_clone()?)
            .spawn()?;

        let started = Instant::now();
        while agent.try_wait()?.is_none() && started.elapsed() < START_TIME {
            if answers() {
                notice(format_args!(
                    "started the agent (pid {}); it logs to {}",
                    agent.id(),
                    path.display()
                ));
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let mut said = String::new();
        log.seek(io::SeekFrom::Start(before))?;
        log.read_to_string(&mut said)?;
        bail!("the agent did not start: {}", said.trim().trim_start_matches("keyfence: "))
    }
}
