//! The boilerplate that validated types share.

/// Completes a type that has `TryFrom<String>` and `as_str`.
macro_rules! text_type {
    ($type:ty) => {
        impl std::str::FromStr for $type {
            type Err = $crate::invalid::Invalid;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.to_owned().try_into()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> String {
                value.as_str().to_owned()
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&$crate::text::Printable(self.as_str()), f)
            }
        }
    };
}

/// Gives a `#[serde(remote = "Self")]` type its serde traits, with its `settle` method run on
/// every value that is read.
macro_rules! validated {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                Self::serialize(self, to)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let mut value = Self::deserialize(from)?;
                value.settle().map_err(serde::de::Error::custom)?;
                Ok(value)
            }
        }
    };
}
