//! The sandbox's resolver. It makes every address up and asks nobody, so such a lookup carries
//! nothing out. Other records are for a `Directory` to find.

mod draft;
mod names;
mod serve;

pub use draft::answer;
pub use names::Names;
pub(crate) use serve::{Directory, serve_datagrams, serve_stream};
