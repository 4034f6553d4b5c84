//! Boots a kernel in QEMU and runs the end-to-end tests there.
