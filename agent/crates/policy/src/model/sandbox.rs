//! The parts of a policy that are fixed when a sandbox is created.

use std::path::{Component, Path, PathBuf};

use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

/// The paths that a sandbox sees.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Filesystem {
    /// Whether the working directory is granted for reading and writing.
    pub include_workdir: bool,
    #[serde(deserialize_with = "paths::<_, false>")]
    pub read_only: Vec<PathBuf>,
    #[serde(deserialize_with = "paths::<_, true>")]
    pub read_write: Vec<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Landlock {
    pub compatibility: Compatibility,
}

/// What to do when part of the filesystem policy cannot be applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Compatibility {
    /// Skip a missing path with a notice, and enforce the rest.
    #[default]
    BestEffort,
    /// Stop the launch.
    HardRequirement,
}

/// Who the sandbox runs as: names or numbers, never root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Process {
    #[serde(deserialize_with = "account", skip_serializing_if = "Option::is_none")]
    #[schemars(extend("type" = ["string", "integer"]))]
    pub run_as_user: Option<String>,
    #[serde(deserialize_with = "account", skip_serializing_if = "Option::is_none")]
    #[schemars(extend("type" = ["string", "integer"]))]
    pub run_as_group: Option<String>,
}

struct Granted<const WRITABLE: bool>(PathBuf);

impl<'de, const WRITABLE: bool> Deserialize<'de> for Granted<WRITABLE> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        let path: PathBuf = Path::new(&text).components().collect();
        let fault = if !path.is_absolute() {
            "is not an absolute path"
        } else if path.components().any(|part| part == Component::ParentDir) {
            "holds `..`; write the path that it leads to"
        } else if text.contains('\0') {
            "holds a NUL byte"
        } else if WRITABLE && path.parent().is_none() {
            "cannot be writable; list the folders that are needed"
        } else {
            return Ok(Self(path));
        };
        Err(D::Error::custom(format!("`{text}` {fault}")))
    }
}

fn paths<'de, D: Deserializer<'de>, const WRITABLE: bool>(
    from: D,
) -> Result<Vec<PathBuf>, D::Error> {
    Ok(Vec::<Granted<WRITABLE>>::deserialize(from)?.into_iter().map(|path| path.0).collect())
}

fn account<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    let Some(name) = Option::<String>::deserialize(from)?.filter(|name| !name.is_empty()) else {
        return Ok(None);
    };
    if name == "root" || name.parse() == Ok(0_u64) {
        return Err(D::Error::custom("a sandbox never runs as root (0)"));
    }
    let well_formed = !name.starts_with('-')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.@$".contains(c));
    // The largest id means "leave unchanged" to the kernel, and here that would be root.
    let in_range = !name.bytes().all(|byte| byte.is_ascii_digit())
        || name.parse::<u32>().is_ok_and(|id| id < u32::MAX);
    if !well_formed || !in_range {
        return Err(D::Error::custom(format!("`{name}` is neither a name nor a valid id")));
    }
    Ok(Some(name))
}
