//! The programs that an entry or a profile lists.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::Invalid;
use crate::glob::{Dialect, Glob, Pattern};

/// An absolute path, or a glob in which `*` stays within a segment and `**` crosses them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct BinaryPattern(#[schemars(with = "String")] Glob);

impl BinaryPattern {
    /// The pattern for this one path, whatever characters it holds.
    pub fn exactly(path: &str) -> Result<Self, Invalid> {
        Pattern::exactly(path)?.as_str().parse()
    }

    pub fn matches(&self, path: &str) -> bool {
        self.0.matches(path)
    }

    /// The path, unless this is a glob.
    pub fn literal(&self) -> Option<&str> {
        self.0.literal()
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn glob(&self) -> &Glob {
        &self.0
    }
}

impl TryFrom<String> for BinaryPattern {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        if !text.starts_with('/') && !text.starts_with("**") {
            return Err(Invalid::new(format!("binary `{text}` is not an absolute path")));
        }
        if text.contains('\0') {
            return Err(Invalid::new(format!("binary `{text}` holds a NUL byte")));
        }
        Ok(Self(Glob::new(&text.try_into()?, Dialect::File)))
    }
}

text_type!(BinaryPattern);

/// A listed program, written as its path or as `{path: ..., helpers: [...]}`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Binary {
    pub path: BinaryPattern,
    /// In a profile: programs that get the credential when this one starts them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub helpers: Vec<BinaryPattern>,
}

impl From<BinaryPattern> for Binary {
    fn from(path: BinaryPattern) -> Self {
        Self { path, helpers: Vec::new() }
    }
}

impl std::str::FromStr for Binary {
    type Err = Invalid;

    fn from_str(path: &str) -> Result<Self, Invalid> {
        path.parse::<BinaryPattern>().map(Self::from)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct LongForm {
    path: BinaryPattern,
    /// In a profile: programs that get the credential when this one starts them.
    #[serde(default)]
    helpers: Vec<BinaryPattern>,
}

// An untagged enum would do the same, but would hide which key was wrong and where.
impl<'de> Deserialize<'de> for Binary {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct EitherForm;

        impl<'de> Visitor<'de> for EitherForm {
            type Value = Binary;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path or `{path: ...}`")
            }

            fn visit_str<E: de::Error>(self, path: &str) -> Result<Binary, E> {
                path.parse().map_err(E::custom)
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Binary, A::Error> {
                let form = LongForm::deserialize(MapAccessDeserializer::new(map))?;
                Ok(Binary { path: form.path, helpers: form.helpers })
            }
        }

        from.deserialize_any(EitherForm)
    }
}

impl JsonSchema for Binary {
    fn schema_name() -> Cow<'static, str> {
        "Binary".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let short = generator.subschema_for::<BinaryPattern>();
        json_schema!({ "anyOf": [short, generator.subschema_for::<LongForm>()] })
    }
}
