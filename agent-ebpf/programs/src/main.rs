//! The kernel programs: process lineage, socket capture and DNS steering.
#![no_std]
#![no_main]
#![deny(clippy::undocumented_unsafe_blocks)]
// Passing map values by value, as this lint asks, would copy them onto a stack of 512 bytes.
#![allow(clippy::needless_borrows_for_generic_args)]

mod address;
mod capture;
mod environment;
mod fence;
mod kernel;
mod lineage;
mod path;
mod scratch;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects any program from which this can be reached.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
