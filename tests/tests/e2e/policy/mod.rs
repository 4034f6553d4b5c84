//! The policy language and its layers, on the real path.
