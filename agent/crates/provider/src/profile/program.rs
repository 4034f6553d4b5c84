//! A profile's binaries, which unlike a policy's may lie under `~`.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

use keyfence_policy::{Binary, BinaryPattern, Invalid, Pattern};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Where a user has their own copies of commands: the real paths for each name.
pub type Installed = BTreeMap<String, BTreeSet<String>>;

/// `path` with `home` in place of a leading `~`.
pub fn expand_home(path: &str, home: &Path) -> PathBuf {
    path.strip_prefix("~/").map_or_else(|| path.into(), |rest| home.join(rest))
}

/// An absolute path or glob, or one that starts with `~/` for the home of the provider's owner.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct ProgramPath(String);

impl ProgramPath {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `None` for a path under a home that is not an absolute path in UTF-8.
    pub fn resolve(&self, home: &Path) -> Option<BinaryPattern> {
        let Some(rest) = self.0.strip_prefix("~/") else { return self.0.parse().ok() };
        let home = home.to_str().filter(|home| home.starts_with('/'))?;
        let home = Pattern::exactly(home.trim_end_matches('/')).ok()?;
        format!("{}/{rest}", home.as_str()).parse().ok()
    }
}

impl TryFrom<String> for ProgramPath {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        let absolute = text.strip_prefix('~').filter(|rest| rest.starts_with('/'));
        absolute.unwrap_or(&text).parse::<BinaryPattern>()?;
        Ok(Self(text))
    }
}

/// A program that may use a provider, written as its path or as `{path: ..., helpers: [...]}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct LongForm {
    path: ProgramPath,
    /// Programs that get the credential when this one starts them.
    #[serde(default)]
    helpers: Vec<ProgramPath>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Program(LongForm);

impl Program {
    pub fn path(&self) -> &ProgramPath {
        &self.0.path
    }

    pub fn resolve(&self, home: &Path) -> Option<Binary> {
        let helpers = self.0.helpers.iter().filter_map(|helper| helper.resolve(home)).collect();
        Some(Binary { path: self.0.path.resolve(home)?, helpers })
    }

    pub(super) fn command(&self) -> Option<&str> {
        let name = self.0.path.as_str().strip_prefix("/usr/bin/")?;
        (!name.contains('/') && !name.contains("**")).then_some(name)
    }

    /// This program, at each other place where it is installed.
    pub(super) fn copies(&self, home: &Path, installed: &Installed) -> Vec<Binary> {
        let paths = self.command().and_then(|name| installed.get(name)).into_iter().flatten();
        let copy = |path: &String| {
            Some(Binary { path: BinaryPattern::exactly(path).ok()?, ..self.resolve(home)? })
        };
        paths.filter_map(copy).collect()
    }
}

impl From<ProgramPath> for Program {
    fn from(path: ProgramPath) -> Self {
        Self(LongForm { path, helpers: Vec::new() })
    }
}

impl Serialize for Program {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.0.helpers.is_empty() { self.0.path.serialize(to) } else { self.0.serialize(to) }
    }
}

impl<'de> Deserialize<'de> for Program {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct EitherForm;

        impl<'de> Visitor<'de> for EitherForm {
            type Value = LongForm;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path or `{path: ...}`")
            }

            fn visit_str<E: de::Error>(self, path: &str) -> Result<LongForm, E> {
                let path = path.to_owned().try_into().map_err(E::custom)?;
                Ok(LongForm { path, helpers: Vec::new() })
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<LongForm, A::Error> {
                LongForm::deserialize(MapAccessDeserializer::new(map))
            }
        }

        from.deserialize_any(EitherForm).map(Self)
    }
}

impl JsonSchema for Program {
    fn schema_name() -> Cow<'static, str> {
        "Program".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let short = generator.subschema_for::<ProgramPath>();
        json_schema!({ "anyOf": [short, generator.subschema_for::<LongForm>()] })
    }
}
