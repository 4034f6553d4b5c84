//! The policy language, its layers and its translation to Cedar.
