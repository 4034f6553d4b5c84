//! The grants of a sandbox that end by themselves.

use std::{fmt, num::NonZeroU32};

use jiff::{SignedDuration, Timestamp};
use keyfence_policy::Waiver;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Loan {
    /// By the wall clock, so that it counts time asleep and time without an agent.
    pub until: Timestamp,
    pub lent: Lent,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Lent {
    Provider(String),
    /// Another level of a provider that stays attached.
    Level {
        provider: String,
        back_to: Option<String>,
    },
    Entry(String),
    Waiver(Waiver),
}

pub fn after(seconds: NonZeroU32) -> Timestamp {
    let span = SignedDuration::from_secs(seconds.get().into());
    Timestamp::now().checked_add(span).unwrap_or(Timestamp::MAX)
}

impl Lent {
    pub fn is_of(&self, name: &str) -> bool {
        matches!(self, Self::Provider(provider) | Self::Level { provider, .. } if provider == name)
    }
}

impl fmt::Display for Lent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Provider(name) => write!(f, "provider {name}"),
            Self::Level { provider, .. } => write!(f, "the level of provider {provider}"),
            Self::Entry(name) => write!(f, "entry {name}"),
            Self::Waiver(waiver) => waiver.fmt(f),
        }
    }
}
