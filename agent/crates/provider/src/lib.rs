//! Profiles, credentials, injection, refresh, verification and inference routes.
