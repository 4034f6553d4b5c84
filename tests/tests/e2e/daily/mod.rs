//! Working in a sandbox: terminal, files and ports.
