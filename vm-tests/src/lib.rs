//! Boots a kernel in QEMU and runs the end-to-end tests there.
//!
//! The machine has no disk and no network card. All that it runs comes from the host, packed
//! into its initramfs, and all that comes back is its console.

mod image;
mod kernel;
mod machine;
mod run;
mod tree;
mod verdict;

pub use image::Image;
pub use kernel::Kernel;
pub use machine::boot;
pub use run::Run;
