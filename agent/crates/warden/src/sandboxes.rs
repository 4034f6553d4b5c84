//! Starts, finds again and cleans up sandboxes.

use std::{
    collections::HashMap,
    fs::{self, File},
    net::Ipv4Addr,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{OpenOptionsExt, PermissionsExt},
    },
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use keyfence_capture::{Capture, DNS_PORT, PROXY_PORT, Seat, TagsId};
use keyfence_sandbox::{
    Container, Context as _, Plan, Spec, User,
    bounds::Bounds,
    cgroup::{Cgroup, Hierarchy, Limits},
    launch::{self, Held, Launched, Launcher, SlowToClose},
    net, socket,
};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::{Deserialize, Serialize};

use crate::{Handles, SandboxId, Settings, leftovers};

const RECORD: &str = "record.json";

/// What a later agent needs to find a sandbox again.
#[derive(Serialize, Deserialize)]
struct Record {
    pid: i32,
    tags: TagsId,
    /// The cgroup of a container, which is its runtime's to remove.
    container: Option<PathBuf>,
    /// The id of the cgroup that the programs are attached to.
    captured: u64,
    #[serde(default)]
    seat: u8,
}

impl Record {
    fn kill_container(&self) -> Result<()> {
        // A runtime may have given the same path to a newer container.
        let theirs = self.container.clone().and_then(|path| Cgroup::open(path).ok());
        let theirs = theirs.filter(|theirs| theirs.id().ok() == Some(self.captured));
        match theirs.filter(|theirs| !theirs.members().is_empty()) {
            Some(theirs) => Ok(theirs.kill()?),
            None => Ok(()),
        }
    }
}

pub struct Sandboxes {
    pub settings: Settings,
    pub capture: Capture,
    hierarchy: Hierarchy,
    /// Tells this agent's cgroups from those of others on the machine.
    prefix: String,
    running: HashMap<SandboxId, (Cgroup, Record)>,
    slow: HashMap<SandboxId, SlowToClose>,
    pub launcher: Launcher,
}

