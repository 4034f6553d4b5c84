//! Git's wire format, and the judging of a push, whichever transport carries it.

mod commands;
mod delta;
mod history;
mod inquiry;
mod judge;
mod object;
mod report;

pub use commands::{Command, Commands, CommandsReader};
pub use history::{Descent, History};
pub use inquiry::Inquiry;
pub(crate) use judge::{Judged, Transport, judge};
pub use object::describe as describe_object;
