//! The limits that a caller is under, which their sandbox must not leave behind.

use std::{
    fs,
    path::{Path, PathBuf},
};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};

use crate::{Context, Error, Result};

/// By their names in `/proc/PID/limits`.
const RLIMITS: [(&str, Resource); 16] = [
    ("cpu time", Resource::RLIMIT_CPU),
    ("file size", Resource::RLIMIT_FSIZE),
    ("data size", Resource::RLIMIT_DATA),
    ("stack size", Resource::RLIMIT_STACK),
    ("core file size", Resource::RLIMIT_CORE),
    ("resident set", Resource::RLIMIT_RSS),
    ("processes", Resource::RLIMIT_NPROC),
    ("open files", Resource::RLIMIT_NOFILE),
    ("locked memory", Resource::RLIMIT_MEMLOCK),
    ("address space", Resource::RLIMIT_AS),
    ("file locks", Resource::RLIMIT_LOCKS),
    ("pending signals", Resource::RLIMIT_SIGPENDING),
    ("msgqueue size", Resource::RLIMIT_MSGQUEUE),
    ("nice priority", Resource::RLIMIT_NICE),
    ("realtime priority", Resource::RLIMIT_RTPRIO),
    ("realtime timeout", Resource::RLIMIT_RTTIME),
];
/// The version 1 controllers that ration something.
const RATIONING: [&str; 6] = ["blkio", "cpu", "cpuset", "hugetlb", "memory", "pids"];

/// The default bounds nothing.
#[derive(Default)]
pub struct Bounds {
    pub rlimits: Rlimits,
    /// The caller's cgroup, from the top of the cgroup2 tree.
    pub(crate) cgroup: PathBuf,
    /// Their version 1 cgroups that are not ours too.
    legacy: Vec<PathBuf>,
}

/// The soft and hard value of each resource.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rlimits(Vec<(u64, u64)>);

impl Bounds {
    /// Those of a running process of `uid`.
    pub fn of(pid: i32, uid: u32) -> Result<Self> {
        let read = |path: String| fs::read_to_string(path).doing("read the caller's limits");
        let (limits, theirs) =
            (read(format!("/proc/{pid}/limits"))?, read(format!("/proc/{pid}/cgroup"))?);
        // Asked last: an ended process is in no version 1 cgroup, and its id may go to another.
        let is_caller = read(format!("/proc/{pid}/status"))?.lines().any(|line| {
            line.starts_with("Uid:") && line.split('\t').nth(2) == Some(&uid.to_string())
        });
        if !is_caller || fs::read_link(format!("/proc/{pid}/exe")).is_err() {
            return Err(Error::new("the caller has ended, so its limits cannot be read"));
        }
        let rlimits =
            Rlimits::parse(&limits).ok_or(Error::new("cannot parse the caller's rlimits"))?;
        let mut bounds = Self { rlimits, ..Self::default() };
        let (ours, mounts) =
            (read("/proc/self/cgroup".into())?, read("/proc/self/mountinfo".into())?);
        for line in theirs.lines() {
            let Some((controllers, path)) =
                line.split_once(':').and_then(|(_, rest)| rest.split_once(':'))
            else {
                continue;
            };
            let rationing = controllers.split(',').find(|name| RATIONING.contains(name));
            if controllers.is_empty() {
                bounds.cgroup = path.trim_start_matches('/').into();
            } else if let Some(name) = rationing.filter(|_| !ours.lines().any(|own| own == line)) {
                let unmounted = || Error::new(format!("cannot find the caller's {name} cgroup"));
                bounds.legacy.push(legacy_folder(&mounts, name, path).ok_or_else(unmounted)?);
            }
        }
        Ok(bounds)
    }

    /// Puts a process, which has yet to start another, into the version 1 cgroups.
    pub fn admit(&self, pid: i32) -> Result<()> {
        self.legacy.iter().try_for_each(|cgroup| {
            fs::write(cgroup.join("cgroup.procs"), pid.to_string())
                .doing(format_args!("join the cgroup {}", cgroup.display()))
        })
    }
}

fn legacy_folder(mountinfo: &str, controller: &str, path: &str) -> Option<PathBuf> {
    mountinfo.lines().find_map(|line| {
        let (mount, options) = line.split_once(" - cgroup ")?;
        options.split([' ', ',']).find(|option| *option == controller)?;
        let mut fields = mount.split(' ').skip(3);
        let beneath = Path::new(path).strip_prefix(fields.next()?).ok()?;
        Some(Path::new(fields.next()?).join(beneath))
    })
}

impl Rlimits {
    fn parse(table: &str) -> Option<Self> {
        let number =
            |word: &str| if word == "unlimited" { Some(u64::MAX) } else { word.parse().ok() };
        let pair = |(name, _): &(&str, Resource)| {
            let row =
                table.lines().find_map(|line| line.strip_prefix("Max ")?.strip_prefix(name))?;
            let mut values = row.split_whitespace().map(number);
            values.next()?.zip(values.next()?)
        };
        RLIMITS.iter().map(pair).collect::<Option<_>>().map(Self)
    }

    /// Takes them on, but raises no hard limit of this process.
    pub(crate) fn apply(&self) -> Result<()> {
        RLIMITS.iter().zip(&self.0).try_for_each(|((name, resource), (soft, hard))| {
            getrlimit(*resource)
                .map(|(_, own)| own.min(*hard))
                .and_then(|hard| setrlimit(*resource, hard.min(*soft), hard))
                .doing(format_args!("set the limit on {name}"))
        })
    }
}