impl Sandboxes {
    /// Keeps the sandboxes that still run, and removes what is left of the others.
    pub fn adopt(settings: Settings, hierarchy: Hierarchy, capture: Capture) -> Result<Self> {
        let [a, b, c, d, ..] = boring::sha::sha256(settings.run.as_os_str().as_encoded_bytes());
        let prefix = format!("keyfence-{:08x}-", u32::from_be_bytes([a, b, c, d]));
        let (running, slow, launcher) = Default::default();
        let mut this = Self { settings, capture, hierarchy, prefix, running, slow, launcher };

        let folder = this.settings.run.join("sandboxes");
        fs::create_dir_all(&folder)?;
        std::os::unix::fs::chown(&folder, Some(0), Some(this.settings.group.unwrap_or(0)))?;
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o750))?;

        for cgroup in this.hierarchy.starting_with(&this.prefix) {
            match this.recall(&cgroup) {
                Some((id, record)) => drop(this.running.insert(id, (cgroup, record))),
                None => cgroup.remove().unwrap_or_else(|error| tracing::warn!("{error}")),
            }
        }
        let entries = fs::read_dir(folder)?.chain(fs::read_dir(&this.settings.scratch)?).flatten();
        let left =
            entries.filter(|entry| !this.running.keys().any(|id| entry.file_name() == id.as_str()));
        let left = Vec::from_iter(left.map(|entry| entry.path()));
        if !left.is_empty() {
            leftovers::remove(&left, None);
        }
        Ok(this)
    }

    fn recall(&self, cgroup: &Cgroup) -> Option<(SandboxId, Record)> {
        let name = cgroup.path().file_name()?.to_str()?.strip_prefix(&self.prefix)?;
        let id = SandboxId::try_from(name.to_owned()).ok()?;
        let record: Record =
            serde_json::from_slice(&fs::read(self.file(&id, RECORD)).ok()?).ok()?;
        cgroup.members().contains(&record.pid).then_some((id, record))
    }

    pub fn trust_folder(&self) -> PathBuf {
        self.settings.run.join("trust")
    }

    fn file(&self, id: &SandboxId, name: &str) -> PathBuf {
        self.settings.run.join(id.folder()).join(name)
    }

    pub fn list(&self) -> Vec<SandboxId> {
        self.running.keys().cloned().collect()
    }

    pub fn launch(
        &mut self,
        id: SandboxId,
        plan: Plan,
        limits: Limits,
        owner: u32,
        (caller, pid): (User, i32),
    ) -> Result<Handles> {
        let user = &plan.user;
        let as_caller = (user.uid, user.gid, owner) == (caller.uid, caller.gid, caller.uid)
            && user.groups.iter().all(|group| caller.groups.contains(group));
        ensure!(caller.uid == 0 || as_caller, "only root may run a sandbox as another user");
        // Whoever can reach the first process can run commands as its user.
        let door = if user.uid == owner { owner } else { 0 };
        let bounds = if caller.uid == 0 { Bounds::default() } else { Bounds::of(pid, caller.uid)? };
        let host_ports = plan.host_ports.clone();
        let is_ours = |port: &u16| [PROXY_PORT, DNS_PORT].contains(port);
        ensure!(
            !host_ports.iter().any(is_ours),
            "ports {PROXY_PORT} and {DNS_PORT} are the agent's own in every sandbox"
        );
        let scratch = self.settings.scratch.join(id.as_str());
        let spec = Spec {
            plan,
            rlimits: bounds.rlimits.clone(),
            caller,
            hidden: self.settings.hidden.clone(),
            settings: self.settings.frozen.clone(),
            scratch: scratch.clone(),
            trust: self.trust_folder(),
            canary: (Ipv4Addr::LOCALHOST, PROXY_PORT).into(),
            landlock_optional: self.settings.landlock_optional,
        };
        let spawn = |launcher: &mut Launcher, cgroup: &Cgroup, held: Held| {
            fs::create_dir(&scratch).doing(format_args!("create {}", scratch.display()))?;
            let launched = launcher.sandbox(spec, cgroup, held)?;
            bounds.admit(launched.pid).map(|()| launched)
        };
        let handles = self.start(id.clone(), (limits, &bounds), door, None, spawn)?;
        // Until then those ports lead nowhere, and no command has started.
        let captured = self.capture.capture_loopback(self.get(&id)?.1.captured, &host_ports);
        captured.inspect_err(|_| drop(self.remove(&id)))?;
        Ok(handles)
    }

    pub fn enlist(&mut self, id: SandboxId, container: Container, caller: User) -> Result<Handles> {
        ensure!(caller.uid == 0, "only root may hand a container to the agent");
        let pid = container.pid;
        let pidfd = open_process(pid)?;
        for (kind, what) in [("net", "network"), ("pid", "processes"), ("mnt", "mounts")] {
            let namespace = |of: &str| fs::read_link(format!("/proc/{of}/ns/{kind}"));
            ensure!(
                namespace(&pid.to_string())? != namespace("self")?,
                "the container shares the host's {what}"
            );
        }
        let theirs = self.hierarchy.of_process(pid)?;
        ensure!(theirs.members() == [pid], "the container does not have a cgroup2 group to itself");
        let unlimited = (Limits::default(), &Bounds::default());
        self.start(id, unlimited, 0, Some((theirs, &pidfd)), |_, cgroup, held| {
            launch::companion(container, pidfd.as_fd(), cgroup, held)
        })
    }

    /// Captures first and starts second, so that nothing ever runs uncaptured.
    fn start(
        &mut self,
        id: SandboxId,
        (limits, bounds): (Limits, &Bounds),
        door: u32,
        container: Option<(Cgroup, &OwnedFd)>,
        spawn: impl FnOnce(&mut Launcher, &Cgroup, Held) -> keyfence_sandbox::Result<Launched>,
    ) -> Result<Handles> {
        let cgroup =
            self.hierarchy.create_within(bounds, &format!("{}{id}", self.prefix), limits)?;
        let target = container.as_ref().map_or(&cgroup, |(theirs, _)| theirs);
        let mut record = Record {
            pid: 0,
            tags: self.capture.tags(),
            container: container.as_ref().map(|(theirs, _)| theirs.path().to_owned()),
            captured: target.id()?,
            seat: 0,
        };
        let attempt = || -> Result<Handles> {
            self.capture.attach(target.as_fd(), record.captured)?;
            fs::create_dir(self.settings.run.join(id.folder()))?;
            let listener = socket::listen(&self.settings.run.join(id.socket()), door, 0, 0o600)?;
            let held =
                Held { listener: listener.as_fd(), anchors: self.capture.anchors().collect() };
            let Launched { pid, pidfd, outcome, slow } = spawn(&mut self.launcher, &cgroup, held)?;
            self.slow.insert(id.clone(), slow);
            record.pid = pid;
            let sockets = match &container {
                Some((_, inside)) => {
                    let (seat, sockets) = take_seat(inside)?;
                    self.capture.seat(record.captured, seat)?;
                    record.seat = seat.0;
                    sockets
                }
                None => {
                    net::listen_inside(pidfd.as_fd(), PROXY_PORT, DNS_PORT).or_else(|error| {
                        // A launch that has already failed knows the real reason.
                        outcome.limit(std::time::Duration::from_millis(100))?;
                        outcome.receive::<launch::Outcome>().unwrap_or(Ok(Default::default()))?;
                        Err::<_, anyhow::Error>(error.into())
                    })?
                }
            };
            fs::write(self.file(&id, RECORD), serde_json::to_vec(&record)?)?;
            self.handles(&id, &record, pidfd, Some(outcome.into()), sockets)
        };
        let handles = { attempt }();
        self.running.insert(id.clone(), (cgroup, record));
        handles.inspect_err(|_| drop(self.remove(&id)))
    }

    pub fn reopen(&self, id: &SandboxId) -> Result<Handles> {
        let (cgroup, record) = self.get(id)?;
        let pidfd = open_process(record.pid)?;
        // Checked after opening, so that the id cannot have gone to another process.
        ensure!(cgroup.members().contains(&record.pid), "the sandbox has ended");
        let seat = Seat(record.seat);
        let sockets = net::listen_inside(pidfd.as_fd(), seat.proxy_port(), seat.dns_port())?;
        self.handles(id, record, pidfd, None, sockets)
    }

    fn handles(
        &self,
        id: &SandboxId,
        record: &Record,
        pidfd: OwnedFd,
        outcome: Option<OwnedFd>,
        sockets: Vec<OwnedFd>,
    ) -> Result<Handles> {
        let mut options = File::options();
        let names =
            options.read(true).write(true).create(true).mode(0o600).open(self.file(id, "names"))?;
        let tags = record.tags.open()?;
        Ok(Handles { tags_id: record.tags, tags, pidfd, names: names.into(), outcome, sockets })
    }

    fn get(&self, id: &SandboxId) -> Result<&(Cgroup, Record)> {
        self.running.get(id).context("the sandbox has ended")
    }

    pub fn connect(&self, id: &SandboxId) -> Result<OwnedFd> {
        let stream = socket::connect(&self.settings.run.join(id.socket()));
        Ok(stream.context("cannot reach the sandbox's first process")?.into())
    }

    pub fn kill(&self, id: &SandboxId) -> Result<()> {
        let (cgroup, record) = self.get(id)?;
        record.kill_container()?;
        Ok(cgroup.kill()?)
    }

    pub fn remove(&mut self, id: &SandboxId) -> Result<()> {
        let Some((cgroup, record)) = self.running.remove(id) else { return Ok(()) };
        let removed = cgroup.remove();
        // Without its seat, a container that still ran would be sent to another's.
        if record.kill_container().is_ok() {
            self.capture.forget(record.captured);
        }
        let mut folders = vec![self.settings.run.join(id.folder())];
        folders.extend(removed.is_ok().then(|| self.settings.scratch.join(id.as_str())));
        leftovers::remove(&folders, self.slow.remove(id));
        Ok(removed?)
    }
}

/// Listens at the first seat that no other container in that network namespace has.
fn take_seat(container: &OwnedFd) -> Result<(Seat, Vec<OwnedFd>)> {
    for seat in (0..Seat::COUNT).map(Seat) {
        let free = net::listen_if_free(container.as_fd(), seat.proxy_port(), seat.dns_port())?;
        if let Some(sockets) = free {
            return Ok((seat, sockets));
        }
    }
    bail!("no more than {} confined containers can share a network at once", Seat::COUNT)
}

fn open_process(pid: i32) -> Result<OwnedFd> {
    let pid = (pid > 0).then(|| Pid::from_raw(pid)).flatten().context("not a process id")?;
    pidfd_open(pid, PidfdFlags::empty()).context("cannot find the sandbox's process")
}
