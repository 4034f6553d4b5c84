//! Bodies: how they arrive, pass through and leave.

mod inbound;
mod pace;
mod passing;
mod pump;
mod upload;

pub use inbound::{Error, Inbound};
pub use passing::{Body, Source};
pub use pump::Pump;
pub use upload::{HTTP2_PAUSE, Upload};
