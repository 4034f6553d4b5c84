//! End-to-end tests and their mock services.
