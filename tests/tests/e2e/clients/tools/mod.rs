//! Everyday tools and coding agents, unchanged.
