//! Profiles, credentials, injection, refresh, verification and inference routes.
//!
//! A [`Profile`] describes a service. With a user's [`Inputs`] it makes a [`Provider`], which
//! [`create`] verifies and stores as a [`LiveProvider`], and a [`Refresher`] keeps fresh. The live
//! providers attached to a sandbox make up its [`Credentials`], which put secrets into requests
//! and hand back a [`Masker`] for the responses. All I/O goes through the traits in [`Host`].

mod create;
mod credentials;
mod encoding;
mod host;
mod inference;
mod inject;
mod live;
mod login;
mod mask;
mod placeholder;
pub mod profile;
mod provider;
mod refresh;
pub mod render;
mod secret;
mod sigv4;
mod verify;

pub use create::{CreateError, CreateReport, Created, Step, create};
pub use credentials::{AttachError, Attachment, Credentials, Holder};
pub use host::{
    BoxFuture, Clock, Host, Http, Observer, RefreshEvent, RefreshOutcome, SandboxFiles,
    SystemClock, Unreachable, UserFiles, Vault,
};
pub use inference::{INFERENCE_HOST, InferenceError, Route, RouteSummary, Routes};
pub use inject::{InjectError, InjectErrorKind, Injection};
pub use live::LiveProvider;
pub use login::{BrowserLogin, DeviceLogin, DevicePoll, DevicePrompt, LoginError};
pub use mask::{BodyMasker, Masker};
pub use placeholder::placeholder;
pub use profile::{Config, Parsed, Profile};
pub use provider::{
    CredentialSummary, Discovery, EndpointSummary, Found, FoundLogin, Inputs, Missing,
    ProfileSummary, Provider, ProviderError, ProviderSummary, discover,
};
pub use refresh::{
    Health, LoginFileError, Reconfigured, RefreshError, RefreshStatus, Refresher, Timing,
};
pub use secret::Secret;
pub use verify::{Verified, VerifyError, verify};

/// The `User-Agent` of the agent's own requests. GitHub refuses a request without one.
const AGENT: &str = concat!("keyfence/", env!("CARGO_PKG_VERSION"));
