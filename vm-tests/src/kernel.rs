//! The kernels to test on, and how Debian's are fetched.

use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use crate::Run;

/// Each series in Debian 12, and the package that depends on its newest build.
const DEBIAN: [(&str, &str); 2] =
    [("6.1", "linux-image-cloud-amd64"), ("6.12", "linux-image-6.12-cloud-amd64")];

/// Beside the kernels: the FUSE module of each, named after its release.
pub(crate) const MODULES: &str = "modules";

const SOURCES: &str = "\
deb [signed-by=KEYRING] http://deb.debian.org/debian bookworm main
deb [signed-by=KEYRING] http://deb.debian.org/debian-security bookworm-security main
";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Keeps apt to a folder of its own, so that it needs no root, changes nothing on the host, and
/// offers Debian 12's packages whatever the host runs.
const APT_CONFIG: &str = r#"
Dir::State "FOLDER";
Dir::State::status "/dev/null";
Dir::Cache "FOLDER";
Dir::Etc::SourceList "FOLDER/sources.list";
Dir::Etc::SourceParts "FOLDER/none";
Dir::Etc::Preferences "/dev/null";
Dir::Etc::PreferencesParts "FOLDER/none";
APT::Default-Release "";
Acquire::Languages "none";
#clear APT::Architectures;
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
"#;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kernel {
    Debian { series: &'static str, package: &'static str },
    File(PathBuf),
}

impl Kernel {
    /// The kernels that every change is tested on.
    pub fn debian() -> Vec<Self> {
        DEBIAN.map(|(series, package)| Self::Debian { series, package }).into()
    }

    /// The kernel's file. One of Debian's is downloaded into `cache` the first time.
    pub fn fetch(&self, cache: &Path) -> Result<PathBuf> {
        match self {
            Self::File(file) => Ok(file.clone()),
            Self::Debian { series, package } => {
                let file = cache.join(format!("linux-{series}"));
                if !file.exists() {
                    download(package, &cache.join("apt"), &file)
                        .with_context(|| format!("cannot fetch {self}"))?;
                }
                Ok(file)
            }
        }
    }
}

fn download(metapackage: &str, folder: &Path, file: &Path) -> Result<()> {
    for needed in ["lists/partial", "archives/partial", "none"] {
        fs::create_dir_all(folder.join(needed))?;
    }
    let config = folder.join("apt.conf");
    fs::write(&config, APT_CONFIG.replace("FOLDER", &folder.to_string_lossy()))?;
    fs::write(folder.join("sources.list"), SOURCES.replace("KEYRING", KEYRING))?;
    let work = folder.join(metapackage);
    crate::tree::make_empty(&work)?;
    let apt = |program: &str, arguments: &[&str]| {
        let mut apt = Command::new(program);
        apt.arg("-c").arg(&config).args(arguments).env("LC_ALL", "C").current_dir(&work).read()
    };

    apt("apt-get", &["update", "-qq"])?;
    let dependencies = apt("apt-cache", &["depends", metapackage])?;
    let package = (dependencies.lines().filter_map(|line| line.trim().strip_prefix("Depends: ")))
        .find(|package| package.starts_with("linux-image-"))
        .with_context(|| format!("{metapackage} depends on no kernel"))?;
    apt("apt-get", &["download", "-qq", package])?;
    let archive = fs::read_dir(&work)?.next().context("apt downloaded nothing")??.path();
    Command::new("dpkg-deb").arg("--extract").args([&archive, &work]).run()?;
    keep_fuse(&work, package.trim_start_matches("linux-image-"), &file.with_file_name(MODULES))?;
    fs::rename(work.join("boot").join(package.replace("linux-image", "vmlinuz")), file)?;
    Ok(fs::remove_dir_all(work)?)
}

/// A kernel that has FUSE built in has no module.
fn keep_fuse(unpacked: &Path, release: &str, modules: &Path) -> Result<()> {
    fs::create_dir_all(modules)?;
    let unpack = r#"find . -name fuse.ko -exec cp {} "$0" ';'
        for packed in $(find . -name fuse.ko.xz); do busybox xzcat "$packed" >"$0"; done"#;
    Command::new("sh").args(["-ec", unpack]).arg(modules.join(release)).current_dir(unpacked).run()
}

impl FromStr for Kernel {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((series, package)) = DEBIAN.into_iter().find(|(series, _)| *series == text) {
            return Ok(Self::Debian { series, package });
        }
        let series = DEBIAN.map(|(series, _)| series).join(", ");
        ensure!(Path::new(text).is_file(), "kernel `{text}` is neither a file nor one of {series}");
        Ok(Self::File(text.into()))
    }
}

impl Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Debian { series, .. } => write!(formatter, "Debian's Linux {series}"),
            Self::File(file) => file.display().fmt(formatter),
        }
    }
}
