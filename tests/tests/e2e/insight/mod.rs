//! Logs, metrics, drafts, learning and the prover.
