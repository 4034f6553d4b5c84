//! Setting a provider up: finding what a user has, logging in, verifying, and creating it.

mod create;
mod discover;
mod login;
mod verify;

pub use create::{CreateError, CreateReport, Created, Step, create};
pub use discover::{Discovery, Found, FoundLogin, discover};
pub use login::{BrowserLogin, DeviceLogin, DevicePoll, DevicePrompt, LoginError};
pub use verify::{Verified, VerifyError, verify};
