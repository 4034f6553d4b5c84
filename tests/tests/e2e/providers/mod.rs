//! Providers, injection, inference and refresh, on the real path.
