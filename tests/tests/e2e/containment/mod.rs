//! Each guarantee, against a sandbox that tries to get around it.
